"""The dead points: every likelihood, and the positions of the rounds that carry the most weight.

`step.py` adds each round, and `results/` reads the store when the run has ended. Its size is fixed inside the compiled
loop, but `host.job` can enlarge it between stretches.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from chmc_ns.core import xp
from chmc_ns.core.target import Tuning
from chmc_ns.nested.quadrature import Record

NEGLIGIBLE = 1e-3  # the largest share of the posterior whose positions may be dropped


class Round(NamedTuple):
    """What one round reports. In a store or a result, each field has an axis of rounds."""

    log_volume: Array  # () log X after the round
    num_survivors: Array  # () points that could seed a chain
    rank_memory: Array  # () correlation of likelihood rank between seeds and new points
    searching: Array  # () 1 if the round drew more points on a plateau instead of passing it
    tuning: Tuning


class Block(NamedTuple):
    """The positions of one round's dead points. In a store, each field has an axis of slots."""

    position: Array  # (num_delete, dim)
    family: Array  # (num_delete,) the prior draw that each descends from
    iteration: Array  # () -1 in an empty slot
    log_weight: Array  # () the round's part of log Z


class Store(NamedTuple):
    """Room for the likelihoods and reports of `capacity` rounds, and for the positions of `slots` rounds."""

    record: Record  # fields of shape (capacity, num_delete)
    rounds: Array  # (capacity, fields of Round)
    blocks: Block
    log_dropped: Array  # () log of the evidence whose positions were dropped

    @property
    def capacity(self) -> int:
        return self.rounds.shape[-2]

    @property
    def slots(self) -> int:
        return self.blocks.iteration.shape[-1]

    def all_rounds(self) -> Round:
        """Unpack the table of reports into a `Round` whose fields each have shape (capacity,)."""
        return jax.tree.unflatten(_ROUND, list(self.rounds.T))

    def has_slot(self, log_evidence: Array) -> Array:
        """Tell whether the lightest block can be overwritten, with all the dropped evidence still negligible."""
        lost = xp.logaddexp(self.log_dropped, self.blocks.log_weight.min(-1))
        return (lost == -np.inf) | (lost - log_evidence < np.log(NEGLIGIBLE))

    def add(self, iteration: Array, dead: Record, report: Round, block: Block, active: Array | bool) -> "Store":
        """Write one round in place, with its positions in an empty slot or else over the lightest."""
        slot = xp.where(iteration < self.slots, iteration, xp.argmin(self.blocks.log_weight))
        dropped = xp.logaddexp(self.log_dropped, self.blocks.log_weight[slot])
        return Store(
            _write(self.record, iteration, dead, active),
            _write(self.rounds, iteration, xp.stack(jax.tree.leaves(report)), active),
            _write(self.blocks, slot, block, active),
            xp.choose(active, dropped, self.log_dropped),
        )

    def filled(self, iteration: int) -> "Store":
        """Give the store without the room that so many rounds cannot have used."""
        return jax.tree.map(lambda x: x[:iteration] if x.ndim else x, self)


_ROUND: Any = jax.tree.structure(
    Round._make([np.nan] * (len(Round._fields) - 1) + [Tuning()])
)  # the columns of `Store.rounds`


def _write(table: Any, index: Array, row: Any, active: Array | bool) -> Any:
    """Write one row of each leaf of the table, or write back the old row if not `active`."""

    def write(old: Array, new: Array) -> Array:
        new = new.astype(old.dtype)
        return lax.dynamic_update_index_in_dim(
            old, new if active is True else xp.where(active, new, old[index]), index, 0
        )

    return jax.tree.map(write, table, row)


def empty_store(capacity: int, slots: int, num_delete: int, dim: int) -> Store:
    """Make a store in which every row is padding and every slot is empty."""
    shape = (capacity, num_delete)
    return Store(
        Record(
            xp.full(shape, -np.inf, float),
            xp.full(shape, -np.inf, float),
            xp.zeros(shape),
            xp.zeros(shape),
        ),
        xp.zeros((capacity, _ROUND.num_leaves)),
        Block(
            xp.zeros((slots, num_delete, dim)),
            xp.zeros((slots, num_delete), np.int32),
            xp.full(slots, -1, np.int32),
            xp.full(slots, -np.inf, float),
        ),
        xp.asarray(-np.inf, float),
    )


def enlarge(store: Store, capacity: int, slots: int) -> Store:
    """Give a store with the same contents, and with this larger capacity and number of slots."""
    return jax.tree.map(
        lambda old, new: xp.concatenate([old, new]) if old.ndim else old,
        store,
        empty_store(capacity - store.capacity, slots - store.slots, *store.blocks.position.shape[1:]),
    )
