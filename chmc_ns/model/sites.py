"""One NumPyro distribution in the sampler's coordinates.

A continuous value is unconstrained by `biject_to`. An angle stays as it is, modulo its period.
An integer k is spread over the cell [k, k + 1).
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform, ComposeTransform

from chmc_ns.model.priors import Periodic
from chmc_ns.model.transforms import Ramp, Sinh

TURN = 2 * np.pi


def innermost(distribution: dist.Distribution) -> dist.Distribution:
    """The distribution under any `expand`, `to_event` and `mask`."""
    while isinstance(distribution, dist.Independent | dist.ExpandedDistribution | dist.MaskedDistribution):
        distribution = distribution.base_dist
    return distribution


def is_periodic(distribution: dist.Distribution) -> bool:
    inner = innermost(distribution)
    return isinstance(inner, Periodic) or isinstance(inner.support, type(constraints.circular))


def is_discrete(distribution: dist.Distribution) -> bool:
    return bool(distribution.support.is_discrete)


def check(name: str, distribution: dist.Distribution) -> None:
    """Refuse a distribution that cannot serve as a prior."""
    inner = innermost(distribution)
    kind = type(inner).__name__
    if isinstance(inner, dist.ImproperUniform | dist.Unit):
        raise ValueError(
            f"The prior of {name} is improper, so there is no evidence. "
            "Use a proper one, such as a wide Normal or Uniform."
        )
    if isinstance(distribution, dist.MaskedDistribution):
        raise ValueError(f"The prior of {name} is masked, which makes it improper. Remove the mask.")
    if isinstance(inner, dist.Delta):
        raise ValueError(f"The prior of {name} is a Delta. Pass a fixed value through args instead.")
    if is_discrete(distribution):
        if inner.event_shape:
            raise ValueError(f"The prior of {name} is a {kind}. Write it with scalar discrete priors.")
    else:
        try:
            dist.biject_to(distribution.support)
        except NotImplementedError:
            raise ValueError(
                f"The prior of {name} is a {kind}, whose support has no unconstrained coordinates. "
                "Write it in other parameters, or as a chmc_ns.Prior."
            ) from None


def spread(key: Array, value: Array) -> Array:
    """An integer, moved to a uniform point of its cell."""
    return value + jax.random.uniform(key, jnp.shape(value))


def draw(key: Array, distribution: dist.Distribution) -> Array:
    """The coordinates of one draw."""
    if is_discrete(distribution):
        value_key, cell_key = jax.random.split(key)
        return spread(cell_key, distribution.sample(value_key))
    value = jnp.asarray(distribution.sample(key), float)
    if is_periodic(distribution):
        low, width = _circle(distribution)
        return (value - low) / width * TURN
    if innermost(distribution).support is constraints.real:
        return _transform(distribution).inv(value)
    # A draw that rounds onto the edge of its support maps to infinity.
    edge = -np.log(jnp.finfo(value.dtype).tiny)
    return jnp.nan_to_num(_transform(distribution).inv(value), nan=np.nan, posinf=edge, neginf=-edge)


def decode(distribution: dist.Distribution, z: Array) -> tuple[Array, Array]:
    """The value at coordinates z, and the log density of z."""
    if is_discrete(distribution):
        support = innermost(distribution).support
        high = 1 if support is constraints.boolean else getattr(support, "upper_bound", None)
        cell = jnp.floor(z).astype(int)
        value = jnp.clip(cell, getattr(support, "lower_bound", 0), high).astype(int)
        return value, jnp.where(jnp.all(value == cell), distribution.log_prob(value).sum(), -jnp.inf)
    if is_periodic(distribution):
        low, width = _circle(distribution)
        value = low + width * (z / TURN % 1)
        return value, distribution.log_prob(value).sum() + jnp.log(width / TURN + 0 * z).sum()
    transform = _transform(distribution)
    value = transform(z)
    if type(innermost(distribution)) is dist.Uniform:
        # The same density, but cheaper, and exact where the value rounds onto a bound.
        return value, Ramp().log_abs_det_jacobian(z, None).sum()
    return value, distribution.log_prob(value).sum() + transform.log_abs_det_jacobian(z, value).sum()


def own_density(distribution: dist.Distribution, z: Array) -> Array:
    """The log density of the value at z."""
    return distribution.log_prob(decode(distribution, z)[0]).sum()


def _transform(distribution: dist.Distribution) -> Any:
    inner = innermost(distribution)
    if type(inner) is dist.Uniform:
        return ComposeTransform([Ramp(), AffineTransform(inner.low, inner.high - inner.low)])
    if type(inner) in (dist.Cauchy, dist.StudentT):
        return ComposeTransform([Sinh(), AffineTransform(inner.loc, inner.scale)])
    return dist.biject_to(distribution.support)


def _circle(distribution: dist.Distribution) -> tuple[Array, Array]:
    support = innermost(distribution).support
    return support.lower_bound, support.upper_bound - support.lower_bound
