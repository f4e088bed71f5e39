"""New live points, from chains that start at survivors."""

from dataclasses import replace
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core.keys import substream
from chmc_ns.core.target import Move, Points, Tuning
from chmc_ns.nested.removal import Removal
from chmc_ns.nested.state import RELATIVES_FROM, Live, State

# From this dimension points to fit to are scarce, and smaller groups leave more of them.
FOUR_GROUPS_FROM = 128
ENOUGH_PER_DIM = 4  # points that give a fair metric without those on the threshold


class Seeds(NamedTuple):
    rows: Array  # (num_delete,) among the live points
    quantiles: Array  # (num_delete,) of their likelihoods among the survivors


def choose_seeds(live: Live, removal: Removal, offset: Array) -> Seeds:
    """Evenly spaced in rank, from a uniform offset. At the default, each survivor seeds one chain."""
    k = len(removal.dead.draws)
    quantiles = (jnp.arange(k) + offset) / k
    # The counts are whole numbers, so these sums are exact. The survivors are the last rows.
    cumulative = jnp.cumsum(live.draws)
    first = len(cumulative) - removal.num_survivors
    below = cumulative[first] - live.draws[first]
    rows = jnp.searchsorted(cumulative, below + quantiles * (cumulative[-1] - below), side="right")
    return Seeds(jnp.minimum(rows, len(cumulative) - 1), quantiles)


def run_chains(key: Array, state: State, threshold: Array, seeds: Array) -> tuple[Any, Move]:
    """Move the seeds in groups. Each is tuned to live points that say nothing of where its own seeds are."""
    config, k, dim = state.config, len(seeds), state.model.dim
    points = Points(state.live.position, state.live.log_likelihood)
    # The groups take seeds in turn. If they do not come out even, the first seeds fill up the last places.
    num_groups = min(k, 2 if dim < FOUR_GROUPS_FROM or config.earlier_rounds else 4)
    target = replace(config.target(state.model, threshold), allowance=state.evaluations_left / num_groups)
    half = state.live.family % 2 == 1
    others, others_half = points, half
    if config.earlier_rounds:
        earlier, filled = state.store.latest(config.earlier_rounds)
        earlier = jnp.where(filled[:, None], earlier, points.position[0])
        others = jax.tree.map(lambda *x: jnp.concatenate(x), Points(earlier, jnp.full(len(earlier), -jnp.inf)), points)
        others_half = jnp.append(np.arange(len(earlier)) % 2 == 1, half)
        target = replace(target, num_earlier=len(earlier))
    groups = jnp.resize(seeds, (-(-k // num_groups), num_groups))

    def move(kernel_state: Any, group: Array) -> tuple[Any, Any]:
        own = groups[:, group]
        usable = _unrelated(own, state.live, dim >= RELATIVES_FROM)
        # A plateau that dies can be far larger than the region above it, and says little of its shape.
        scarce = jnp.sum(usable & (points.level > threshold)) < ENOUGH_PER_DIM * (dim + 2)
        usable &= (points.level != threshold) | scarce
        if config.earlier_rounds:
            usable = jnp.append(filled, usable)
        own_target = replace(target, halves=(half[own], others_half))
        starts = jax.tree.map(lambda x: x[own], points)
        kernel_state, move = config.kernel.move(substream(key, group), kernel_state, own_target, starts, others, usable)
        chex.assert_trees_all_equal_shapes(move.points, starts, custom_message="A kernel returns one point per seed.")
        return kernel_state, (move, jnp.array(move.tuning, float))  # one array compiles less

    kernel_state, (moves, tunings) = lax.scan(move, state.kernel_state, jnp.arange(num_groups))
    together = Move(
        points=jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(-1, *x.shape[2:])[:k], moves.points),
        num_evaluations=jnp.sum(moves.num_evaluations),
        num_nan=jnp.sum(moves.num_nan),
        nan_position=jnp.asarray(moves.nan_position)[jnp.argmax(moves.num_nan)],
        tuning=Tuning._make(jnp.mean(tunings, axis=0)),
        surprise=jnp.max(moves.surprise),
        surprise_position=jnp.asarray(moves.surprise_position)[jnp.argmax(moves.surprise)],
    )
    return config.replicate((kernel_state, together))


def _unrelated(own: Array, live: Live, tracks_parents: bool) -> Array:
    """Shape (num_live,): all but these seeds, and their parents and children, which are correlated with them."""
    num_live = len(live.parent)
    is_seed = jnp.zeros(num_live + 1, bool).at[own].set(True)  # the last place stands for a dead parent
    if not tracks_parents:
        return ~is_seed[:num_live]
    is_seed_or_parent = is_seed.at[live.parent[own]].set(True)
    return ~(is_seed_or_parent[:num_live] | is_seed[live.parent])
