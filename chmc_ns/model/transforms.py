"""Maps from the real line to a support, where NumPyro's own would suit the chains badly."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import ParameterFreeTransform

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
