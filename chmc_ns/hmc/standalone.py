"""Constrained HMC by itself, for any density and constraint."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core.keys import fast_key
from chmc_ns.core.target import Points, Target
from chmc_ns.hmc.chains import advance
from chmc_ns.hmc.integrator import regular_steps
from chmc_ns.hmc.kernel import ConstrainedHMC, KernelState
from chmc_ns.hmc.moves import Chain, Space


class Warm(NamedTuple):
    state: KernelState
    points: Points
    num_evaluations: Array  # ()


def warm_up(key: Array, kernel: ConstrainedHMC, target: Target, points: Points, num_moves: int) -> Warm:
    """Move two halves of a population in turn, each with the geometry of the other."""
    half = len(points.level) // 2

    def move(index: Array, warm: Warm) -> Warm:
        seeds, others = (
            jax.tree.map(lambda x: x[:half], warm.points),
            jax.tree.map(lambda x: x[half:], warm.points),
        )
        usable = np.ones(len(others.level), bool)
        state, moved = kernel.move(
            jax.random.fold_in(key, index), warm.state, target, seeds, others, jnp.asarray(usable)
        )
        points = jax.tree.map(lambda a, b: jnp.concatenate([a, b]), others, moved.points)
        return Warm(state, points, warm.num_evaluations + moved.num_evaluations)

    return lax.fori_loop(
        0, 2 * num_moves, move, Warm(kernel.init(points.position.shape[1]), points, jnp.asarray(0, int))
    )


def sample(
    key: Array,
    kernel: ConstrainedHMC,
    target: Target,
    initial: Array,
    num_chains: int,
    num_samples: int,
    num_warmup: int,
) -> tuple[Array, Array, Array]:
    """Positions of shape (chains, samples, dim), the acceptance rate and the bounce rate."""
    warm_key, key = jax.random.split(key)
    # However few chains are wanted, a covariance needs a crowd.
    crowd = max(256, 8 * len(initial), num_chains)
    start = Points(jnp.broadcast_to(initial, (crowd, len(initial))), jnp.zeros(crowd))
    state, points, _ = warm_up(warm_key, kernel, target, start, num_warmup)

    # From here on nothing adapts, so the chains are Markov and exact.
    space = Space.fit(target, points.position, jnp.ones(crowd, bool))
    stride, (num_steps, num_sweeps) = kernel.stride(state.settings, len(initial)), kernel.lengths(state.settings)

    def draw(chains: Chain, key: Array) -> tuple[Chain, tuple[Array, Array, Array]]:
        batch = advance(key, space, chains, stride, num_steps, num_sweeps, kernel.keep_kick)
        return batch.chains, (batch.chains.position, batch.events.accepted, batch.events.outside)

    chains = jax.vmap(space.chain)(points.position[:num_chains], points.level[:num_chains])
    positions, accepted, outside = lax.scan(draw, chains, jax.random.split(fast_key(key), num_samples))[1]
    return (
        positions.swapaxes(0, 1),
        accepted.mean(0, float) / num_sweeps,
        outside.mean(0, float) / (num_sweeps * regular_steps(target, num_steps)),
    )
