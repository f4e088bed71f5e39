"""Constrained HMC by itself, for any density and constraint."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from chmc_ns.core.keys import fast_key, standard_key, substream
from chmc_ns.core.target import Points, Target
from chmc_ns.hmc.kernel import ConstrainedHMC, KernelState
from chmc_ns.hmc.moves import Chain
from chmc_ns.hmc.spaces import EVERYTHING, Features, cheapest_sweeps, fit_geometry

CROWD, CROWD_PER_DIM = 256, 8  # chains that warm up: however few are wanted, a covariance needs a crowd


class Warm(NamedTuple):
    state: KernelState
    points: Points


def warm_up(key: Array, kernel: ConstrainedHMC, target: Target, points: Points, num_moves: int) -> Warm:
    """Move two halves of a population in turn, each with the geometry of the other."""
    half = len(points.level) // 2

    def move(index: Array, warm: Warm) -> Warm:
        seeds, others = jax.tree.map(lambda x: x[:half], warm.points), jax.tree.map(lambda x: x[half:], warm.points)
        usable = jnp.ones(len(others.level), bool)
        state, moved = kernel.move(substream(key, index), warm.state, target, seeds, others, usable)
        return Warm(state, jax.tree.map(lambda a, b: jnp.concatenate([a, b]), others, moved.points))

    return lax.fori_loop(0, 2 * num_moves, move, Warm(kernel.init(points.position.shape[1]), points))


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
    warm_key, key = jax.random.split(standard_key(key))
    dim = len(initial)
    crowd = max(CROWD, CROWD_PER_DIM * dim, num_chains)
    start = Points(jnp.broadcast_to(initial, (crowd, dim)), jnp.zeros(crowd))
    state, points = warm_up(warm_key, kernel, target, start, num_warmup)

    # From here on nothing adapts, so the chains are Markov and exact.
    wanted = Features(modes=True, bends=state.watch.wants_bends)
    geometry = fit_geometry(target, points.position, jnp.ones(crowd, bool), EVERYTHING, wanted)
    plan = kernel.plan(state.settings, dim)

    def draw(chains: Chain, key: Array) -> tuple[Chain, tuple[Array, Array, Array]]:
        batch = cheapest_sweeps(key, geometry, chains, plan)
        rates = batch.events.accepted / plan.num_sweeps, batch.events.outside / batch.num_steps
        return batch.chains, (jax.vmap(geometry.position)(batch.chains), *rates)

    chains = jax.vmap(geometry.chain)(points.position[:num_chains], points.level[:num_chains])
    positions, accepted, outside = lax.scan(draw, chains, jax.random.split(fast_key(key), num_samples))[1]
    return positions.swapaxes(0, 1), accepted.mean(0, float), outside.mean(0, float)
