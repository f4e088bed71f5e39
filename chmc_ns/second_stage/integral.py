"""What importance sampling measures, and what it keeps on the way."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.weights import systematic
from chmc_ns.density.mixture import Mixture
from chmc_ns.model.likelihood import Likelihood
from chmc_ns.second_stage.estimator import Estimate


@dataclass(frozen=True)
class Integral:
    """What is to be measured."""

    log_density: Callable[[Array], tuple[Array, Array]]  # of positions, over exp(offset); and their log L
    cost: int  # of one batch
    harmless: Array  # (dim,) a position that may be evaluated in place of one that is not a number
    likelihood: Likelihood | None = None  # given if the integrand is the posterior, so that chains can follow it
    offset: Array | float = 0.0
    may_go_on: Callable[[Any, Callable[[], str]], Any] = lambda wanted, doing: wanted  # as that of a `Likelihood`

    def at(self, positions: Array) -> tuple[Array, Array]:
        """Give the log integrand and log L. A position or a value that is not finite counts for nothing."""
        sound = xp.isfinite(positions).all(1)
        log_density, log_likelihood = self.log_density(xp.where(sound[:, None], positions, self.harmless))
        return xp.where(sound & (log_density < np.inf), log_density, -np.inf), log_likelihood


class Samples(NamedTuple):
    """Two halves of equal weights, in the coordinates of the mixture."""

    fitted: Array  # (batch, dim)
    fitted_size: Array  # () effective
    held_out: Array  # (batch, dim)
    held_out_size: Array  # () effective
    held_out_log_density: Array  # (batch,) of the integrand, in those coordinates
    step_size: Array  # () of the chains that refilled them, or zero if none have
    doubt: Array  # () from 0 if the run's chains mixed, to 1 if they did not, and so may have missed thin arms


class Draws(NamedTuple):
    """One batch of equal weights, resampled from all since the last adaptation."""

    u: Array  # (batch, dim)
    positions: Array  # (batch, dim)
    log_likelihood: Array  # (batch,)
    log_total: Array  # () of the capped weights that they stand for

    def joined(self, u: Array, positions: Array, log_likelihood: Array, log_weights: Array) -> "Draws":
        """Resample these draws and a new batch together, each by the weight that it stands for."""
        size, log_total = len(self.u), xp.logaddexp(self.log_total, xp.logsumexp(log_weights))
        weights = xp.exp(xp.append(xp.full(size, self.log_total - np.log(size)), log_weights) - log_total)
        # The offset must differ from batch to batch, and have nothing to do with where the draws lie.
        rows = systematic(weights, size, xp.where(log_total > -np.inf, size * log_total % 1, 0))
        pairs = zip(self[:3], (u, positions, log_likelihood), strict=True)
        return Draws(*(xp.concatenate(pair)[rows.astype(np.uint32)] for pair in pairs), log_total)  # type: ignore[call-arg]


class Measured(NamedTuple):
    """An estimate, the mixture and the samples as it left them, and its cost in evaluations."""

    estimate: Estimate
    mixture: Mixture
    samples: Samples
    own_log_weights: Array  # (batch,) of the held-out samples
    draws: Draws
    spent: Array  # ()
