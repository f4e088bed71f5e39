"""New live points, from chains that start at survivors."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.model.target import Move, Points, Tuning
from chmc_ns.nested.state import State


def run_chains(key: Array, state: State, threshold: Array, seeds: Array) -> tuple[Any, Move]:
    """Move the seeds in two groups. Each is tuned to the live points that do not seed it."""
    config, k = state.config, len(seeds)
    points = Points(state.live.position, state.live.log_likelihood)
    target = config.target(state.model, threshold)
    groups = min(k, 2)
    lanes = np.arange(k + -k % groups).reshape(-1, groups).T % k

    # A plateau that dies can be far larger than the region above it, and says little of its shape.
    above = points.level > threshold
    fitting = above | (points.level != threshold) | (above.sum() < 8 * (state.model.dim + 2))

    def move(kernel_state: Any, group: tuple[Array, Array]) -> tuple[Any, Move]:
        index, own = group
        usable = fitting.at[own].set(False)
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
