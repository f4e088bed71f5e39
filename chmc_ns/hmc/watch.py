"""When to look for modes and bends. Each costs about as much as a short move, so it is skipped while all is calm."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Up to this dimension a search is cheap. Above it, some tail among the many axes always looks like a rare mode.
LOW_DIM = 16
# Adaptations between routine searches, in low dimensions and in high. A round has two.
LOW_DIM_PERIOD, HIGH_DIM_PERIOD = 2, 8
BEND_PERIOD = 4  # adaptations between looks for a bend
ALERT = 8  # adaptations for which every move searches once modes were seen, as a rare one can escape a search


class Watch(NamedTuple):
    adaptations: Array  # () so far
    alert: Array  # () adaptations left in which every move searches
    bending: Array  # () whether the next move looks for bends

    def wants_search(self, dim: int) -> Array:
        routine = self.adaptations % (LOW_DIM_PERIOD if dim <= LOW_DIM else HIGH_DIM_PERIOD) == 0
        return routine | (self.alert > 0)

    def after_fit(self, several_modes: Array) -> "Watch":
        return self._replace(alert=jnp.where(several_modes, ALERT, self.alert))

    def after_adaptation(self) -> "Watch":
        return self._replace(adaptations=self.adaptations + 1, alert=jnp.maximum(self.alert - 1, 0))

    def after_move(self, bent: Array, costly: Array) -> "Watch":
        """Look for bends now and then while moves are costly, and in every move for as long as some are found.

        Modes explain a cost by themselves, and one map fitted across them would suit none.
        """
        due = self.adaptations % BEND_PERIOD == 0
        return self._replace(bending=bent | (costly & due & (self.alert == 0)))
