"""The dead points: every likelihood, and the positions of the rounds that carry the most weight."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.core.target import Tuning
from chmc_ns.nested.quadrature import Record

NEGLIGIBLE = 1e-3  # share of the posterior whose positions may be dropped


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
        log_volume, num_survivors, rank_memory, searching, *tuning = self.rounds.T
        return Round(log_volume, num_survivors, rank_memory, searching, Tuning(*tuning))

    def has_slot(self, log_evidence: Array) -> Array:
        """Whether the lightest block can go, with all that has gone still negligible."""
        lost = jnp.logaddexp(self.log_dropped, self.blocks.log_weight.min(-1))
        return (lost == -jnp.inf) | (lost - log_evidence < np.log(NEGLIGIBLE))

    def add(self, iteration: Array, dead: Record, report: Round, block: Block, active: Array) -> "Store":
        """Write one round in place. If not `active`, the indices are out of range and nothing changes."""
        slot = jnp.argmin(jnp.where(self.blocks.iteration < 0, -jnp.inf, jnp.nan_to_num(self.blocks.log_weight)))
        row = jnp.where(active, iteration, self.capacity)
        return Store(
            _write(self.record, row, dead),
            _write(self.rounds, row, jnp.stack(jax.tree.leaves(report))),
            _write(self.blocks, jnp.where(active, slot, self.slots), block),
            jnp.logaddexp(self.log_dropped, jnp.where(active, self.blocks.log_weight[slot], -jnp.inf)),
        )


_FIELDS = Round._fields[:-1] + Tuning._fields


def _write(table: Any, index: Array, row: Any) -> Any:
    return jax.tree.map(lambda old, new: old.at[index].set(new.astype(old.dtype), mode="drop"), table, row)


def empty_store(capacity: int, slots: int, num_delete: int, dim: int) -> Store:
    shape = (capacity, num_delete)
    return Store(
        Record(
            jnp.full(shape, -jnp.inf, float),
            jnp.full(shape, -jnp.inf, float),
            jnp.zeros(shape),
            jnp.zeros(shape),
        ),
        jnp.zeros((capacity, len(_FIELDS))),
        Block(
            jnp.zeros((slots, num_delete, dim)),
            jnp.zeros((slots, num_delete), jnp.int32),
            jnp.full(slots, -1, jnp.int32),
            jnp.full(slots, -jnp.inf, float),
        ),
        jnp.asarray(-jnp.inf, float),
    )


def enlarge(store: Store, capacity: int, slots: int) -> Store:
    """The same contents with more room."""
    return jax.tree.map(
        lambda old, new: jnp.concatenate([old, new]) if old.ndim else old,
        store,
        empty_store(capacity - store.capacity, slots - store.slots, *store.blocks.position.shape[1:]),
    )
