"""Working with weighted samples."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp


def normalise(log_weights: Array) -> Array:
    return log_weights - logsumexp(log_weights)


def effective_size(log_weights: Array) -> Array:
    """Kish's (sum w)^2 / sum w^2, along the last axis."""
    return jnp.exp(2 * logsumexp(log_weights, -1) - logsumexp(2 * log_weights, -1))


def systematic(log_weights: Array, size: int, offset: Array | float = 0.5) -> Array:
    """Shape (size,): rows at evenly spaced quantiles of the weights, in order. None has weight zero."""
    weights = jnp.exp(log_weights)
    cumulative = jnp.cumsum(weights)
    rows = jnp.searchsorted(cumulative, (np.arange(size) + offset) / size * cumulative[-1], side="right")
    rows = jnp.minimum(rows, len(weights) - 1)
    return jnp.where(weights[rows] > 0, rows, jnp.argmax(weights))  # rounding can make a sum step at a zero


def distinct(rows: Array) -> Array:
    """A mask of the first of each run of equal rows."""
    return jnp.append(True, rows[1:] != rows[:-1])
