"""A law for the whitened distance from the centre of a region.

The log distance has two exponential tails that meet at an edge. That holds a ball with a blurred rim, a box and a bell.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# All are measured.
EDGES = 64  # points that are tried as the edge
OUTER_WIDENING = 1.25  # a tail that is too light traps chains, and one that is too heavy only wastes draws
MOST_LEVERAGE = 0.5  # beyond this a point is most of its own fit, and tells little of where it would lie without


class Radii(NamedTuple):
    edge: Array  # () a log distance
    inner: Array  # () the scale of the tail within it
    outer: Array  # () and beyond it

    def log_radius(self, uniform: Array) -> Array:
        within = self.inner / (self.inner + self.outer)
        inward, outward = self.inner * jnp.log(uniform / within), -self.outer * jnp.log((1 - uniform) / (1 - within))
        return self.edge + jnp.where(uniform < within, inward, outward)

    def log_density(self, white: Array) -> Array:
        """Of one whitened point."""
        log_radius = jnp.log(white @ white) / 2
        beyond = log_radius - self.edge
        dim, tails = len(white), jnp.minimum(beyond / self.inner, -beyond / self.outer)
        log_sphere = math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2) + dim * log_radius
        return tails - jnp.log(self.inner + self.outer) - log_sphere


def left_out(white: Array, count: Array) -> Array:
    """Where each whitened point would lie if the shape had been fitted without it, as it was without any new point."""
    leverage = (2 + jnp.sum(white**2, axis=1, keepdims=True)) / count
    return white / jnp.sqrt(1 - jnp.minimum(leverage, MOST_LEVERAGE))


def fit_radii(white: Array, member: Array) -> Radii:
    """By maximum likelihood, to the members among whitened points of shape (points, dim)."""
    (size, dim), log_radius = white.shape, jnp.log(jnp.sum(white**2, axis=1)) / 2
    member &= jnp.isfinite(log_radius)
    count, tried = jnp.maximum(member.sum(), 1), np.linspace(0, size - 1, min(size, EDGES)).astype(int)
    edges = log_radius[jnp.argsort(~member)[tried % count]]
    beyond = jnp.where(member, log_radius - edges[:, None], 0)
    root_in, root_out = (jnp.sqrt(jnp.maximum(side, 0).sum(1) / count) for side in (-beyond, beyond))
    best = jnp.argmin(root_in + root_out)
    total = root_in[best] + root_out[best]
    # With an inner scale below that of a ball, the density would vanish at the centre.
    inner = jnp.maximum(root_in[best] * total, 1 / dim)
    return Radii(edges[best], inner, jnp.maximum(OUTER_WIDENING * root_out[best] * total, 1 / (dim * count)))
