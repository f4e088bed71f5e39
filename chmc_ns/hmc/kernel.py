"""Constrained HMC as a self-tuning kernel: fit a metric to other points, sweep, and learn from how the chains fared.

`ConstrainedHMC` is the default `nested.protocol.Kernel`, and `nested.replacement` calls its `move` for each group of
seeds in a round. That method joins the other modules of this folder, and reads from top to bottom.
"""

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
from chmc_ns.hmc import adaptation, independence, relabelling
from chmc_ns.hmc.history import History, with_shape
from chmc_ns.hmc.metric import mean_height
from chmc_ns.hmc.preparation import Prepared, prepare
from chmc_ns.hmc.sweeps import Ends, Stride, sweep_cost, sweeps

# Both were chosen by trial.
ROUNDS_AHEAD = 30  # a tuned move takes at most one part in so many of the evaluations that a budget has left
MOST_COMPLEX = 1e3  # a higher complexity counts as this, so that one odd move is soon forgotten
RELABEL_STREAM, INDEPENDENCE_STREAM, SWEEP_STREAM, MEMORY_STREAM = range(4)  # the substreams of a move's key


class KernelState(NamedTuple):
    """What the kernel has learnt, and carries from one move to the next."""

    step_size: Array  # ()
    num_sweeps: Array  # () a real number, so that small changes add up
    correlations: Array  # (dim + 2,) a running mean of those that `memory_of` takes
    relabelled: Array  # (MOST_LABELLINGS,) a running mean of the acceptance of each labelling
    log_complexity: Array  # () a running mean of the log of `metric.complexity`
    history: History


@dataclass(frozen=True)
class ConstrainedHMC:
    """Settings of the kernel. The run chooses each of the first three unless it is given.

    Attributes:
        step_size: In standard deviations of the region. Each trajectory takes 0.6 to 1.7 times this.
        num_steps: Leapfrog steps per trajectory. Of four or more, the last only rescues an end outside.
        num_trajectories: Trajectories per new point. Each has a fresh momentum, and follows a difference move.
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
        """Give the state before the first move, with a cautious step size and number of sweeps."""
        numbers: Any = adaptation.step_in_ball(dim) / 2, 2 * adaptation.FEWEST_SWEEPS
        arrays = *numbers, np.zeros(dim + 2), np.zeros(MOST_LABELLINGS), 0
        return jax.device_put(KernelState._make([*(np.asarray(x, float) for x in arrays), History.empty(dim)]))

    def move(
        self, key: Array, state: KernelState, target: Target, seeds: Points, others: Points, usable: Array
    ) -> tuple[KernelState, Move]:
        """Run one chain from each seed, with a metric that is fitted to the usable others.

        Give the state, tuned by how the chains fared, and their ends. The sweeps are cut short if they would make more
        evaluations than `target.allowance`.
        """
        key, lanes = fast_key(key), target.lanes_moving(len(seeds.level))
        draws_first = independence.suits(target) and not (self.step_size or self.num_steps or self.num_trajectories)
        if draws_first:
            # A chain that stays leaves a copy of its seed among the live points. A proposal that was fitted to the copy
            # would move the seed too readily, just where the proposal is thin, so copies are left out.
            usable &= ~(others.position[:, None] == seeds.position).all(2).any(1)
        history, shape = with_shape(state.history, target, others, usable)
        stride, proposed = stride_of(self, state, seeds.position.shape[1]), None
        # Without a gradient, calls are too dear to spend on a symmetry that is only guessed.
        if target.labellings and target.has_gradient:
            proposed = relabelling.propose(substream(key, RELABEL_STREAM), target, state.relabelled, seeds.position)
        start = prepare(target, shape, seeds, others, usable, stride, history, proposed)
        starts, each = start.starts, lanes * sweep_cost(target, stride.num_steps)
        spent: Array | int = 0

        count = num_sweeps_of(self, state, target.allowance / each)
        if draws_first:
            patience = jnp.minimum(independence.PATIENCE * count * each, target.allowance)
            stream = substream(key, INDEPENDENCE_STREAM)
            drawn = independence.move(stream, start, others.level > target.threshold, patience // lanes)
            starts, spent = starts._replace(chains=drawn.chains), drawn.batches * lanes
            count = jnp.where(drawn.enough, 0, count)
        count = jnp.clip(jnp.floor((target.allowance - spent) / each), 0, count).astype(int)
        ends = sweeps(substream(key, SWEEP_STREAM), start.plan, starts, count)
        if draws_first:
            ends = ends._replace(notes=ends.notes.joined(drawn.notes))

        accepted, outside, num_nan = ends.notes.counts.sum(0)
        moving, move = target.num_moving(len(seeds.level)), _report(start, seeds, ends)
        acceptance = accepted / (count * moving)
        state, memory = _adapt(substream(key, MEMORY_STREAM), state, start, others, ends, acceptance, count > 0)
        # Few chains that mix slowly would lose a thin arm of the region, however like an ellipsoid the rest is.
        unmixed = adaptation.stays_unmixed(memory, state.num_sweeps, seeds.position.shape[1])
        tuning = Tuning(
            acceptance=jnp.where(
                count > 0, acceptance, jnp.mean(ends.chains.level != seeds.level) if draws_first else 0
            ),
            bounce_rate=outside / (count * moving * stride.num_steps),
            step_size=stride.step_size,
            num_steps=stride.num_steps,
            num_trajectories=count,
            position_memory=memory.position,
            resolution=shape.resolution,
        )
        return state._replace(history=_remembered(history, start, ends, move.points)), move._replace(
            num_evaluations=jnp.asarray(spent + count * each, int),
            num_nan=num_nan.astype(int),
            tuning=Tuning(*(jnp.asarray(x, float) for x in tuning)),
            complexity=jnp.where(unmixed, np.inf, jnp.exp(state.log_complexity)),
        )


def stride_of(kernel: ConstrainedHMC, state: KernelState, dim: int) -> Stride:
    """Give the settings of a trajectory: the user's where they were given, and else the kernel's own."""
    step_size = jnp.asarray(kernel.step_size or state.step_size, float)
    return Stride(step_size, int(kernel.num_steps or adaptation.steps_to_cross(dim)), kernel.keep_kick)


def num_sweeps_of(kernel: ConstrainedHMC, state: KernelState, affordable: Array | float = np.inf) -> Array:
    """Give the number of sweeps of the next move: the user's if it was given, and else the tuned one.

    `affordable` is the number that the rest of the budget would pay for. Tuned moves get shorter as that runs out, so
    that the run can end and leave the second stage its share.
    """
    tuned = jnp.minimum(state.num_sweeps, jnp.maximum(affordable / ROUNDS_AHEAD, adaptation.FEWEST_SWEEPS))
    return jnp.round(kernel.num_trajectories or tuned).astype(int)


def _adapt(
    key: Array, state: KernelState, start: Prepared, others: Points, ends: Ends, acceptance: Array, swept: Array
) -> tuple[KernelState, adaptation.Memory]:
    """Measure what the chains remember of their seeds, and give the tuned state and that memory.

    `swept` says whether the move made any sweep. If not, the step size and the number of sweeps stay as they are.
    """
    target, seam, (first, _, proposed), end = start.plan.target, start.geometry.seam, start.starts, ends.chains
    size, began, relabelled = target.num_moving(len(end.level)), first.position, state.relabelled
    moving = jnp.asarray(np.arange(len(end.level)) < size)
    if proposed is not None:
        relabelled = relabelling.next_acceptance(
            relabelled, proposed.tried & (moving & swept)[:, None], ends.first_jumped
        )
        # A chain that only changed its labels has forgotten nothing.
        began = jnp.where((proposed.tried.any(1) & ends.first_jumped)[:, None], proposed.position, began)

    # The others come in order of level, so those inside are the last.
    uniform = jax.random.uniform(key, (adaptation.YARDSTICKS, len(end.level)), jnp.float32)
    rows = len(others.level) - uniform * jnp.sum(others.level > target.threshold)
    fresh = adaptation.rank_correlations(
        jnp.column_stack([began, first.level, first.level]),
        jnp.column_stack([end.position if seam is None else seam.inverse(end.position)[0], ends.halfway, end.level]),
        xp.take(jnp.column_stack([start.others, others.level, others.level]), rows),
        moving / size,
    )
    weight = adaptation.weight_of(size)
    correlations = state.correlations + weight * (fresh - state.correlations)
    memory = adaptation.memory_of(correlations, size)
    step_size = adaptation.next_step_size(state.step_size, acceptance, weight)
    # A target has blocks only if a second stage follows, which can refill the samples. A target with no level has only
    # position to forget, so that may take all the sweeps.
    most = adaptation.sweeps_for_position(began.shape[1], refilled=target.block is not None)
    most = most if target.has_level else adaptation.MOST_SWEEPS
    num_sweeps = adaptation.next_num_sweeps(state.num_sweeps, memory, weight, most, began.shape[1])
    log_complexity = state.log_complexity
    if start.complexity is not None:
        seen = jnp.log(jnp.maximum(jnp.fmin(start.complexity, MOST_COMPLEX), 1))
        log_complexity += weight * (seen - log_complexity)
    step_size, num_sweeps = jnp.where(swept, step_size, state.step_size), jnp.where(swept, num_sweeps, state.num_sweeps)
    return KernelState(step_size, num_sweeps, correlations, relabelled, log_complexity, state.history), memory


def _remembered(history: History, start: Prepared, ends: Ends, points: Points) -> History:
    """Add this move's ends to the history, with their gradients in the target's coordinates, over the mean height."""
    target = start.plan.target
    if not target.has_level:
        return history
    size, moving = len(points.level), target.num_moving(len(points.level))
    height = mean_height(
        points.level if target.block is None else xp.take(points.level, np.arange(size) * moving / size)
    )
    height = jnp.where((height > 0) & (height < np.inf), height, history.height)
    gradients = jax.vjp(lambda x: start.geometry.transform.inverse(x)[0], points.position)[1](ends.gradient / height)[0]
    return history.extended(points, gradients, height, moving)


def _report(start: Prepared, seeds: Points, ends: Ends) -> Move:
    """Give the ends of the chains, and a place where the level was NaN, in the target's own coordinates.

    The caller fills in the counts and the tuning.
    """
    end, (counts, places) = ends.chains, ends.notes
    noted = xp.row(places, jnp.argmax(counts[:, 2]))
    positions = start.geometry.transform.forward(jnp.vstack([end.position, noted]))[0]
    # A chain that never moved gives back its very seed, not what rounding makes of it on the way there and back.
    moved = jnp.any(end.position != start.starts.chains.position, axis=1, keepdims=True)
    return Move(Points(jnp.where(moved, positions[:-1], seeds.position), end.level), 0, nan_position=positions[-1])
