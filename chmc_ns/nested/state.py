"""The state of a run, and the rule that ends it.

`start.py` makes a `State`, `step.py` advances it, and `State.status` says when to stop. Its shapes are fixed, so that
it can be carried through a compiled loop. Checkpoints hold its fields by name, so a change to them needs a migration in
`storage/`.
"""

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
from chmc_ns.model.likelihood import Likelihood
from chmc_ns.model.model import Model
from chmc_ns.nested.protocol import Kernel
from chmc_ns.nested.store import Store

RANK_BINS = 20  # of the histogram of insertion ranks
# How many draws, per live point, a plateau gets before the run accepts that little or nothing lies above it.
# It gets SEARCH_EMPTY if no live point lies above it, and SEARCH_SPARSE if too few do.
SEARCH_EMPTY, SEARCH_SPARSE = 16, 100
MARKER = -1e8  # a log likelihood that is constant and below this is taken to mean "ruled out"
BLURRED = 16  # spacings of floats: live likelihoods that differ by no more differ only by rounding
DEARER_ROUND = 1.2  # a run stops with less than this times the last round's cost left, or chains might be cut short
FEW_SURVIVORS = 4  # a plateau is searched if the survivors would be this many times fewer than usual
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
        """Tell whether the parents and the children of the seeds are left out of their metric."""
        return dim >= RELATIVES_FROM and self.num_groups > 1 and self.block is None

    @property
    def enough_survivors(self) -> int:
        """Give the number of points that must lie above a plateau. With fewer, the run looks for more."""
        return max((self.num_live - self.num_delete) // FEW_SURVIVORS, 1)

    def replicate(self, tree: Any) -> Any:
        """Give every device and process a whole copy of these arrays. Only the chains are sharded."""
        return lay_out(tree, self.mesh, sharded=False)

    def target(self, model: Model, threshold: Array | float) -> Target:
        """Give the model's prior above this threshold, with the run's batch size and mesh."""
        return replace(model.target(threshold), batch_size=self.batch_size, mesh=self.mesh)


class Limits(NamedTuple):
    """The options that end a run. They are arrays, so a change to them compiles nothing."""

    tolerance: Array  # () the share of Z that the live points may still hold at the end
    min_depth: Array  # () the least -log X at the end
    max_iterations: Array  # ()
    max_evaluations: Array  # () or inf
    cheap_values: Array  # () how many values of the likelihood a search may take, since they cost next to no time


class Live(NamedTuple):
    """The live points, in order of likelihood."""

    position: Array  # (num_live, dim)
    log_likelihood: Array  # (num_live,)
    birth: Array  # (num_live,) the threshold that each was drawn above
    draws: Array  # (num_live,) how many each stands for; none if the row only repeats the next
    family: Array  # (num_live,) the prior draw that each descends from
    parent: Array  # (num_live,) the row of the seed that each came from, or num_live if that is not alive or tracked


class Totals(NamedTuple):
    """Counts over the whole run so far."""

    num_evaluations: Array  # ()
    num_nan: Array  # ()
    nan_position: Array  # (dim,) a place where log L was NaN
    insertion_ranks: Array  # (RANK_BINS,) the histogram of the new points' ranks among the survivors
    insertion_spread: Array  # () sum over those ranks of the new points per survivor in their round
    num_draws: Array  # () draws from the prior
    last_round: Array  # () the evaluations of the last round


class Flaws(NamedTuple):
    """What the first draws showed to be wrong with the model."""

    not_finite: Array  # (dim,) the coordinates in which some draw was not finite
    no_density: Array  # () whether too many draws had no finite prior density
    broken_wall: Array  # () whether some draw broke a constraint of the prior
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
    kernel_state: Any
    totals: Totals
    flaws: Flaws
    store: Store
    limits: Limits
    model: Model
    config: Config = field(metadata={"static": True})

    @property
    def likelihood(self) -> Likelihood:
        return Likelihood(self.model, self.config.batch_size, self.config.mesh, self.config.num_live)

    def arrays(self) -> "State":
        """Give the state without the model, which never changes."""
        return replace(self, model=None)  # type: ignore[arg-type]

    @property
    def log_remaining(self) -> Array:
        """Estimate from above the log evidence that the live points still hold, as log(X max L)."""
        return self.log_volume + self.live.log_likelihood[..., -1]

    @property
    def spent(self) -> Array:
        """Tell whether the live points hold too little of Z to matter."""
        return self.log_remaining - self.log_evidence < xp.log(self.limits.tolerance)

    @property
    def draws_from_cut(self) -> Array:
        """Count the draws that lie at or above the likelihood at which the next round would cut."""
        levels = self.live.log_likelihood
        return xp.where(levels >= levels[..., self.config.num_delete - 1, None], self.live.draws, 0).sum(-1)

    @property
    def evaluations_left(self) -> Array:
        return self.limits.max_evaluations - self.totals.num_evaluations

    @property
    def _out_of_evaluations(self) -> Array:
        """Tell whether another round might not fit in the budget, or the last could afford no evaluation at all."""
        last, left = self.totals.last_round, self.evaluations_left
        starved = (self.iteration > 0) & (last == 0) & (left < np.inf)
        return starved | (left < xp.maximum(DEARER_ROUND * last, self.config.num_delete))

    @property
    def status(self) -> Array:
        """Give the `Status` as an integer array: the first reason to stop that holds, or else RUNNING."""
        levels, limits = self.live.log_likelihood, self.limits
        cut, top = levels[..., self.config.num_delete - 1], levels[..., -1]
        spent = self.spent
        # The top is a plateau, and either it holds too little of Z to matter or a search has found nothing above it.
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
        """Count the points that are alive as each one dies, if none is replaced. The shape is (num_live,).

        Tied points leave together (Fowlie, Handley and Su, arXiv:2010.13884). Those that the last round
        had no room to remove must not count the points that were born above them.
        """
        cumulative = xp.cumsum(self.live.draws)
        above = cumulative[-1] - cumulative + self.live.draws
        return above - xp.where(self.live.log_likelihood <= self.threshold, self.newborn, 0)


def share_out(total: Array, among: Array) -> Array:
    """Split a whole number as evenly as whole numbers allow over the true entries of the mask `among`."""
    each, extra = xp.divmod(total.astype(int), xp.maximum(among.sum(), 1))
    return xp.where(among, each + (xp.cumsum(among) <= extra), 0)


def add_counts(total: Array, more: Array | int) -> Array:
    """Add to a count, and stop at the largest integer rather than wrap round. Without float64 it has only 32 bits."""
    return total + xp.minimum(more, xp.iinfo(total.dtype).max - total).astype(total.dtype)
