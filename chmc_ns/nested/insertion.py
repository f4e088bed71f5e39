"""Sort new points in among the live ones, and see where they fell.

`step.py` calls `insert` once the chains have ended. The ranks of the new points feed the insertion-rank test (Fowlie,
Handley and Su 2020), and their correlation with the seeds' ranks widens the error of log Z.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core.target import Points
from chmc_ns.nested.population import spread
from chmc_ns.nested.removal import Removal
from chmc_ns.nested.replacement import Seeds
from chmc_ns.nested.state import RANK_BINS, Live, State

UNIFORM_VARIANCE = 1 / 12  # of a rank that is uniform on (0, 1)


class Insertion(NamedTuple):
    """The live points after a round, and the statistics of the new points' ranks."""

    live: Live
    histogram: Array  # (RANK_BINS,) of the new points' ranks among the survivors: flat if the chains did their job
    rank_memory: Array  # () correlation between those ranks and their seeds'


def insert(state: State, removal: Removal, seeds: Seeds, new: Points, uniform: Array) -> Insertion:
    """Put the new points in the rows of the dead, sort all by likelihood, and rank the new among the survivors.

    `uniform`, of shape (num_live,), puts ties in random order.
    """
    live, config, (n, dim), k = state.live, state.config, state.live.position.shape, len(seeds.rows)
    born = Live(
        position=new.position,
        log_likelihood=new.level,
        birth=jnp.full(k, removal.threshold),
        draws=(state.num_new > np.arange(k)).astype(float),
        family=live.family[seeds.rows],
        parent=seeds.rows.astype(jnp.int32),
    )
    kept = jax.tree.map(lambda x: x[k:], live)._replace(draws=removal.draws_kept)
    pool = jax.tree.map(lambda *parts: jnp.concatenate(parts), born, kept)
    # Rows that stand for no point go first.
    keys = jnp.where(pool.draws > 0, pool.log_likelihood, -np.inf), jnp.where(pool.draws > 0, uniform, -1)
    *_, order = lax.sort((*keys, jnp.arange(n, dtype=jnp.int32)), num_keys=2)
    ordered = jax.tree.map(lambda x: x[order], pool)
    parent = _new_rows(order, k)[ordered.parent] if config.tracks_parents(dim) else live.parent

    is_new = order < state.num_new
    survivors_below = jnp.cumsum((order >= k) & (ordered.draws > 0) & (ordered.log_likelihood > removal.threshold))
    # Each rank is spread evenly over the gap that the point fell in, so that it is uniform for a perfect draw.
    rank = (survivors_below + uniform) / (survivors_below[-1] + 1)
    in_bin = jnp.minimum(rank * RANK_BINS, RANK_BINS - 1).astype(int)[:, None] == np.arange(RANK_BINS)
    new_ones = is_new.astype(float)
    covariance = new_ones @ ((seeds.quantiles[jnp.minimum(order, k - 1)] - 0.5) * (rank - 0.5)) / state.num_new
    ordered = (ordered if config.block is None else spread(ordered, config))._replace(parent=parent)
    return Insertion(ordered, new_ones @ in_bin.astype(float), covariance / UNIFORM_VARIANCE)


def _new_rows(order: Array, num_delete: int) -> Array:
    """Give the row that the point in each old row has been sorted to, with shape (num_live + 1,).

    The dead give num_live, which stands for no parent, and so does the last entry.
    """
    n = len(order)
    destination = jnp.where(order < num_delete, n, np.arange(n, dtype=np.int32))
    return jnp.full(n + 1, n, jnp.int32).at[order].set(destination)
