"""When to search for modes. A search costs about as much as a short move, so it is skipped while all is calm."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from chmc_ns.hmc.tally import Memory

# Up to this dimension a search is cheap. Above it, some tail among the many axes always looks like a rare mode.
LOW_DIM = 16
# Adaptations between routine searches, in low dimensions and in high. A round has two.
LOW_DIM_PERIOD, HIGH_DIM_PERIOD = 2, 8
ALERT = 8  # adaptations for which every move searches once modes were seen, as a rare one can escape a search
SUSPICIOUS_MEMORY = 0.25  # chains that keep more than this may be held in modes


class Watch(NamedTuple):
    adaptations: Array  # () so far
    alert: Array  # () adaptations left in which every move searches

    def wants_search(self, memory: Memory, dim: int) -> Array:
        routine = self.adaptations % (LOW_DIM_PERIOD if dim <= LOW_DIM else HIGH_DIM_PERIOD) == 0
        return routine | (self.alert > 0) | (memory.lasting > SUSPICIOUS_MEMORY)

    def after_search(self, several_modes: Array) -> "Watch":
        return self._replace(alert=jnp.where(several_modes, ALERT, self.alert))

    def after_adaptation(self) -> "Watch":
        return Watch(self.adaptations + 1, jnp.maximum(self.alert - 1, 0))
