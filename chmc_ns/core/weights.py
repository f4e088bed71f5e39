"""Working with weighted samples."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp


def normalise(log_weights: Array) -> Array:
    return log_weights - logsumexp(log_weights)


def effective_size(log_weights: Array) -> Array:
    """Kish's (sum w)^2 / sum w^2, along the last axis."""
    return jnp.exp(2 * logsumexp(log_weights, -1) - logsumexp(2 * log_weights, -1))


def systematic(weights: Array, size: int, offset: Array | float = 0.5) -> Array:
    """Shape (size,): the rows at the quantiles (j + offset) / size of the weights. None has weight zero."""
    cumulative = jnp.cumsum(weights)
    first_draw = jnp.ceil((cumulative - weights) / cumulative[-1] * size - offset).astype(int)
    # Each row marks its first draw, and holds until the next mark.
    owner = jnp.where(weights > 0, jnp.arange(len(weights)), 0)
    marks = jnp.zeros(size, int).at[jnp.maximum(first_draw, 0)].max(owner, mode="drop")
    return lax.cummax(marks)
