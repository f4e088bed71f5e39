"""Make new live points, by chains that start at survivors.

`step.py` calls this between the removal and the insertion, and `emulation.rounds` calls it for chains on an emulator.
It is where a round calls the kernel, and it decides which points the kernel may tune to.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from chmc_ns.core.keys import substream
from chmc_ns.core.target import Move, Points, Tuning
from chmc_ns.nested.removal import Removal
from chmc_ns.nested.state import Live, State

ENOUGH_PER_DIM = 4  # times dim + 2: so many points give a fair metric without those on the threshold


class Seeds(NamedTuple):
    """The live points that a round's chains start from."""

    rows: Array  # (num_delete,) among the live points
    quantiles: Array  # (num_delete,) of their likelihoods among the survivors


def choose_seeds(live: Live, removal: Removal, count: Array, offset: Array) -> Seeds:
    """Choose `count` survivors, evenly spaced in rank from a uniform `offset`, and repeat them to fill the rows.

    At the default, each survivor seeds one chain.
    """
    quantiles = (jnp.arange(len(removal.dead.draws)) % count + offset) / count
    # The counts are whole numbers, so these sums are exact. The survivors are the last rows.
    cumulative, below = jnp.cumsum(live.draws), jnp.sum(live.draws, where=live.log_likelihood <= removal.threshold)
    rows = jnp.searchsorted(cumulative, below + quantiles * (cumulative[-1] - below), side="right")
    return Seeds(jnp.minimum(rows, len(cumulative) - 1), quantiles)


def run_chains(
    key: Array, state: State, threshold: Array, seeds: Array, reached: Points | None = None
) -> tuple[Any, Move]:
    """Run a chain from each of the rows `seeds`, and give the kernel's new state and one `Move` for them all.

    The seeds move in groups, and each group is tuned to live points that say nothing of where its own seeds are. Chains
    that have already `reached` other points go on from there.
    """
    config, k, dim = state.config, len(seeds), state.model.dim
    points = Points(state.live.position, state.live.log_likelihood)
    num_groups, half = config.num_groups, state.live.family % 2 == 1
    target = replace(config.target(state.model, threshold), allowance=state.evaluations_left / num_groups)
    if config.block is not None:
        target = replace(target, block=config.block, num_blocks=state.num_new // (num_groups * config.block))
    # The groups take seeds in turn. If they do not come out even, the first seeds fill up the last places.
    groups = jnp.resize(seeds, (-(-k // num_groups), num_groups))

    def move(kernel_state: Any, group: Array) -> tuple[Any, Any]:
        own = groups[:, group]
        usable = _unrelated(own, state.live, config.tracks_parents(dim)) & (state.live.draws > 0)
        # A plateau that dies can be far larger than the region above it, and says little of its shape.
        scarce = jnp.sum(usable & (points.level > threshold)) < ENOUGH_PER_DIM * (dim + 2)
        usable &= (points.level != threshold) | scarce
        own_target = replace(target, halves=(half[own], half))
        starts = jax.tree.map(lambda x: x[own], points)
        if reached is not None:
            starts = jax.tree.map(lambda x: x[jnp.resize(jnp.arange(k), groups.shape)[:, group]], reached)
        kernel_state, move = config.kernel.move(substream(key, group), kernel_state, own_target, starts, points, usable)
        chex.assert_trees_all_equal_shapes(move.points, starts, custom_message="A kernel returns one point per seed.")
        return kernel_state, (move, jnp.array(move.tuning, float))  # as one array, the tuning compiles faster

    kernel_state, (moves, tunings) = lax.scan(move, state.kernel_state, jnp.arange(num_groups))
    together = Move(
        points=jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(-1, *x.shape[2:])[:k], moves.points),
        num_evaluations=jnp.sum(moves.num_evaluations),
        num_nan=jnp.sum(moves.num_nan),
        nan_position=jnp.asarray(moves.nan_position)[jnp.argmax(moves.num_nan)],
        tuning=Tuning._make(jnp.mean(tunings, axis=0)),
        complexity=jnp.asarray(moves.complexity)[-1],
    )
    return config.replicate((kernel_state, together))


def _unrelated(own: Array, live: Live, tracks_parents: bool) -> Array:
    """Mark the live points that may shape the moves of the seeds in rows `own`, with shape (num_live,).

    Those are all but the seeds themselves and, if `tracks_parents`, their parents and children, which are correlated
    with them.
    """
    num_live = len(live.parent)
    is_seed = jnp.zeros(num_live + 1, bool).at[own].set(True)  # the last place stands for a dead parent
    if not tracks_parents:
        return ~is_seed[:num_live]
    is_seed_or_parent = is_seed.at[live.parent[own]].set(True)
    return ~(is_seed_or_parent[:num_live] | is_seed[live.parent])
