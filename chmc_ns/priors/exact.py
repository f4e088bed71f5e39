"""Draw and evaluate the families that can have much of their mass within rounding error of a bound.

A gamma of small concentration is one: many of its draws round to zero. The coordinates are those of NumPyro's
`biject_to`. But the draws are made in those coordinates and the density is computed from them, so no mass is lost or
gained where the value rounds. `sites.py` looks each distribution up in `FAMILIES` before it takes the general route.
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

from chmc_ns.core.target import stick_offsets
from chmc_ns.priors.transforms import strictly_between

Shape = tuple[int, ...]


class Family(NamedTuple):
    """How to draw and decode one family. Each function takes the distribution as its first argument."""

    draw: Callable[[Any, Array, Shape], Array]  # from a key and the shape of the value: coordinates
    decode: Callable[[Any, Array], tuple[Array, Array]]  # from coordinates: the value, and terms of their log density


def _log_gammas(key: Array, concentration: Any, shape: Shape) -> Array:
    return jax.random.loggamma(key, jnp.asarray(concentration, float), shape)


def _draw_gamma(law: Any, key: Array, shape: Shape) -> Array:
    return _log_gammas(key, law.concentration, shape) - jnp.log(law.rate)


def _decode_gamma(law: Any, z: Array) -> tuple[Array, Array]:
    """Give the value e^z, and the log density of z: a log(b e^z) - b e^z - log Γ(a), for concentration a and rate b."""
    value = jnp.exp(z)
    return value, law.concentration * (z + jnp.log(law.rate)) - law.rate * value - gammaln(law.concentration)


def _draw_weibull(law: Any, key: Array, shape: Shape) -> Array:
    """Draw z = log(value), which is a reflected Gumbel variable."""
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
    # This is the logarithm of (value - low) / (high - value), for value = low * exp(u * span).
    return (u - 1) * span + jnp.log(jnp.expm1(-u * span) / jnp.expm1((u - 1) * span))


def _decode_log_uniform(law: Any, z: Array) -> tuple[Array, Array]:
    """Give the value low + (high - low) sigmoid(z), and the log density of z."""
    width = law.high - law.low
    log_rise = jnp.log(width) + log_sigmoid(z)
    rise = jnp.where(z > np.log(jnp.finfo(z.dtype).tiny) + 1, width * sigmoid(z), jnp.exp(log_rise))
    span, value = jnp.log(law.high) - jnp.log(law.low), law.low + rise
    return value, log_rise + log_sigmoid(-z) - jnp.log(value) - jnp.log(span)


def _draw_beta(law: Any, key: Array, shape: Shape) -> Array:
    """Draw z = logit(value), as the log ratio of two gamma variables."""
    both = jnp.stack(jnp.broadcast_arrays(law.concentration1, law.concentration0), -1)
    logs = _log_gammas(key, both, (*shape, 2))
    return logs[..., 0] - logs[..., 1]


def _decode_beta(law: Any, z: Array) -> tuple[Array, Array]:
    a, b = law.concentration1, law.concentration0
    return sigmoid(z), a * log_sigmoid(z) + b * log_sigmoid(-z) - (gammaln(a) + gammaln(b) - gammaln(a + b))


def _draw_dirichlet(law: Any, key: Array, shape: Shape) -> Array:
    """Draw the stick-breaking logits: each is the log ratio of one gamma variable to the sum of the later ones."""
    logs = _log_gammas(key, law.concentration, shape)
    rest = jax.lax.cumlogsumexp(logs, logs.ndim - 1, reverse=True)
    return logs[..., :-1] - rest[..., 1:] + stick_offsets(shape[-1] - 1)


def _decode_dirichlet(law: Any, z: Array) -> tuple[Array, Array]:
    """Give the shares and the log density of z. Each break of the stick is an independent beta variable."""
    logits, one = z - stick_offsets(z.shape[-1]), jnp.ones((*z.shape[:-1], 1))
    # The rest of the stick is a product, since a subtraction would lose it to rounding after a large share.
    left = jnp.concatenate([one, jnp.cumprod(sigmoid(-logits), -1)], -1)
    a = jnp.broadcast_to(jnp.asarray(law.concentration, float), left.shape)
    rest = jax.lax.cumsum(a, a.ndim - 1, reverse=True)
    breaks = a[..., :-1] * log_sigmoid(logits) + rest[..., 1:] * log_sigmoid(-logits)
    shares = strictly_between(left * jnp.concatenate([sigmoid(logits), one], -1), 0.0, 1.0)
    return shares, breaks.sum(-1) - (gammaln(a).sum(-1) - gammaln(rest[..., 0]))


GAMMA, BETA = Family(_draw_gamma, _decode_gamma), Family(_draw_beta, _decode_beta)
# These are looked up by exact type, since a subclass may have another density.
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
