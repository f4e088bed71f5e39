"""A mixture that follows any thin or curved region: a small Gaussian on each point, shaped like its neighbours."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core.weights import systematic
from chmc_ns.geometry.cloud import JITTER, cholesky_solve

MOST_PATCHES = 128
NEIGHBOURS_PER_DIM = 3  # times dim + 2: fewer give a noisy shape, and more span too much of a curve


class Patches(NamedTuple):
    """Each field has a leading axis of patches. All have the same weight."""

    row: Array  # of the point that each is on
    centre: Array  # (dim,)
    factor: Array  # (dim, dim)
    inverse: Array  # (dim, dim)
    log_det: Array

    def draw(self, uniform: Array, normal: Array) -> Array:
        index = jnp.minimum((uniform * len(self.row)).astype(int), len(self.row) - 1)
        return self.centre[index] + self.factor[index] @ normal

    def log_density(self, point: Array, own_row: Array | int = -1) -> Array:
        """Without any patch that lies on `own_row`."""
        white = jnp.einsum("pij,pj->pi", self.inverse, point - self.centre)
        each = -(jnp.sum(white**2, axis=1) + len(point) * math.log(2 * math.pi)) / 2 - self.log_det
        return jax.nn.logsumexp(each, where=(self.row != own_row) & jnp.isfinite(each)) - math.log(len(self.row))


def fit_patches(points: Array, centres: Array, usable: Array) -> Patches:
    """To roughly whitened points of shape (points, dim). The masks mark where patches may lie, and the neighbours."""
    size, dim = points.shape
    rows, identity = systematic(centres.astype(float), min(MOST_PATCHES, size)), jnp.eye(dim)

    def patch(row: Array) -> Patches:
        distances = jnp.where(usable, jnp.sum((points - points[row]) ** 2, axis=1), np.inf)
        near = points[lax.top_k(-distances, min(NEIGHBOURS_PER_DIM * (dim + 2), size))[1]]
        offsets = near - near.mean(0)
        covariance = offsets.T @ offsets / len(near)
        jitter = JITTER * jnp.finfo(points.dtype).eps * jnp.trace(covariance)
        factor, inverse = cholesky_solve(covariance + jitter * identity, identity)
        return Patches(row, points[row], factor, inverse, jnp.log(jnp.diagonal(factor)).sum())

    return jax.vmap(patch)(rows)
