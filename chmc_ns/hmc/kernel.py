"""Constrained HMC as a self-tuning kernel: fit a metric to other points, sweep, and learn from how the chains fared."""

from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.keys import fast_key, substream
from chmc_ns.core.target import MOST_LABELLINGS, Move, Points, Target, Tuning
from chmc_ns.hmc import adaptation, history, independence
from chmc_ns.hmc.geometry import fit_shape
from chmc_ns.hmc.history import History
from chmc_ns.hmc.moves import Chain, Notes
from chmc_ns.hmc.preparation import Prepared, prepare
from chmc_ns.hmc.sweeps import Stride, sweep_cost, sweeps

ROUNDS_AHEAD = 30  # measured: a tuned move takes at most one part in so many of what a budget has left
MOST_COMPLEX = 1e3  # measured: more counts as this, so that one odd move is soon forgotten
PREPARE_STREAM, INDEPENDENCE_STREAM, SWEEP_STREAM = range(3)  # of a move's key


class KernelState(NamedTuple):
    step_size: Array  # ()
    num_sweeps: Array  # () a real number, so that small changes add up
    correlations: Array  # (dim + 2,) a running mean of those that `memory_of` takes
    relabelled: Array  # (MOST_LABELLINGS,) a running mean of the acceptance of each labelling
    log_complexity: Array  # () a running mean
    history: History | None  # in many dimensions


@dataclass(frozen=True)
class ConstrainedHMC:
    """Settings of the kernel. The run chooses each of the first three unless it is given.

    Attributes:
        step_size: In standard deviations of the region. Each trajectory takes 0.6 to 1.7 times this.
        num_steps: Leapfrog steps per trajectory. Of four or more, the last only rescues an end outside.
        num_trajectories: Trajectories per new point. Each has a fresh momentum, and a difference move follows it.
        keep_kick: Keep the prior's kick at a bounce, and exchange the speed. False gives Betancourt's
            rule, in which a mirror replaces the kick and the energy error is of first order.
    """

    step_size: float | None = None
    num_steps: int | None = None
    num_trajectories: int | None = None
    _: KW_ONLY
    keep_kick: bool = True

    def __post_init__(self) -> None:
        for name, kind in ("step_size", Real), ("num_steps", Integral), ("num_trajectories", Integral):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, kind) and 0 < float(value) < np.inf):
                wanted = "number" if kind is Real else "integer"
                raise ValueError(f"{name} is {value!r}. Give a positive {wanted}, or None to have it tuned.")

    def init(self, dim: int) -> KernelState:
        numbers: Any = adaptation.step_in_ball(dim) / 2, 2 * adaptation.FEWEST_SWEEPS
        arrays = *numbers, np.zeros(dim + 2), np.zeros(MOST_LABELLINGS), 0
        return jax.device_put(KernelState._make([*(np.asarray(x, float) for x in arrays), History.empty(dim)]))

    def move(
        self, key: Array, state: KernelState, target: Target, seeds: Points, others: Points, usable: Array
    ) -> tuple[KernelState, Move]:
        """Run one chain from each seed, with a metric that is fitted to the usable others."""
        key, lanes = fast_key(key), target.lanes_moving(len(seeds.level))
        draws_first = independence.suits(target) and not (self.step_size or self.num_steps or self.num_trajectories)
        if draws_first:
            # A chain that stays leaves a copy of its seed. A fit to that would draw it away from just where it is rare.
            usable &= ~(others.position[:, None] == seeds.position).all(2).any(1)
        if state.history is not None and history.helps(state.history, target, len(usable)):
            past = history.updated(state.history, target, others, usable)
            state, shape = state._replace(history=past), past.shape
        else:
            past, shape = None, fit_shape(target, others.position, usable)
        stride = stride_of(self, state, seeds.position.shape[1])
        stream = substream(key, PREPARE_STREAM)
        start = prepare(stream, target, shape, seeds, others, usable, stride, state.relabelled, past)
        plan, chains, notes, spent = start.plan, start.chains, Notes.none(start.seeds), start.num_evaluations
        each = lanes * sweep_cost(target, stride.num_steps)

        count = num_sweeps_of(self, state, target.allowance / each)
        if draws_first:
            patience = jnp.minimum(independence.PATIENCE * count * each, target.allowance - spent)
            stream = substream(key, INDEPENDENCE_STREAM)
            drawn = independence.move(stream, start, others.level > target.threshold, patience // lanes)
            chains, notes, spent = drawn.chains, drawn.notes, spent + drawn.batches * lanes
            count = jnp.where(drawn.enough, 0, count)
        count = jnp.clip(jnp.floor((target.allowance - spent) / each), 0, count).astype(int)
        chains, more, halfway = sweeps(substream(key, SWEEP_STREAM), plan, chains, count)
        notes = notes.joined(more)

        acceptance = notes.accepted.mean() / count
        state, memory = _adapt(state, start, others, halfway, chains, acceptance, count > 0)
        tuning = Tuning(
            acceptance=jnp.where(count > 0, acceptance, _moved(start, chains).mean()),
            bounce_rate=notes.outside.mean() / (count * stride.num_steps),
            step_size=stride.step_size,
            num_steps=stride.num_steps,
            num_trajectories=count,
            position_memory=memory.position,
            resolution=shape.resolution,
        )
        return state, _report(start, chains, notes, spent + count * each, tuning, jnp.exp(state.log_complexity))


def stride_of(kernel: ConstrainedHMC, state: KernelState, dim: int) -> Stride:
    step_size = jnp.asarray(kernel.step_size or state.step_size, float)
    return Stride(step_size, int(kernel.num_steps or adaptation.steps_to_cross(dim)), kernel.keep_kick)


def num_sweeps_of(kernel: ConstrainedHMC, state: KernelState, affordable: Array | float = np.inf) -> Array:
    """Moves get shorter as a budget runs out, so that the run can end and leave the second stage its share."""
    tuned = jnp.minimum(state.num_sweeps, jnp.maximum(affordable / ROUNDS_AHEAD, adaptation.FEWEST_SWEEPS))
    return jnp.round(kernel.num_trajectories or tuned).astype(int)


def _adapt(
    state: KernelState, start: Prepared, others: Points, halfway: Array, end: Chain, acceptance: Array, swept: Array
) -> tuple[KernelState, adaptation.Memory]:
    target, geometry = start.plan.target, start.geometry
    size = target.num_moving(len(end.level))
    rows = np.unique(np.linspace(0, len(others.level) - 1, adaptation.YARDSTICKS).astype(int))
    position = end.position if geometry.seam is None else geometry.seam.inverse(end.position)[0]
    fresh = adaptation.rank_correlations(
        jnp.column_stack([start.chains.position, start.chains.level, start.chains.level]),
        jnp.column_stack([position, halfway, end.level]),
        jnp.column_stack([start.others[rows], others.level[rows], others.level[rows]]),
        others.level[rows] > target.threshold,
    )
    weight = adaptation.weight_of(size)
    correlations = state.correlations + weight * (fresh - state.correlations)
    memory = adaptation.memory_of(correlations, size)
    step_size = adaptation.next_step_size(state.step_size, acceptance, weight)
    # The number of chains varies only if a second stage follows. With no level, position is all that they can forget.
    most = adaptation.sweeps_for_position(position.shape[1], refilled=target.block is not None)
    most = most if target.has_level else adaptation.MOST_SWEEPS
    num_sweeps = adaptation.next_num_sweeps(state.num_sweeps, memory, weight, most)
    log_complexity = state.log_complexity
    if start.complexity is not None:
        seen = jnp.log(jnp.maximum(jnp.fmin(start.complexity, MOST_COMPLEX), 1))
        log_complexity += weight * (seen - log_complexity)
    tuned = xp.choose(swept, (step_size, num_sweeps), state[:2])
    return KernelState(*tuned, correlations, start.relabelled, log_complexity, state.history), memory


def _moved(start: Prepared, end: Chain) -> Array:
    return jnp.any(end.position != start.chains.position, axis=1)


def _report(
    start: Prepared, end: Chain, notes: Notes, num_evaluations: Array, tuning: Tuning, complexity: Array
) -> Move:
    """In the target's own coordinates."""
    size, nan_position = len(end.level), xp.row(notes.nan_position, jnp.argmax(notes.num_nan))
    steep_position = xp.row(notes.steep_position, jnp.argmax(notes.steepness))
    positions = start.geometry.transform.forward(jnp.vstack([end.position, nan_position, steep_position]))[0]
    # A chain that never moved gives back its very seed, not what rounding makes of it on the way there and back.
    return Move(
        points=Points(jnp.where(_moved(start, end)[:, None], positions[:-2], start.seeds), end.level),
        num_evaluations=jnp.asarray(num_evaluations, int),
        num_nan=jnp.sum(notes.num_nan, where=np.arange(size) < start.plan.target.num_moving(size)).astype(int),
        nan_position=positions[-2],
        tuning=Tuning(*(jnp.asarray(x, float) for x in tuning)),
        surprise=jnp.nan_to_num(notes.steepness.max() / notes.steepness.mean()),
        surprise_position=positions[-1],
        complexity=complexity,
    )
