"""A posterior as a fixed number of draws, so that later stages compile once for runs of any length."""

from typing import NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.weights import effective_size, systematic

DRAWS = 16384


class Condensed(NamedTuple):
    positions: Array  # (DRAWS, dim) of equal weight
    rows: Array  # (DRAWS,) the sample that each is, in order
    effective_size: Array  # ()

    def thinned(self, size: int) -> tuple[Array, Array]:
        """Evenly spaced positions, and a mask that leaves out repeats of one sample."""
        index = np.linspace(0, DRAWS - 1, size).astype(int)
        rows = self.rows[index]
        return self.positions[index], xp.append(True, rows[1:] != rows[:-1])


def condense(positions: Array, log_weights: Array) -> Condensed:
    rows = systematic(xp.exp(log_weights), DRAWS)
    return Condensed(positions[rows], rows, xp.minimum(effective_size(log_weights), DRAWS))
