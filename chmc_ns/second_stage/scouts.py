"""Look for a mode that the run missed, by climbing the posterior from fresh draws of the prior.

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
from chmc_ns.model.evaluator import real
from chmc_ns.model.model import Model
from chmc_ns.nested.state import Config, State, Status
from chmc_ns.results.diagnostics import Fault
from chmc_ns.results.findings import Findings, extended

SCOUT_STREAM = -(2**30)  # of the run's key, far from those of the prior and the rounds
SAMPLES = 256  # that show which peaks the run has
NEAR = 4  # standard deviations from a peak
MAX_DIM = 32  # each scout holds a matrix, and above this few of them reach a narrow mode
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


def can_scout(model: Model) -> bool:
    """Scouts need a gradient, and a prior density that is known to be normalised."""
    layout = model.layout
    smooth = layout.gradients != "none" and not model.target().discrete.any()
    return smooth and not layout.own_coordinates and model.dim <= MAX_DIM


def prepare_scouts(state: State) -> None:
    if can_scout(state.model):
        state.model.compiled(_scout, config=state.config).prepare(
            state.model, state.key, state.scouts, np.zeros((), real())
        )


def with_scouts(findings: Findings, state: State) -> Findings:
    """The findings, flagged if a scout finds a peak that the samples lack."""
    model, config = state.model, state.config
    if not can_scout(model):
        return findings
    highest = findings.log_evidence + 2 * findings.log_evidence_error
    offset = xp.nan_to_num(highest, posinf=0, neginf=0).astype(real())
    scouts, log_share = state.evaluator.call(_scout, state.key, state.scouts, offset, config=config)

    samples = findings.positions[systematic(xp.exp(findings.log_weights), SAMPLES)]
    apart = unroll(samples - scouts.position[:, None], -np.pi, model.target().periodic)
    widths = xp.sqrt(xp.sum(scouts.factor**2, axis=2))
    share_near = xp.all(xp.abs(apart) < NEAR * widths[:, None], axis=2).mean(1)
    missed = log_share > xp.log(xp.maximum(SHORTFALL * share_near, MIN_SHARE))
    bounds = xp.where(missed, offset + log_share, -np.inf)

    top = state.evaluator.parameters(xp.where(missed.any(), scouts.position[xp.argmax(bounds)], samples[-1]))
    diagnostics = replace(findings.diagnostics, missed_log_evidence=bounds.max(), missed_parameters=top)
    spent = config.target(model, -np.inf).lanes(config.num_scouts) * _num_steps(model.dim)
    fault = missed.any() & (findings.status == Status.CONVERGED)
    return extended(replace(findings, diagnostics=diagnostics), spent, {Fault.MISSED_MODE: fault})


def _scout(model: Model, key: Array, starts: Array, offset: Array, config: Config) -> tuple[Scout, Array]:
    target = replace(model.posterior(offset), batch_size=config.batch_size, mesh=config.mesh)
    return config.replicate(explore(fast_key(substream(key, SCOUT_STREAM)), target, starts))


def _num_steps(dim: int) -> int:
    """Of those before the witnesses, three quarters climb, and the rest probe the peak at random."""
    return 80 + 6 * dim + WITNESSES


def explore(key: Array, target: Target, starts: Array) -> tuple[Scout, Array]:
    """Where each start ends, and a lower bound on the log mass there: the mean log weight of its witnesses."""
    size, dim = starts.shape
    steps = _num_steps(dim)

    def step(index: Array, carry: tuple[Scout, Array]) -> tuple[Scout, Array]:
        noise = jax.random.normal(substream(key, index), starts.shape, jnp.float32).astype(float)
        climbing = index < 3 * (steps - WITNESSES) // 4
        scouts, log_weight = target.map(partial(_step, target, climbing), carry[0], noise)
        witnessed = carry[0], carry[1] + log_weight / WITNESSES
        return jax.tree.map(partial(jnp.where, index < steps - WITNESSES), (scouts, carry[1]), witnessed)

    # Short first steps keep each scout in the basin that it starts in.
    scale, zero = starts.std(0) / 10, jnp.zeros(size)
    factor = jnp.broadcast_to(jnp.diag(scale), (size, dim, dim))
    first = Scout(starts, zero - np.inf, jnp.zeros_like(starts), factor, zero + jnp.log(scale).sum(), zero + 1)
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
    # Over a tiny step, the change of the gradient may be only rounding.
    curved = valid & (narrowing > 0.1) & (narrowing < np.inf) & (s @ s > 1e-4)
    factor = scout.factor + jnp.where(curved, jnp.outer(offset, narrowing * s - y) / (s @ y), 0)
    log_det = scout.log_det - jnp.where(curved, jnp.log(narrowing), 0)

    higher = valid & (value > scout.log_density)
    trial = scout.position + offset, value, gradient
    position, value, gradient = (jnp.where(higher, new, old) for new, old in zip(trial, scout, strict=False))
    reach = jnp.where(higher, 2 * scout.reach, jnp.linalg.norm(s) / 3)
    return Scout(position, value, gradient, factor, log_det, reach), jnp.where(valid, log_weight, -np.inf)
