"""Maps from the real line to a support, where NumPyro's own would suit the chains badly."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import ParameterFreeTransform, SigmoidTransform, Transform

REACH = 12.0  # the ramp is straight for |z| up to nearly this


class Ramp(ParameterFreeTransform):
    """Onto (0, 1): straight but for the last few percent at each end, which close in exponentially.

    A sigmoid would bend every straight ridge that crosses a uniform prior.
    """

    codomain = constraints.unit_interval

    def __call__(self, z: Any) -> Array:
        limits = jnp.finfo(z.dtype)
        value = jnp.log1p(math.expm1(2 * REACH) * jax.nn.sigmoid(z - REACH)) / (2 * REACH)
        return jnp.clip(value, limits.tiny, 1 - limits.eps)

    def _inverse(self, value: Any) -> Array:
        eps = jnp.finfo(value.dtype).eps
        value = jnp.clip(value, eps, 1 - eps)  # a draw can round onto a bound
        return jnp.log(jnp.expm1(2 * REACH * value) / -jnp.expm1(2 * REACH * (value - 1))) - REACH

    def log_abs_det_jacobian(self, z: Any, value: Any, intermediates: Any = None) -> Array:
        return -jax.nn.softplus(z - REACH) - jax.nn.softplus(-z - REACH) - math.log(2 * REACH / -math.expm1(-2 * REACH))


class Sinh(ParameterFreeTransform):
    """Makes a power-law tail exponential. No one step size suits both such a tail and its core."""

    def __call__(self, z: Any) -> Array:
        return jnp.sinh(z)

    def _inverse(self, value: Any) -> Array:
        return jnp.arcsinh(value)

    def log_abs_det_jacobian(self, z: Any, value: Any, intermediates: Any = None) -> Array:
        return jnp.logaddexp(z, -z) - math.log(2)


class Between(Transform):
    """Onto (low, high), where any entry of either may be infinite, and may not be known until the program runs.

    Each entry is mapped as `biject_to` maps a line, a half-line or an interval.
    """

    def __init__(self, low: Any, high: Any) -> None:
        self.low, self.high = low, high

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return (self.low, self.high), (("low", "high"), {})

    def _pieces(self) -> tuple[Array, Array, Array, Array]:
        """Which entries have two ends, which have one, and a finite origin and signed scale for each."""
        below, above = jnp.isfinite(self.low), jnp.isfinite(self.high)
        low, high = jnp.where(below, self.low, 0.0), jnp.where(above, self.high, 0.0)
        scale = jnp.where(above, jnp.where(below, high - low, -1.0), 1.0)
        return below & above, below ^ above, jnp.where(below, low, high), scale

    def __call__(self, z: Any) -> Array:
        two, one, origin, scale = self._pieces()
        grown = jnp.exp(jnp.where(one, z, 0.0))
        return origin + scale * jnp.where(two, SigmoidTransform()(z), jnp.where(one, grown, z))

    def _inverse(self, value: Any) -> Array:
        two, one, origin, scale = self._pieces()
        x = (value - origin) / scale
        # A draw can round to just beyond a bound.
        inside = jnp.clip(x, 0.0, jnp.where(two, 1.0, jnp.inf))
        return jnp.where(two | one, jnp.log(inside) - jnp.log1p(-jnp.where(two, inside, 0.0)), x)

    def log_abs_det_jacobian(self, z: Any, value: Any, intermediates: Any = None) -> Array:
        two, one, _, scale = self._pieces()
        squeezed = SigmoidTransform().log_abs_det_jacobian(z, value) + jnp.log(jnp.abs(scale))
        return jnp.where(two, squeezed, jnp.where(one, z, 0.0))
