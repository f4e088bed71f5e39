"""Weighted samples as a fixed number of equal draws, so that later stages compile once for runs of any length."""

from typing import NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.weights import effective_size, evenly, systematic


class Resampled(NamedTuple):
    positions: Array  # (size, dim) of equal weight
    rows: Array  # (size,) the sample that each is, in order
    effective_size: Array  # () how many independent draws they are worth

    def thinned(self, most: int) -> tuple[np.ndarray, Array]:
        """The places of at most so many evenly spaced draws, and a mask of about the effective size of them.

        The mask leaves out repeats, which would look like a peak.
        """
        index = evenly(min(most, len(self.rows)), len(self.rows))
        passed = xp.floor(np.arange(len(index) + 1) * self.effective_size / len(index))
        first = xp.append(True, xp.diff(xp.take(self.rows, index)) != 0)
        # Samples of equal weight all count. Their repeats are so regular that even steps could miss every first one.
        return index, first & ((passed[1:] > passed[:-1]) | (first.sum() <= self.effective_size + 1))


def resample(positions: Array, log_weights: Array, size: int) -> Resampled:
    rows = systematic(xp.exp(log_weights - log_weights.max()), size)
    return Resampled(xp.asarray(xp.take(positions, rows), float), rows, xp.minimum(effective_size(log_weights), size))
