"""Move a batch of chains by a number of sweeps, for `kernel.py` and `standalone.py`.

A sweep is a difference move, a trajectory, and a move for each discrete coordinate. This module draws the random
numbers and builds the proposals, and `moves.py` applies them to one chain.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core import devices, lanes
from chmc_ns.core.keys import substream
from chmc_ns.core.target import Target
from chmc_ns.hmc.adaptation import FEWEST_STEPS, reach
from chmc_ns.hmc.differences import Partners, Stretch, differences, moving
from chmc_ns.hmc.integrator import LowRank
from chmc_ns.hmc.moves import Chain, Jump, Notes, Swept, shift, sweep
from chmc_ns.hmc.relabelling import Relabelling

# Chosen by trial: the log step size is uniform over a range of this width, which breaks resonances (Neal 2011).
JITTER = math.log(3)


class Stride(NamedTuple):
    """The settings of a trajectory, before its step size is jittered."""

    step_size: Array  # ()
    num_steps: int
    keep_kick: bool


class Plan(NamedTuple):
    """What all the chains of a move share. They leave the target invariant if it does not depend on where they are."""

    target: Target
    factor: Array | LowRank  # (dim, dim), or (dim,) for a diagonal
    partners: Partners
    stride: Stride


class Starts(NamedTuple):
    """Where the chains start, and what each may propose. Each field has a leading axis of chains."""

    chains: Chain
    stretch: Stretch
    relabelling: Relabelling | None  # takes the place of the first difference move


class Ends(NamedTuple):
    """Where the chains ended, and what the tuning needs to know of them. Each field has a leading axis of chains."""

    chains: Chain
    notes: Notes
    gradient: Array  # (dim,) of the level, or zero
    first_jumped: Array  # () whether the first jump was accepted
    halfway: Array  # () the level after half of the sweeps


class _Noise(NamedTuple):
    """The random numbers of one sweep. The momenta are standard normal, and the rest are uniform on (0, 1)."""

    momentum: Array  # (chains, dim)
    subset: Array  # (dim,)
    choices: Array  # (5, chains): the step size, the trajectory's test, and the coordinates that move
    differences: Array  # (moves, 4, chains): the two partners, gamma, and the test


def sweep_cost(target: Target, num_steps: int) -> int:
    """Count the evaluations that one chain makes in one sweep."""
    return num_steps + 1 + int(target.discrete.sum())


def sweeps(key: Array, plan: Plan, starts: Starts, count: Array | int) -> Ends:
    """Make `count` sweeps of each chain.

    If the target has blocks, they move one after another, and those after the first `num_blocks` keep their starts.
    """
    target, block = plan.target, plan.target.block
    if block is None:
        return _sweeps(key, plan, starts, count)

    def one_block(index: Array, done: Ends) -> Ends:
        def taken(rows: Array) -> Array:
            return lax.dynamic_slice_in_dim(rows, index * block, block, allow_negative_indices=False)

        def written(rows: Array, new: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(rows, new, index * block, 0, allow_negative_indices=False)

        return jax.tree.map(written, done, _sweeps(substream(key, index), plan, jax.tree.map(taken, starts), count))

    return lax.fori_loop(0, target.num_blocks, one_block, _unmoved(starts.chains))


def _unmoved(chains: Chain) -> Ends:
    """Give the ends of chains that have made no sweep."""
    position, level, _ = chains
    return Ends(chains, Notes.none(position), jnp.zeros_like(position), jnp.zeros(len(level), bool), level)


def _sweeps(key: Array, plan: Plan, starts: Starts, count: Array | int) -> Ends:
    """Make `count` sweeps of all these chains at once."""
    target, stride, (size, dim) = plan.target, plan.stride, starts.chains.position.shape
    relabelling, discrete = starts.relabelling, np.arange(dim) == np.flatnonzero(target.discrete)[:, None]

    def one_sweep(chain: Chain, jump: Jump, momentum: Array, for_step: Array, test: Array) -> Swept:
        jitter = jnp.exp(JITTER * (for_step - 0.5))
        return sweep(
            target,
            chain,
            jump,
            momentum,
            jnp.log(test),
            step_size=jitter * stride.step_size,
            num_steps=stride.num_steps,
            factor=plan.factor,
            # In a ball, curvature costs a step half of its reach, so a bounce needs that much more speed to get back
            # in.
            exchange_above=jitter * reach(dim) / 2 if stride.keep_kick else np.inf,
            keep_kick=stride.keep_kick,
            spare=target.bounded and stride.num_steps >= FEWEST_STEPS,
        )

    def difference(chains: Chain, chosen: Array, uniforms: Array) -> Jump:
        offsets = differences(target, plan.partners, starts.stretch, uniforms[:3])
        return Jump(chains.position + jnp.where(chosen, offsets, 0), jnp.log(uniforms[3]))

    def discrete_move(last: tuple[Chain, Notes], row: tuple[Array, Array]) -> tuple[tuple[Chain, Notes], None]:
        chains, notes = target.map(partial(shift, target), last[0], difference(last[0], *row))
        return (chains, last[1].joined(notes)), None

    def body(index: Array, last: Ends) -> Ends:
        noise = _draw_noise(key, index, target, size, 1 + len(discrete))
        chosen = plan.partners.plenty & moving(relabelling and relabelling.components, noise.subset, noise.choices[2:])
        jump = difference(last.chains, chosen, noise.differences[0])
        if relabelling is not None:
            relabels = relabelling.tried.any(1) & (index == 0)
            position = jnp.where(relabels[:, None], relabelling.position, jump.position)
            jump = Jump(position, jump.log_test - jnp.where(relabels, relabelling.log_jacobian, 0))
        chains, notes, jumped, gradient = target.map(one_sweep, last.chains, jump, noise.momentum, *noise.choices[:2])
        notes = last.notes.joined(notes)
        if len(discrete):
            chains, notes = lax.scan(discrete_move, (chains, notes), (discrete, noise.differences[1:]))[0]
        halfway = jnp.where(index < count // 2, chains.level, last.halfway)
        return Ends(chains, notes, gradient, jnp.where(index == 0, jumped, last.first_jumped), halfway)

    return lanes.packed(lambda: lax.fori_loop(0, count, body, _unmoved(starts.chains)), size, count)


def _draw_noise(key: Array, index: Array, target: Target, size: int, num_differences: int) -> _Noise:
    """Draw the numbers of one sweep, in float32 and all at once, because they can cost more than the likelihood."""
    dim = len(target.discrete)
    shapes = (size, dim), (dim,), (5, size), (num_differences, 4, size)
    ends = np.cumsum([math.prod(shape) for shape in shapes])

    def draw() -> tuple[Array, Array]:
        above_minus_one = float(np.nextafter(np.float32(-1), np.float32(0)))
        signed = jax.random.uniform(substream(key, index), (ends[-1],), jnp.float32, above_minus_one, 1)
        # Each device draws all of them, which is quicker than to wait for the others.
        signed = devices.lay_out(signed, target.mesh, sharded=False)
        return math.sqrt(2) * lax.erf_inv(signed[: ends[0]]), signed[ends[0] :]

    # The first branch is always taken. It keeps XLA from drawing the numbers again for each use, but would stop a GPU.
    blank = jnp.zeros(ends[0], "f4"), jnp.zeros(ends[-1] - ends[0], "f4")
    normal, signed = lax.cond(index >= 0, draw, lambda: blank) if devices.is_serial() else draw()
    parts = normal.astype(float), *jnp.split((signed.astype(float) + 1) / 2, ends[1:-1] - ends[0])
    return _Noise(*(part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)))
