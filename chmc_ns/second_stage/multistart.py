"""Climb the posterior from many starts by BFGS (Nocedal and Wright 2006), and weigh the peaks that are found.

A narrow mode can attract an optimiser from far more of the prior than it ever holds of the live points. `search`
chooses the starts and calls `climb`. Integers stay fixed in a climb, and where there is no gradient to follow, finite
differences stand in for it.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from chmc_ns.core import lanes, xp
from chmc_ns.core.devices import lay_out
from chmc_ns.core.keys import substream
from chmc_ns.core.target import Target
from chmc_ns.model.likelihood import Likelihood, real
from chmc_ns.model.model import Model
from chmc_ns.second_stage.integral import Integral
from chmc_ns.second_stage.scan import GOLDEN_RATIO

# The tuning numbers here were chosen by trial.
# Above this dimension only a climb's steps along the axes grow in number. Above twice this, the climbs get fewer, since
# each holds a matrix.
LOW_DIM = 32
# A climb has STEPS steps, besides those along the axes and the reference draws, and half as many without a gradient.
# It has STEPS_PER_DIM more for each dimension up to LOW_DIM, since BFGS needs a few for each direction.
STEPS, STEPS_PER_DIM = 80, 5
CLIMBING = 0.7  # the share of those steps that go uphill; the rest probe the peak at random, to learn its shape
LAST_CLIMBS = 10  # so many of the uphill steps come after the steps along the axes
MOST_DIM = 2000  # above this there are no climbs, since their matrices would cost more than the run
FIRST_REACH = 0.02  # the longest first step uphill, in widths of a climber's first Gaussian
# After a step that gains, the limit on the next is FURTHER times as long.
# After a step that fails, the limit is that step's length over SHORTER.
FURTHER, SHORTER = 2, 3
# A step is ignored if the root of the curvature along it is below this, in units of the climber's Gaussian. It is on
# flat ground, and says nothing of a peak.
MOST_WIDENING = 0.1
# A guess may lie on a peak that is far narrower than its first Gaussian. A step has left that peak if a quadratic
# misses it by OFF_PEAK nats, plus a share of the change in its slopes. The Gaussian is then made SHORTER.
OFF_PEAK = 3
# In widths of the Gaussian: over a shorter step, a change may be only rounding. It is the step of a finite difference.
TINY_STEP = 0.01
# A climber at the top probes at scales down to so many widths, where a spike on it would show.
SMALLEST_PROBE = 0.02
# So many draws from a climber's last Gaussian give the bound on its peak's mass. By Markov's inequality, their mean log
# weight overstates the mass r times with probability below r^-16.
REFERENCE_DRAWS = 16
FEWEST_INSIDE = 4  # of those draws give the bound, if the rest fall over a cliff or beyond a wall
# The width, in radians, of a Gaussian window on each angle. With its copies a turn apart it adds up to at most 1.02.
WINDOW = 2.0

# From positions and factors, to the log density and its gradient times the factor. It may skip the rows not marked.
Slopes = Callable[[Array, Array, Array], tuple[Array, Array]]
GoesOn = Callable[[Array, Array], Array]  # from positions and their log densities, to whether each is worth a climb


class Climbers(NamedTuple):
    """Points, and the Gaussian position + factor @ N(0, I) that fits the density around each."""

    position: Array  # (climbers, dim)
    log_density: Array  # (climbers,)
    slope: Array  # (climbers, dim) the gradient times the factor
    factor: Array  # (climbers, dim, dim)
    reach: Array  # (climbers,) the longest step uphill, in units of the factor


class Peaks(NamedTuple):
    """Where the climbers ended. Densities and masses are in units of the run's Z."""

    position: Array  # (climbers, dim)
    log_density: Array  # (climbers,)
    factor: Array  # (climbers, dim, dim)
    log_mass: Array  # (climbers,) a lower bound, if the integers are as free as the factor says

    @staticmethod
    def none(size: int, dim: int) -> "Peaks":
        nothing = xp.full(size, -np.inf, float)
        return Peaks(xp.zeros((size, dim)), nothing, xp.zeros((size, dim, dim)), nothing)

    def heavier(self, other: "Peaks") -> "Peaks":
        """Keep the heavier of the two peaks in each row."""
        return xp.choose_rows(other.log_mass > self.log_mass, other, self)


def cost(likelihood: Likelihood, size: int) -> int:
    """Count the evaluations that `size` whole climbs take."""
    dim, follows = likelihood.model.dim, likelihood.has_gradient
    target = replace(likelihood.model.target(), batch_size=None if likelihood.is_dear else likelihood.batch_size)
    return target.lanes(size if follows else size * (dim + 1)) * _num_steps(dim, follows)


def prepare(likelihood: Likelihood, key: Array, size: int, guesses: int) -> None:
    """Start to compile the program for `size` climbers, so that it is ready when the search needs it."""
    model, layout = likelihood.model, dict(guesses=guesses, batch_size=likelihood.batch_size, mesh=likelihood.mesh)
    starts = np.zeros((size, model.dim), real())
    model.compiled(_compiled, **layout).prepare(model, key, starts, starts, np.zeros((), real()))


def climb(
    key: Array, integral: Integral, starts: Array, scales: Array, active: Array, goes_on: GoesOn, guesses: int
) -> tuple[Peaks, Array | int]:
    """Climb from each row of `starts`, and give the peaks and the evaluations spent.

    `scales` are first guesses at the widths of the peaks, and the last rows are so many `guesses` of the user's. If the
    likelihood is dear, the climbs run on the host. Then only the `active` climbers start, and each stops as soon as
    `goes_on` rejects it.
    """
    likelihood = integral.likelihood
    assert likelihood is not None
    if not likelihood.is_dear:
        inputs = key, starts.astype(real()), scales.astype(real()), xp.asarray(integral.offset, real())
        peaks = likelihood.call(
            _compiled, *inputs, guesses=guesses, batch_size=likelihood.batch_size, mesh=likelihood.mesh
        )
        return peaks, cost(likelihood, len(starts))

    spent = 0

    def slopes(positions: Array, factors: Array, wanted: Array) -> tuple[Array, Array]:
        nonlocal spent
        values, found = xp.full(len(positions), -np.inf), xp.zeros_like(positions)
        if wanted.any():
            spent += int(wanted.sum()) * (positions.shape[1] + 1)
            own = positions[wanted], factors[wanted]
            values[wanted], found[wanted] = _differences(lambda x: integral.at(x)[0], *own)
        return values, found

    return explore(key, likelihood.model.target(), slopes, starts, scales, False, active, goes_on, guesses), spent


def _compiled(
    model: Model, key: Array, starts: Array, scales: Array, offset: Array, guesses: int, **layout: Any
) -> Peaks:
    target, follows = replace(model.posterior(offset), **layout), model.layout.gradients != "none"
    inputs = substream(key, 2), target, partial(slopes_of, target, follows), starts, scales, follows
    return lay_out(lanes.packed(lambda: explore(*inputs, guesses=guesses), len(starts)), target.mesh, sharded=False)


def slopes_of(target: Target, follows: bool, positions: Array, factors: Array, _: Array) -> tuple[Array, Array]:
    """Give the target's `Slopes` at all the rows: by its gradient if it `follows` one, and else by differences."""

    def log_density(position: Array) -> Array:
        return xp.where(target.within_walls(position), target.log_density(position), -np.inf)

    if not follows:
        return _differences(partial(target.map, log_density), positions, factors)
    values, gradients = target.map(jax.value_and_grad(log_density), positions)
    return values, _before(gradients, factors)


def _differences(log_density: Callable[[Array], Array], positions: Array, factors: Array) -> tuple[Array, Array]:
    """Give the log density, and its forward differences along the columns of the factors."""
    steps = xp.concatenate([0 * positions[:, None], TINY_STEP * factors.swapaxes(1, 2)], axis=1)
    values = log_density((positions[:, None] + steps).reshape(-1, positions.shape[1])).reshape(len(positions), -1)
    return values[:, 0], (values[:, 1:] - values[:, :1]) / TINY_STEP


def _num_steps(dim: int, follows: bool) -> int:
    return (STEPS + STEPS_PER_DIM * min(dim, LOW_DIM)) // (1 if follows else 2) + dim + REFERENCE_DRAWS


def explore(
    key: Array,
    target: Target,
    slopes: Slopes,
    starts: Array,
    scales: Array,
    follows: bool = True,
    active: Array | None = None,
    goes_on: GoesOn | None = None,
    guesses: int = 0,
) -> Peaks:
    """Run the climbs, and give each one's end and a lower bound on the log mass there. One that stopped has no mass.

    A climb goes uphill, steps along each axis of its factor, goes uphill again, probes the peak at random, and ends
    with the reference draws. A step along one axis makes all the others conjugate to it. So one along each gives a
    Gaussian peak exactly, in any dimension, however little the climb has learned of it.
    """
    size, dim = starts.shape
    learning = _num_steps(dim, follows) - REFERENCE_DRAWS
    uphill = int(CLIMBING * (learning - dim)) + dim
    first_axis = uphill - LAST_CLIMBS - dim

    def step(index: Array, carry: tuple[Climbers, Array, Array]) -> tuple[Climbers, Array, Array]:
        (climbers, log_weights, active), axis = carry, np.arange(dim) == index - first_axis
        noise = xp.where(axis.any(), axis, xp.normal(key, index, starts.shape)) * ~target.discrete
        climbing = (index < uphill) & ~axis.any()
        noise *= xp.where(climbing, SMALLEST_PROBE ** (index * GOLDEN_RATIO % 1), 1)
        climbers, log_weight = _step(target, slopes, climbing, index < learning, climbers, noise, active, guesses)
        active = active if goes_on is None else active & goes_on(climbers.position, climbers.log_density)
        return climbers, xp.with_row(log_weights, xp.maximum(index - learning, 0), log_weight), active

    zero = xp.zeros(size)
    first = Climbers(starts, zero - np.inf, xp.zeros_like(starts), scales[:, None] * xp.eye(dim), zero + FIRST_REACH)
    carry = first, xp.zeros((REFERENCE_DRAWS, size)), zero == 0 if active is None else active
    climbers, log_weights, active = xp.fori_loop(0, learning + REFERENCE_DRAWS, step, carry)

    # The mass of any part of a peak is a lower bound on the whole. The best draws are chosen after the fact, so they
    # count for one draw only. They then overstate the mass r times with probability below 1 / (36 r^4).
    best = xp.sort(log_weights, axis=0)[-FEWEST_INSIDE:].mean(0) - math.log(REFERENCE_DRAWS)
    # The determinant comes from the final factor, since on a thin ridge rounding can flatten that far more than its
    # updates say.
    log_mass = xp.maximum(log_weights.mean(0), best) + xp.linalg.slogdet(climbers.factor)[1]
    return Peaks(climbers.position, climbers.log_density, climbers.factor, xp.where(active, log_mass, -np.inf))


def _step(
    target: Target,
    slopes: Slopes,
    climbing: Array,
    learning: Any,
    old: Climbers,
    noise: Array,
    active: Array,
    guesses: int,
) -> tuple[Climbers, Array]:
    """Try one point, move there if it is higher, and learn the curvature on the way (BFGS, in product form).

    The step goes uphill if `climbing` and the climber is not yet at a top, and is otherwise `noise`, in whitened
    coordinates. Unless `learning`, the point and the Gaussian stay as they are. Also give the trial's log importance
    weight, which still lacks the log determinant of the factor.
    """
    steepness, dim = xp.sqrt(_dot(old.slope, old.slope)), noise.shape[1]
    climbing = climbing & ((steepness > TINY_STEP) | (old.log_density == -np.inf))
    s = xp.where(climbing[:, None], old.slope * xp.minimum(1, old.reach / steepness)[:, None], noise)
    offset, squared = xp.einsum("nij,nj->ni", old.factor, s), _dot(s, s)
    value, slope = slopes(old.position + offset, old.factor, active)
    slope, valid = xp.where(xp.isfinite(slope) & ~target.discrete, slope, 0), xp.isfinite(value)
    log_weight, y = value + (squared + dim * math.log(math.tau)) / 2, old.slope - slope
    if target.periodic.any():  # the window keeps a climber to one turn of an angle that the data leave free
        pull = xp.where(target.periodic, offset, 0) / WINDOW**2
        log_weight, y = log_weight - _dot(pull, offset) / 2, y + _before(pull, old.factor)

    if guesses:
        miss = xp.abs(value - old.log_density - _dot(old.slope + slope, s) / 2)
        left = learning & valid & (value < old.log_density) & (miss > OFF_PEAK + xp.abs(_dot(s, y)) / OFF_PEAK)
        left &= np.arange(len(s)) >= len(s) - guesses
        shrink = xp.where(left, 1 / SHORTER, 1)
        old = old._replace(slope=shrink[:, None] * old.slope, factor=shrink[:, None, None] * old.factor)
        y = xp.where(left[:, None], 0, y)

    narrowing = xp.sqrt(_dot(s, y) / squared)
    curved = learning & valid & (narrowing > MOST_WIDENING) & (narrowing < np.inf) & (squared > TINY_STEP**2)
    change = xp.where(curved[:, None], (narrowing[:, None] * s - y) / _dot(s, y)[:, None], 0)

    higher = learning & valid & (value > old.log_density)
    position, value, slope = xp.choose_rows(higher, (old.position + offset, value, slope), old[:3])
    reach = xp.where(climbing, xp.where(higher, FURTHER * old.reach, xp.sqrt(squared) / SHORTER), math.sqrt(dim))
    factor = old.factor + offset[:, :, None] * change[:, None]
    new = Climbers(position, value, slope + _dot(slope, s)[:, None] * change, factor, reach)
    return new, xp.where(valid, log_weight, -np.inf)


def _dot(first: Array, second: Array) -> Array:
    return xp.sum(first * second, axis=1)


def _before(vectors: Array, factors: Array) -> Array:
    """Multiply each factor from the left by its own row of `vectors`."""
    return xp.einsum("ni,nij->nj", vectors, factors)
