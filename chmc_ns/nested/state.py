"""The state of a run, and the rule that ends it."""

from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from chmc_ns.core import xp
from chmc_ns.core.devices import lay_out
from chmc_ns.core.target import Target
from chmc_ns.model.evaluator import Evaluator
from chmc_ns.model.model import Model
from chmc_ns.nested.protocol import Kernel
from chmc_ns.nested.store import Store

RANK_BINS = 20  # of the histogram of insertion ranks
# How many draws, per live point, a plateau gets before the run accepts that little or nothing lies above it.
SEARCH_EMPTY, SEARCH_SPARSE = 16, 100
MARKER = -1e8  # a likelihood that is constant and below this means "ruled out"
BLURRED = 16  # spacings of floats: live likelihoods that differ by no more differ only by rounding
DEARER_ROUND = 1.2  # times the last: with less than this left, chains might have to be cut short
FEW_SURVIVORS = 4  # times fewer than usual
LIVE_PER_START, FEWEST_STARTS = 10, 4
# Below this dimension the seeds' relatives do no harm in a metric, and a rare mode needs every point that it has.
RELATIVES_FROM = 16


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
    MAX_EVALUATIONS = 8
    MAX_SECONDS = 9


@dataclass(frozen=True)
class Config:
    """The options that decide what is compiled."""

    num_live: int
    num_delete: int
    kernel: Kernel
    batch_size: int | None
    mesh: Mesh | None
    num_groups: int = 2  # that the seeds of a round move in, each with a metric that is fitted to the other points
    block: int | None = None  # if given, the number of chains in a group varies, in multiples of this

    def tracks_parents(self, dim: int) -> bool:
        return dim >= RELATIVES_FROM and self.num_groups > 1 and self.block is None

    @property
    def enough_survivors(self) -> int:
        """With fewer than this above a plateau, the run looks for more."""
        return max((self.num_live - self.num_delete) // FEW_SURVIVORS, 1)

    @property
    def num_starts(self) -> int:
        return max(self.num_live // LIVE_PER_START, FEWEST_STARTS)

    def replicate(self, tree: Any) -> Any:
        """Only the chains are sharded. Every device and process holds all the rest."""
        return lay_out(tree, self.mesh, sharded=False)

    def target(self, model: Model, threshold: Array | float) -> Target:
        return replace(model.target(threshold), batch_size=self.batch_size, mesh=self.mesh)


class Limits(NamedTuple):
    tolerance: Array  # ()
    min_depth: Array  # ()
    max_iterations: Array  # ()
    max_evaluations: Array  # () or inf


class Live(NamedTuple):
    """The live points, in order of likelihood."""

    position: Array  # (num_live, dim)
    log_likelihood: Array  # (num_live,)
    birth: Array  # (num_live,) the threshold that each was drawn above
    draws: Array  # (num_live,) how many each stands for; none if the row only repeats the next
    family: Array  # (num_live,) the prior draw that each descends from
    parent: Array  # (num_live,) the row of the seed that each came from, or num_live if that is not alive or tracked


class Totals(NamedTuple):
    num_evaluations: Array  # ()
    num_nan: Array  # ()
    nan_position: Array  # (dim,)
    insertion_ranks: Array  # (RANK_BINS,)
    insertion_spread: Array  # () sum over those ranks of the new points per survivor in their round
    num_draws: Array  # () from the prior
    last_round: Array  # () its evaluations


class Leads(NamedTuple):
    """Where climbs will start, after the run. All are draws from the prior, until surprises displace some."""

    positions: Array  # (starts, dim)
    surprise: Array  # (starts / 2,) of the first rows

    def with_surprise(self, surprise: Array, position: Array) -> "Leads":
        row = xp.argmin(self.surprise)
        better = surprise > self.surprise[row]
        return Leads(
            xp.put(self.positions, row, xp.where(better, position, self.positions[row])),
            xp.put(self.surprise, row, xp.where(better, surprise, self.surprise[row])),
        )


class Flaws(NamedTuple):
    """What the first draws showed to be wrong with the model."""

    not_finite: Array  # (dim,) coordinates
    no_density: Array  # ()
    broken_wall: Array  # ()
    noise: Array  # () how far log L differed when it was asked twice, if that is more than rounding

    @property
    def in_prior(self) -> Array:
        return self.not_finite.any(-1) | self.no_density | self.broken_wall


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class State:
    """Everything that a run needs in order to go on. A pytree."""

    key: Array  # () the same throughout: each round takes a stream of its own
    iteration: Array  # () rounds done
    log_evidence: Array  # () of the dead points
    log_volume: Array  # () log X
    threshold: Array  # () log L*
    newborn: Array  # () live points that were drawn above this very threshold
    num_new: Array  # () points that the next round adds
    live: Live
    leads: Leads
    kernel_state: Any
    totals: Totals
    flaws: Flaws
    store: Store
    limits: Limits
    model: Model
    config: Config = field(metadata={"static": True})

    @property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.model, self.config.batch_size, self.config.mesh, self.config.num_live)

    def arrays(self) -> "State":
        """Without the model, which never changes."""
        return replace(self, model=None)  # type: ignore[arg-type]

    @property
    def log_remaining(self) -> Array:
        """An estimate from above of the log evidence that the live points still hold."""
        return self.log_volume + self.live.log_likelihood[..., -1]

    @property
    def spent(self) -> Array:
        """Whether the live points hold too little of Z to matter."""
        return self.log_remaining - self.log_evidence < xp.log(self.limits.tolerance)

    @property
    def draws_from_cut(self) -> Array:
        """How many draws lie at or above the likelihood at which the next round would cut."""
        levels = self.live.log_likelihood
        return xp.where(levels >= levels[..., self.config.num_delete - 1, None], self.live.draws, 0).sum(-1)

    @property
    def evaluations_left(self) -> Array:
        return self.limits.max_evaluations - self.totals.num_evaluations

    @property
    def _out_of_evaluations(self) -> Array:
        """Whether another round might not fit. A round that could afford no evaluation shows that too."""
        last, left = self.totals.last_round, self.evaluations_left
        starved = (self.iteration > 0) & (last == 0) & (left < np.inf)
        return starved | (left < xp.maximum(DEARER_ROUND * last, self.config.num_delete))

    @property
    def status(self) -> Array:
        levels, limits = self.live.log_likelihood, self.limits
        cut, top = levels[..., self.config.num_delete - 1], levels[..., -1]
        spent = self.spent
        flat = (cut == top) & (spent | (self.draws_from_cut >= SEARCH_EMPTY * self.config.num_live))
        # Depth shows nothing more once the live likelihoods differ only by rounding.
        blurred = top - cut <= BLURRED * xp.finfo(top.dtype).eps * xp.maximum(xp.abs(top), 1)
        reasons = {
            Status.INVALID_PRIOR: self.flaws.in_prior,
            Status.NOT_REPEATABLE: self.flaws.noise > 0,
            Status.INFINITE_LIKELIHOOD: top == np.inf,
            Status.NO_SUPPORT: (self.iteration == 0) & (levels[..., 0] == top) & (top < MARKER),
            Status.CONVERGED: flat | spent & (blurred | (-self.log_volume >= limits.min_depth)),
            Status.MAX_ITERATIONS: self.iteration >= limits.max_iterations,
            Status.MAX_EVALUATIONS: self._out_of_evaluations,
            Status.STORE_FULL: (self.iteration >= self.store.capacity) | ~self.store.has_slot(self.log_evidence),
        }
        status = xp.full(top.shape, Status.RUNNING.value, np.int32)
        for reason, holds in reversed(reasons.items()):
            status = xp.where(holds, reason.value, status)
        return status

    @property
    def running(self) -> Array:
        return self.status == Status.RUNNING

    def live_counts(self) -> Array:
        """Shape (num_live,): how many points are alive as each one dies, if none is replaced.

        Tied points leave together (Fowlie, Handley and Su, arXiv:2010.13884). Those that the last round
        had no room to remove must not count the points that were born above them.
        """
        cumulative = xp.cumsum(self.live.draws)
        above = cumulative[-1] - cumulative + self.live.draws
        return above - xp.where(self.live.log_likelihood <= self.threshold, self.newborn, 0)


def share_out(total: Array, among: Array) -> Array:
    """A whole number, split as evenly as whole numbers allow over the true entries of a mask."""
    each, extra = xp.divmod(total.astype(int), xp.maximum(among.sum(), 1))
    return xp.where(among, each + (xp.cumsum(among) <= extra), 0)


def add_counts(total: Array, more: Array | int) -> Array:
    """Without float64 integers have 32 bits: stop at the largest rather than wrap round."""
    return total + xp.minimum(more, xp.iinfo(total.dtype).max - total).astype(total.dtype)
