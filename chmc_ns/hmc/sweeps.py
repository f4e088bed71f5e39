"""Move a batch of chains. A sweep is one trajectory, one difference move, and one more for each discrete coordinate."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core import xp
from chmc_ns.core.devices import lay_out
from chmc_ns.core.keys import substream
from chmc_ns.core.target import Target
from chmc_ns.hmc.adaptation import FEWEST_STEPS, reach
from chmc_ns.hmc.differences import Components, Partners, differences, moving
from chmc_ns.hmc.integrator import LowRank
from chmc_ns.hmc.moves import Chain, Notes, shift, trajectory

JITTER = math.log(3)  # measured: the log step size is uniform over this range, which breaks resonances (Neal 2011)


class Stride(NamedTuple):
    step_size: Array  # ()
    num_steps: int
    keep_kick: bool


class Plan(NamedTuple):
    """Any plan that does not depend on where the chains are leaves the target invariant."""

    target: Target
    factor: Array | LowRank  # (dim, dim), or (dim,) for a diagonal
    partners: Partners
    components: Components | None
    stride: Stride


class _Noise(NamedTuple):
    """For one sweep. All but the momenta are uniform on (0, 1)."""

    momentum: Array  # (chains, dim)
    subset: Array  # (dim,)
    trajectory: Array  # (2, chains)
    differences: Array  # (moves, 7, chains)


def sweep_cost(target: Target, num_steps: int) -> int:
    """In evaluations of one chain."""
    return num_steps + 1 + int(target.discrete.sum())


def sweeps(key: Array, plan: Plan, chains: Chain, count: Array | int) -> tuple[Chain, Notes, Array]:
    """Also gives the levels after half of the sweeps. Blocks that need not move repeat the ends of those that do."""
    target = plan.target
    if target.block is None:
        return _sweeps(key, plan, chains, count)
    block, own = target.block, (chains, plan.partners.first, plan.partners.size, plan.components)

    def one_block(index: Array, done: tuple[Chain, Notes, Array]) -> tuple[Chain, Notes, Array]:
        some, first, size, components = jax.tree.map(lambda x: xp.row(x.reshape(-1, block, *x.shape[1:]), index), own)
        part = plan._replace(partners=plan.partners._replace(first=first, size=size), components=components)
        moved = _sweeps(substream(key, index), part, some, count)
        return jax.tree.map(lambda rows, x: xp.with_row(rows, index, x), done, moved)

    blank = chains, Notes.none(chains.position), chains.level
    done = lax.fori_loop(
        0, target.num_blocks, one_block, jax.tree.map(lambda x: x.reshape(-1, block, *x.shape[1:]), blank)
    )
    repeats = np.arange(len(chains.level) // block, dtype=np.uint32) % jnp.asarray(target.num_blocks, np.uint32)
    return jax.tree.map(lambda x: x[repeats].reshape(-1, *x.shape[2:]), done)


def _sweeps(key: Array, plan: Plan, chains: Chain, count: Array | int) -> tuple[Chain, Notes, Array]:
    target, stride, dim = plan.target, plan.stride, chains.position.shape[1]
    # Row 0 stands for the ordinary difference move, and each other row marks one discrete coordinate.
    only = np.arange(dim) == np.append(-1, np.flatnonzero(target.discrete))[:, None]

    def one_trajectory(chain: Chain, momentum: Array, for_step: Array, test: Array) -> tuple[Chain, Notes]:
        jitter = jnp.exp(JITTER * (for_step - 0.5))
        return trajectory(
            target,
            chain,
            momentum,
            test,
            step_size=jitter * stride.step_size,
            num_steps=stride.num_steps,
            factor=plan.factor,
            # In a ball, curvature costs a step half of its reach.
            exchange_above=jitter * reach(dim) / 2 if stride.keep_kick else np.inf,
            keep_kick=stride.keep_kick,
            spare=target.bounded and stride.num_steps >= FEWEST_STEPS,
        )

    def difference_move(noise: _Noise, last: tuple[Chain, Notes], row: tuple[Array, Array]) -> tuple[tuple, None]:
        discrete, uniforms = row
        chosen = plan.partners.plenty & moving(plan.components, noise.subset, uniforms[:3])
        chosen = jnp.where(discrete.any(), discrete, chosen)
        offsets = jnp.where(chosen, differences(target, plan.partners, uniforms[3:6]), 0)
        chains, notes = target.map(partial(shift, target), last[0], offsets, uniforms[6])
        return (chains, last[1].joined(notes)), None

    def sweep(index: Array, last: tuple[Chain, Notes, Array]) -> tuple[Chain, Notes, Array]:
        noise = _draw_noise(key, index, target, len(chains.level), len(only))
        moved, notes = target.map(one_trajectory, last[0], noise.momentum, *noise.trajectory)
        so_far = moved, last[1].joined(notes)
        moved, notes = lax.scan(partial(difference_move, noise), so_far, (only, noise.differences))[0]
        return moved, notes, jnp.where(index < count // 2, moved.level, last[2])

    return lax.fori_loop(0, count, sweep, (chains, Notes.none(chains.position), chains.level))


def _draw_noise(key: Array, index: Array, target: Target, size: int, num_differences: int) -> _Noise:
    """In float32 and from one draw, because random numbers can cost more than the likelihood."""
    dim = len(target.discrete)
    shapes = (size, dim), (dim,), (2, size), (num_differences, 7, size)
    ends = np.cumsum([math.prod(shape) for shape in shapes])

    def draw() -> tuple[Array, Array]:
        above_minus_one = float(np.nextafter(np.float32(-1), np.float32(0)))
        signed = jax.random.uniform(substream(key, index), (ends[-1],), jnp.float32, above_minus_one, 1)
        # Each device draws all of them, which is quicker than to wait for the others.
        signed = lay_out(signed, target.mesh, sharded=False)
        return math.sqrt(2) * lax.erf_inv(signed[: ends[0]]), signed[ends[0] :]

    # The first branch is always taken. It keeps XLA from computing the numbers again for each use.
    normal, signed = lax.cond(index >= 0, draw, lambda: (jnp.zeros(ends[0], "f4"), jnp.zeros(ends[-1] - ends[0], "f4")))
    parts = normal.astype(float), *jnp.split((signed.astype(float) + 1) / 2, ends[1:-1] - ends[0])
    return _Noise(*(part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)))
