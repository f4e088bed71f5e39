"""Look for a mode that the run missed, by climbing the posterior from draws of the prior and other leads.

A narrow mode can draw a scout from far more of the prior than it ever holds of the live points.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core import xp
from chmc_ns.core.keys import fast_key, substream
from chmc_ns.core.target import Target
from chmc_ns.core.weights import systematic
from chmc_ns.geometry.circles import unroll
from chmc_ns.model.evaluator import Evaluator, real
from chmc_ns.model.model import Model
from chmc_ns.nested.state import Config, State, Status
from chmc_ns.results.diagnostics import Fault
from chmc_ns.results.findings import Findings, extended

SCOUT_STREAM = -(2**30)  # of the run's key, far from those of the prior and the rounds
SAMPLES = 256  # that show which peaks the run has
NEAR = 4  # standard deviations from a peak
MAX_DIM = 32  # each scout holds a matrix, and above this few of them reach a narrow mode
STEPS, STEPS_PER_DIM = 80, 6  # before the witnesses: BFGS needs a few for each direction
CLIMBING = 0.75  # share of those that go uphill. The rest probe the peak at random, to learn its shape.
FIRST_WIDTH, FIRST_REACH = 0.1, 0.02  # of the spread of the starts, and of that width
FURTHER, SHORTER = 2, 3  # times, for the reach after a step up and after one that failed
MOST_WIDENING = 0.1  # a step that shows less narrowing than this is on flat ground, and says nothing of a peak
TINY_STEP = 0.01  # widths: over less, the change of the gradient may be only rounding
WITNESSES = 16  # draws that vouch for a peak. They overstate its mass r times with probability below r^-WITNESSES.
WINDOW = 2.0  # radians: a Gaussian this wide, with its copies a turn apart, adds up to at most 1.02
MIN_SHARE = 0.1  # of Z, in a peak that matters
SHORTFALL = 5.0  # a peak is missed if the run gave it this many times too little


class Scout(NamedTuple):
    """A point, and the Gaussian position + factor @ N(0, I) that fits the density around it."""

    position: Array  # (dim,)
    log_density: Array  # ()
    gradient: Array  # (dim,)
    factor: Array  # (dim, dim)
    log_det: Array  # () of the factor
    reach: Array  # () the longest step uphill, in units of the factor


class Peaks(NamedTuple):
    """Where the scouts ended. Densities and masses are in units of the run's Z."""

    sought: Array  # () whether they went out at all
    position: Array  # (scouts, dim)
    log_density: Array  # (scouts,)
    factor: Array  # (scouts, dim, dim)
    log_mass: Array  # (scouts,) a lower bound

    @staticmethod
    def none(size: int, dim: int) -> "Peaks":
        size = size if dim <= MAX_DIM else 1
        nothing = xp.full(size, -np.inf, float)
        return Peaks(xp.asarray(False), xp.zeros((size, dim)), nothing, xp.zeros((size, dim, dim)), nothing)

    def heavier(self, other: "Peaks") -> "Peaks":
        """For each scout, the heavier of its two peaks."""
        better = other.log_mass > self.log_mass
        rows = jax.tree.map(lambda a, b: xp.where(better.reshape(-1, *[1] * (a.ndim - 1)), b, a), self[1:], other[1:])
        return Peaks(self.sought | other.sought, *rows)


def can_scout(model: Model) -> bool:
    """Scouts need a gradient, and a prior density that is known to be normalised."""
    layout = model.layout
    smooth = layout.gradients != "none" and not model.target().discrete.any()
    return smooth and not layout.own_coordinates and model.dim <= MAX_DIM


def cost(state: State, size: int) -> int:
    return state.config.target(state.model, -np.inf).lanes(size) * _num_steps(state.model.dim)


def prepare(state: State, size: int) -> None:
    """Start to compile the climb of so many scouts."""
    if can_scout(state.model):
        starts, offset = np.zeros((size, state.model.dim), real()), np.zeros((), real())
        state.model.compiled(_scout, config=state.config).prepare(state.model, state.key, starts, offset)


def climb(state: State, starts: Array, offset: Array) -> Peaks:
    inputs = state.key, starts.astype(real()), xp.asarray(offset, real())
    scouts, log_mass = state.evaluator.call(_scout, *inputs, config=state.config)
    return Peaks(xp.asarray(True), scouts.position, scouts.log_density, scouts.factor, log_mass)


def with_scouts(findings: Findings, state: State, max_evaluations: Array) -> Findings:
    """For a run with no second stage: look for a missed mode, and only report it."""
    if not can_scout(state.model):
        return findings
    starts, offset = state.leads.positions, xp.nan_to_num(findings.log_evidence, posinf=0, neginf=0).astype(real())
    price = cost(state, len(starts))
    wanted = (findings.status == Status.CONVERGED) & (price <= max_evaluations - findings.num_evaluations)
    peaks = xp.when(wanted, lambda: climb(state, starts, offset), Peaks.none(*starts.shape))
    return flag_missed(extended(findings, price * peaks.sought, {}), peaks, offset, state.evaluator)


def flag_missed(findings: Findings, peaks: Peaks, offset: Array, evaluator: Evaluator) -> Findings:
    """A fault if a peak that matters has far too few of the samples."""
    if not can_scout(evaluator.model):
        return findings
    samples = findings.positions[systematic(xp.exp(findings.log_weights), SAMPLES)]
    apart = unroll(samples - peaks.position[:, None], -np.pi, evaluator.model.target().periodic)
    widths = xp.sqrt(xp.sum(peaks.factor**2, axis=2))
    share_near = xp.all(xp.abs(apart) < NEAR * widths[:, None], axis=2).mean(1)
    log_share = peaks.log_mass + (offset - findings.log_evidence) - 2 * findings.log_evidence_error
    missed = log_share > xp.log(xp.maximum(SHORTFALL * share_near, MIN_SHARE))
    bounds = xp.where(missed, offset + peaks.log_mass, -np.inf)

    top = evaluator.parameters(xp.where(missed.any(), peaks.position[xp.argmax(bounds)], samples[-1]))
    found = dict(missed_log_evidence=bounds.max(), missed_parameters=top, scouted=peaks.sought)
    return extended(
        replace(findings, diagnostics=replace(findings.diagnostics, **found)), 0, {Fault.MISSED_MODE: missed.any()}
    )


def _scout(model: Model, key: Array, starts: Array, offset: Array, config: Config) -> tuple[Scout, Array]:
    target = replace(model.posterior(offset), batch_size=config.batch_size, mesh=config.mesh)
    return config.replicate(explore(fast_key(substream(key, SCOUT_STREAM)), target, starts))


def _num_steps(dim: int) -> int:
    return STEPS + STEPS_PER_DIM * dim + WITNESSES


def explore(key: Array, target: Target, starts: Array) -> tuple[Scout, Array]:
    """Where each start ends, and a lower bound on the log mass there: the mean log weight of its witnesses."""
    size, dim = starts.shape
    steps = _num_steps(dim)

    def step(index: Array, carry: tuple[Scout, Array]) -> tuple[Scout, Array]:
        noise = jax.random.normal(substream(key, index), starts.shape, jnp.float32).astype(float)
        climbing = index < CLIMBING * (steps - WITNESSES)
        scouts, log_weight = target.map(partial(_step, target, climbing), carry[0], noise)
        witnessed = carry[0], carry[1] + log_weight / WITNESSES
        return jax.tree.map(partial(jnp.where, index < steps - WITNESSES), (scouts, carry[1]), witnessed)

    # Short first steps keep each scout in the basin that it starts in.
    scale, zero = FIRST_WIDTH * starts.std(0), jnp.zeros(size)
    factor = jnp.broadcast_to(jnp.diag(scale), (size, dim, dim))
    first = Scout(
        starts, zero - np.inf, jnp.zeros_like(starts), factor, zero + jnp.log(scale).sum(), zero + FIRST_REACH
    )
    return lax.fori_loop(0, steps, step, (first, zero))


def _step(target: Target, climbing: Array, scout: Scout, noise: Array) -> tuple[Scout, Array]:
    """Try one point, move there if it is higher, and learn the curvature on the way (BFGS, in product form)."""
    slope = scout.gradient @ scout.factor
    s = jnp.where(climbing, slope * jnp.minimum(1, scout.reach / jnp.linalg.norm(slope)), noise)
    offset = scout.factor @ s
    value, gradient = jax.value_and_grad(target.log_density)(scout.position + offset)
    valid = jnp.isfinite(value + gradient.sum()) & target.within_walls(scout.position + offset)
    # The window keeps a scout to one turn of an angle that the data leave free.
    pull = jnp.where(target.periodic, offset, 0) / WINDOW**2
    log_weight = value - pull @ offset / 2 + scout.log_det + (s @ s + len(s) * np.log(2 * np.pi)) / 2

    y = slope - (gradient - pull) @ scout.factor
    narrowing = jnp.sqrt(s @ y / (s @ s))
    curved = valid & (narrowing > MOST_WIDENING) & (narrowing < np.inf) & (s @ s > TINY_STEP**2)
    factor = scout.factor + jnp.where(curved, jnp.outer(offset, narrowing * s - y) / (s @ y), 0)
    log_det = scout.log_det - jnp.where(curved, jnp.log(narrowing), 0)

    higher = valid & (value > scout.log_density)
    trial, before = (scout.position + offset, value, gradient), (scout.position, scout.log_density, scout.gradient)
    position, value, gradient = xp.choose(higher, trial, before)
    reach = jnp.where(higher, FURTHER * scout.reach, jnp.linalg.norm(s) / SHORTER)
    return Scout(position, value, gradient, factor, log_det, reach), jnp.where(valid, log_weight, -np.inf)
