"""Families that can have much of their mass nearer to a bound than floats can tell from it.

Their coordinates are those of NumPyro's `biject_to`. But they are drawn in those coordinates, and
their density is computed from them, so no mass is lost or gained where the value rounds.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.nn import log_sigmoid, sigmoid
from jax.scipy.special import gammaln

from chmc_ns.priors.transforms import strictly_between

Shape = tuple[int, ...]


class Family(NamedTuple):
    """Each function takes a member of the family first."""

    draw: Callable[[Any, Array, Shape], Array]  # from a key and the shape of the value: coordinates
    decode: Callable[[Any, Array], tuple[Array, Array]]  # from coordinates: the value, and terms of their log density


def _log_gammas(key: Array, concentration: Any, shape: Shape) -> Array:
    return jax.random.loggamma(key, jnp.asarray(concentration, float), shape)


def _draw_gamma(law: Any, key: Array, shape: Shape) -> Array:
    return _log_gammas(key, law.concentration, shape) - jnp.log(law.rate)


def _decode_gamma(law: Any, z: Array) -> tuple[Array, Array]:
    value = jnp.exp(z)
    return value, law.concentration * (z + jnp.log(law.rate)) - law.rate * value - gammaln(law.concentration)


def _draw_weibull(law: Any, key: Array, shape: Shape) -> Array:
    return jnp.log(law.scale) - jax.random.gumbel(key, shape) / law.concentration


def _decode_weibull(law: Any, z: Array) -> tuple[Array, Array]:
    standard = law.concentration * (z - jnp.log(law.scale))
    return jnp.exp(z), jnp.log(law.concentration) + standard - jnp.exp(standard)


def _draw_log_normal(law: Any, key: Array, shape: Shape) -> Array:
    return law.loc + law.scale * jax.random.normal(key, shape)


def _decode_log_normal(law: Any, z: Array) -> tuple[Array, Array]:
    return jnp.exp(z), dist.Normal(law.loc, law.scale, validate_args=False).log_prob(z)


def _draw_log_uniform(law: Any, key: Array, shape: Shape) -> Array:
    span, u = jnp.log(law.high) - jnp.log(law.low), jax.random.uniform(key, shape, minval=jnp.finfo(float).eps)
    # The logarithm of (value - low) / (high - value).
    return (u - 1) * span + jnp.log(jnp.expm1(-u * span) / jnp.expm1((u - 1) * span))


def _decode_log_uniform(law: Any, z: Array) -> tuple[Array, Array]:
    width = law.high - law.low
    log_rise = jnp.log(width) + log_sigmoid(z)
    rise = jnp.where(z > np.log(jnp.finfo(z.dtype).tiny) + 1, width * sigmoid(z), jnp.exp(log_rise))
    span, value = jnp.log(law.high) - jnp.log(law.low), law.low + rise
    return value, log_rise + log_sigmoid(-z) - jnp.log(value) - jnp.log(span)


def _draw_beta(law: Any, key: Array, shape: Shape) -> Array:
    both = jnp.stack(jnp.broadcast_arrays(law.concentration1, law.concentration0), -1)
    logs = _log_gammas(key, both, (*shape, 2))
    return logs[..., 0] - logs[..., 1]


def _decode_beta(law: Any, z: Array) -> tuple[Array, Array]:
    a, b = law.concentration1, law.concentration0
    return sigmoid(z), a * log_sigmoid(z) + b * log_sigmoid(-z) - (gammaln(a) + gammaln(b) - gammaln(a + b))


def _offsets(size: int) -> Array:
    """By these NumPyro shifts the logits of the breaks of a stick, so that zeros give equal shares."""
    return jnp.log(jnp.arange(size, 0, -1.0))


def _draw_dirichlet(law: Any, key: Array, shape: Shape) -> Array:
    logs = _log_gammas(key, law.concentration, shape)
    rest = jax.lax.cumlogsumexp(logs, logs.ndim - 1, reverse=True)
    return logs[..., :-1] - rest[..., 1:] + _offsets(shape[-1] - 1)


def _decode_dirichlet(law: Any, z: Array) -> tuple[Array, Array]:
    """Each break of the stick has a beta distribution, independent of the others."""
    logits, one = z - _offsets(z.shape[-1]), jnp.ones((*z.shape[:-1], 1))
    # To take a share from one would lose what is left beside a large share.
    left = jnp.concatenate([one, jnp.cumprod(sigmoid(-logits), -1)], -1)
    a = jnp.broadcast_to(jnp.asarray(law.concentration, float), left.shape)
    rest = jax.lax.cumsum(a, a.ndim - 1, reverse=True)
    breaks = a[..., :-1] * log_sigmoid(logits) + rest[..., 1:] * log_sigmoid(-logits)
    shares = strictly_between(left * jnp.concatenate([sigmoid(logits), one], -1), 0.0, 1.0)
    return shares, breaks.sum(-1) - (gammaln(a).sum(-1) - gammaln(rest[..., 0]))


GAMMA, BETA = Family(_draw_gamma, _decode_gamma), Family(_draw_beta, _decode_beta)
# By exact type, since a subclass may have another density.
FAMILIES: dict[type, Family] = {
    dist.Gamma: GAMMA,
    dist.Chi2: GAMMA,
    dist.InverseGamma: Family(
        lambda law, key, shape: -_draw_gamma(law, key, shape), lambda law, z: (jnp.exp(z), _decode_gamma(law, -z)[1])
    ),
    dist.Weibull: Family(_draw_weibull, _decode_weibull),
    dist.LogNormal: Family(_draw_log_normal, _decode_log_normal),
    dist.LogUniform: Family(_draw_log_uniform, _decode_log_uniform),
    dist.Beta: BETA,
    dist.BetaProportion: BETA,
    dist.Dirichlet: Family(_draw_dirichlet, _decode_dirichlet),
}
