"""New live points, from chains that start at survivors."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core.target import Move, Points, Tuning
from chmc_ns.nested.state import State

# Below this dimension relatives do no harm, and a rare mode needs every point that it has.
RELATIVES_FROM = 16
# From this dimension points to fit to are scarce, and smaller groups leave more of them.
FOUR_GROUPS_FROM = 128


def run_chains(key: Array, state: State, threshold: Array, seeds: Array) -> tuple[Any, Move]:
    """Move the seeds in groups. Each is tuned to live points that say nothing of where its own seeds are."""
    config, k, dim = state.config, len(seeds), state.model.dim
    points = Points(state.live.position, state.live.log_likelihood)
    target = config.target(state.model, threshold)
    groups = min(k, 2 if dim < FOUR_GROUPS_FROM else 4)
    lanes = np.arange(k + -k % groups).reshape(-1, groups).T % k

    def move(kernel_state: Any, group: tuple[Array, Array]) -> tuple[Any, Move]:
        index, own = group
        usable = ~_near(own, state.live.parent, relatives=dim >= RELATIVES_FROM)
        # A plateau that dies can be far larger than the region above it, and says little of its shape.
        usable &= (points.level != threshold) | (jnp.sum(usable & (points.level > threshold)) < 4 * (dim + 2))
        starts = jax.tree.map(lambda x: x[own], points)
        kernel_state, move = config.kernel.move(
            jax.random.fold_in(key, index), kernel_state, target, starts, points, usable
        )
        chex.assert_trees_all_equal_shapes(move.points, starts, custom_message="A kernel returns one point per seed.")
        return kernel_state, move._replace(tuning=Tuning(*(jnp.asarray(x, float) for x in move.tuning)))

    kernel_state, moves = lax.scan(move, state.kernel_state, (jnp.arange(groups), seeds[lanes]))
    return kernel_state, Move(
        jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(-1, *x.shape[2:])[:k], moves.points),
        jnp.sum(moves.num_evaluations),
        jnp.sum(moves.num_nan),
        jnp.asarray(moves.nan_position)[jnp.argmax(moves.num_nan)],
        Tuning(*jnp.stack(moves.tuning).mean(1)),
    )


def _near(own: Array, parent: Array, relatives: bool) -> Array:
    """Shape (num_live,): the seeds, and their parents and children, which are correlated with them."""
    seed = jnp.zeros(len(parent) + 1, bool).at[own].set(True)
    if not relatives:
        return seed[:-1]
    return seed.at[parent[own]].set(True)[:-1] | seed[parent]
