"""When to look for modes and bends. Each costs about as much as a short move, so it is skipped while all is calm."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Up to this dimension a search is cheap. Above it, some tail among the many axes always looks like a rare mode.
LOW_DIM = 16
# Adaptations between routine searches, in low dimensions and in high. A round has two.
LOW_DIM_PERIOD, HIGH_DIM_PERIOD = 2, 8
ALERT = 8  # adaptations for which every move searches once modes were seen, as a rare one can escape a search
CONVINCING = 16  # points seen beyond a valley, over recent searches: a tail can pass for a mode, but not for long
PATIENCE = 6  # costly adaptations in a row before each look for a bend: modes that are about to part are costly too


class Watch(NamedTuple):
    rest: Array  # () adaptations left until the next routine search for modes
    alert: Array  # () adaptations left in which every move searches for modes
    seen_apart: Array  # () points outside the largest mode, summed over searches, and halved by each that finds none
    costly: Array  # () adaptations in a row with costly moves and no modes to explain them
    bent: Array  # () whether the last move found a bend

    @property
    def wants_modes(self) -> Array:
        return (self.rest == 0) | (self.alert > 0) | (self.costly > 0)

    @property
    def wants_bends(self) -> Array:
        return self.bent | (self.costly > 0) & (self.costly % PATIENCE == 0)

    @property
    def sure_of_modes(self) -> Array:
        return self.seen_apart >= CONVINCING

    def after_fit(self, apart: Array, bent: Array, dim: int) -> "Watch":
        rest = jnp.where(self.wants_modes, LOW_DIM_PERIOD if dim <= LOW_DIM else HIGH_DIM_PERIOD, self.rest)
        seen_apart = jnp.where(apart > 0, self.seen_apart + apart, self.seen_apart // 2)
        return self._replace(rest=rest, alert=jnp.where(apart > 0, ALERT, self.alert), seen_apart=seen_apart, bent=bent)

    def after_adaptation(self, costly: Array) -> "Watch":
        return self._replace(
            rest=jnp.maximum(self.rest - 1, 0),
            alert=jnp.maximum(self.alert - 1, 0),
            costly=jnp.where(costly & ~self.sure_of_modes, self.costly + 1, 0),
        )
