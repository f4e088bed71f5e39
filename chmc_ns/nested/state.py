"""The state of a run, and the rule that ends it."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from chmc_ns.core.devices import lay_out
from chmc_ns.core.target import Target
from chmc_ns.model.model import Model
from chmc_ns.nested.protocol import Kernel
from chmc_ns.nested.store import Store

RANK_BINS = 20  # of the histogram of insertion ranks
# How many draws, per live point, a plateau gets before the run accepts that little or nothing lies above it.
SEARCH_EMPTY, SEARCH_SPARSE = 16, 100
MARKER = -1e8  # a likelihood that is constant and below this means "ruled out"


class Status(IntEnum):
    """Why a run stopped."""

    RUNNING = 0
    CONVERGED = 1
    MAX_ITERATIONS = 2
    STORE_FULL = 3
    NO_SUPPORT = 4
    INFINITE_LIKELIHOOD = 5
    INVALID_PRIOR = 6
    NOT_REPEATABLE = 7


@dataclass(frozen=True)
class Config:
    """The options that decide what is compiled."""

    num_live: int
    num_delete: int
    kernel: Kernel
    batch_size: int | None
    mesh: Mesh | None

    @property
    def enough_survivors(self) -> int:
        """With fewer than this above a plateau, the run looks for more."""
        return max((self.num_live - self.num_delete) // 4, 1)

    def replicate(self, tree: Any) -> Any:
        """Only the chains are sharded. Every device and process holds all the rest."""
        return lay_out(tree, self.mesh, sharded=False)

    def target(self, model: Model, threshold: Array | float) -> Target:
        return replace(model.target(threshold), batch_size=self.batch_size, mesh=self.mesh)


class Limits(NamedTuple):
    tolerance: Array  # ()
    min_depth: Array  # ()
    max_iterations: Array  # ()


class Live(NamedTuple):
    """The live points, in order of likelihood."""

    position: Array  # (num_live, dim)
    log_likelihood: Array  # (num_live,)
    birth: Array  # (num_live,) the threshold that each was drawn above
    draws: Array  # (num_live,) how many each stands for
    family: Array  # (num_live,) the prior draw that each descends from
    parent: Array  # (num_live,) the row of the seed that each came from, or num_live if that is not alive


class Totals(NamedTuple):
    num_evaluations: Array  # ()
    num_nan: Array  # ()
    nan_position: Array  # (dim,)
    insertion_ranks: Array  # (RANK_BINS,)
    insertion_spread: Array  # () sum over those ranks of the new points per survivor in their round
    num_draws: Array  # () from the prior
    invalid: Array  # (dim + 2,) first draws that were not finite, had no density, or broke a wall
    noise: Array  # () how far log L differed when it was asked twice, if that is more than rounding


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class State:
    """Everything that a run needs in order to go on. A pytree."""

    key: Array  # ()
    iteration: Array  # () rounds done
    log_evidence: Array  # () of the dead points
    log_volume: Array  # () log X
    threshold: Array  # () log L*
    newborn: Array  # () live points that were drawn above this very threshold
    live: Live
    kernel_state: Any
    totals: Totals
    store: Store
    limits: Limits
    model: Model
    config: Config = field(metadata={"static": True})

    @property
    def log_remaining(self) -> Array:
        """An estimate from above of the log evidence that the live points still hold."""
        return self.log_volume + self.live.log_likelihood[..., -1]

    @property
    def draws_from_cut(self) -> Array:
        """How many draws lie at or above the likelihood at which the next round would cut."""
        levels = self.live.log_likelihood
        return jnp.sum(self.live.draws, -1, where=levels >= levels[..., self.config.num_delete - 1, None])

    @property
    def status(self) -> Array:
        levels, limits = self.live.log_likelihood, self.limits
        cut, top = levels[..., self.config.num_delete - 1], levels[..., -1]
        spent = self.log_remaining - self.log_evidence < jnp.log(limits.tolerance)
        flat = (cut == top) & (spent | (self.draws_from_cut >= SEARCH_EMPTY * self.config.num_live))
        # Depth shows nothing more once the live likelihoods differ only by rounding.
        blurred = top - cut <= 16 * jnp.finfo(top.dtype).eps * jnp.maximum(jnp.abs(top), 1)
        reasons = {
            Status.INVALID_PRIOR: self.totals.invalid.any(-1),
            Status.NOT_REPEATABLE: self.totals.noise > 0,
            Status.INFINITE_LIKELIHOOD: top == jnp.inf,
            Status.NO_SUPPORT: (self.iteration == 0) & (levels[..., 0] == top) & (top < MARKER),
            Status.CONVERGED: flat | spent & (blurred | (-self.log_volume >= limits.min_depth)),
            Status.MAX_ITERATIONS: self.iteration >= limits.max_iterations,
            Status.STORE_FULL: (self.iteration >= self.store.capacity) | ~self.store.has_slot(self.log_evidence),
        }
        status = jnp.full(top.shape, Status.RUNNING.value, jnp.int32)
        for reason, holds in reversed(reasons.items()):
            status = jnp.where(holds, reason.value, status)
        return status

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING

    def live_counts(self) -> Array:
        """Shape (num_live,): how many points are alive as each one dies, if none is replaced.

        Tied points leave together (Fowlie, Handley and Su, arXiv:2010.13884). Those that the last round
        had no room to remove must not count the points that were born above them.
        """
        above = jnp.cumsum(self.live.draws[::-1])[::-1]
        return above - jnp.where(self.live.log_likelihood <= self.threshold, self.newborn, 0)


def share_out(total: Array, among: Array) -> Array:
    """A whole number, split as evenly as whole numbers allow over the true entries of a mask."""
    each, extra = jnp.divmod(total, jnp.maximum(among.sum(), 1))
    return jnp.where(among, each + (jnp.cumsum(among) <= extra), 0)


def add_counts(total: Array, more: Array | int) -> Array:
    """Without float64 integers have 32 bits: stop at the largest rather than wrap round."""
    return total + jnp.minimum(more, jnp.iinfo(total.dtype).max - total).astype(total.dtype)
