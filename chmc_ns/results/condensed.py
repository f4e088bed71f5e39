"""A posterior as a fixed number of draws, so that later stages compile once for runs of any length."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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
        return self.positions[index], jnp.append(True, rows[1:] != rows[:-1])


def condense(positions: Array, log_weights: Array) -> Condensed:
    if isinstance(positions, jax.core.Tracer) or isinstance(log_weights, jax.core.Tracer):
        rows, size = _choose(log_weights)
        return jax.lax.stop_gradient(Condensed(jnp.asarray(positions)[rows], rows, size))
    spare = 2 ** max(len(log_weights).bit_length(), 16) - len(log_weights)
    with jax.ensure_compile_time_eval():
        rows, size = _choose(np.pad(log_weights, (0, spare), constant_values=-np.inf))
    return Condensed(jax.device_put(np.asarray(positions)[np.asarray(rows)]), rows, size)


@jax.jit
def _choose(log_weights: Array) -> tuple[Array, Array]:
    return systematic(jnp.exp(log_weights), DRAWS), jnp.minimum(effective_size(log_weights), DRAWS)
