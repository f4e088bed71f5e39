"""The one record of a Gaussian, and its fit to a cloud of points."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.density.cloud import Cloud

COPIES_WIDTH = 2  # derived, in spacings of floats: so narrow a cloud may only be copies of a few points


class Gaussian(NamedTuple):
    """x = centre + factor @ N(0, I). In a table of them, each field has a leading axis."""

    centre: Array  # (dim,)
    factor: Array  # (dim, dim)
    inverse: Array  # (dim, dim) of the factor
    log_det: Array  # () of the factor

    def place(self, white: Array) -> Array:
        return self.centre + white @ self.factor.T

    def whiten(self, points: Array) -> tuple[Array, Array]:
        """For points of shape (..., dim): where they lie in N(0, I), and their squared distances."""
        white = (points - self.centre) @ self.inverse.T
        return white, xp.einsum("...d,...d->...", white, white)

    def log_density(self, squared: Array) -> Array:
        """At these squared distances."""
        return -(squared + len(self.centre) * math.log(2 * math.pi)) / 2 - self.log_det

    def reshaped(self, inner: "Gaussian") -> "Gaussian":
        """What is `inner` in this one's whitened coordinates. A thin shape keeps its digits when refitted that way."""
        factor, inverse = self.factor @ inner.factor, inner.inverse @ self.inverse
        return Gaussian(self.place(inner.centre), factor, inverse, self.log_det + inner.log_det)


def from_correlations(centre: Array, scale: Array, root: Array, root_inverse: Array, dense: Array | bool) -> Gaussian:
    """`root` is the Cholesky factor of the correlation matrix. Unless `dense`, it is ignored."""
    identity = xp.eye(len(centre), dtype=scale.dtype)
    factor = scale[:, None] * xp.where(dense, root, identity)
    return Gaussian(centre, factor, xp.where(dense, root_inverse, identity) / scale, xp.log(xp.diagonal(factor)).sum())


def gaussian_of(cloud: Cloud) -> Gaussian:
    if cloud.root is None or cloud.root_inverse is None:
        return Gaussian(cloud.centre, xp.diag(cloud.scale), xp.diag(1 / cloud.scale), xp.log(cloud.scale).sum())
    dense = correlations_pay(cloud.root, cloud.root_inverse, cloud.num_points) & (resolution(cloud) > COPIES_WIDTH)
    return from_correlations(cloud.centre, cloud.scale, cloud.root, cloud.root_inverse, dense)


def resolution(cloud: Cloud) -> Array:
    """The narrowest width of the cloud, in spacings of floats."""
    widths = cloud.scale / (np.finfo(cloud.scale.dtype).eps * (xp.abs(cloud.centre) + cloud.scale))
    if cloud.root is None:
        return widths.min()
    return xp.min(xp.where(cloud.num_points > len(widths) + 2, widths * xp.diagonal(cloud.root), widths))


def correlations_pay(root: Array, root_inverse: Array, count: Array) -> Array:
    """To ignore correlations costs narrow and long directions, and to estimate them costs noise.

    Take the cheaper: shrinking is worse than both, since it blurs a ridge.
    """
    dim = len(root)
    spare = xp.maximum(count - dim - 2, 0)
    # The mean of 1 / eigenvalue and the variance of the eigenvalues, each less what noise alone would give.
    narrow = xp.sum(root_inverse**2) / dim * spare / count - 1
    long = xp.sum((root.T @ root) ** 2) / dim - 1 - (dim - 1) / count
    return (spare > 0) & ((narrow + long) * spare > 2 * dim)
