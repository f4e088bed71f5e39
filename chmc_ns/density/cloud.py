"""Find the mean, scales and correlations of a cloud: the members of a set of points that a mask picks out.

A mask keeps shapes fixed under a trace. The kernel's metric and most fits of this folder start from a `Cloud`, which
takes care that a tiny region or a thin ridge survives rounding.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core import devices, xp

# LAPACK's threads spin long after each call, and starve XLA's. By measurement, it pays only above this dimension.
LAPACK_FROM = 128
# The rest are derived from the rounding of floats.
JITTER = 8  # so many roundings per dimension go on a correlation matrix's diagonal, so that it always has a factor
HIDDEN = 30  # a variance below this many jitters may hide a thinner ridge
MAX_PASSES = 3  # factorisations, at most, each of which resolves about half of the digits of a float


class Cloud(NamedTuple):
    """The moments of a cloud, and its points in standardised and in whitened coordinates.

    For each point, standard = (point - centre) / scale = root @ white. Rows that are not members are zero.
    """

    member: Array  # (points,)
    num_points: Array  # () of members, and at least 1
    centre: Array  # (dim,)
    scale: Array  # (dim,)
    standard: Array  # (points, dim)
    root: Array | None  # (dim, dim) the Cholesky factor of the correlations; None if the points are too few
    root_inverse: Array | None  # (dim, dim)
    white: Array  # (points, dim)

    def own_directions(self) -> tuple[Array, Array]:
        """Give the whitened direction of each coordinate's residual from a linear fit on the rest, and its precision.

        The directions are unit columns, of shape (dim, dim). The precisions have shape (dim,), in standard units.
        """
        assert self.root_inverse is not None
        precision = xp.sum(self.root_inverse**2, axis=0)
        return self.root_inverse / xp.sqrt(precision), precision


class _Pass(NamedTuple):
    root: Array
    root_inverse: Array
    white: Array
    number: Array
    again: Array


def fit_cloud(points: Array, member: Array, dense: bool = True) -> Cloud:
    """Fit the points that `member` marks. Correlations are found only if `dense`, and with more than dim + 2 rows."""
    size, dim = points.shape
    ones = member.astype(points.dtype)
    count = xp.maximum(ones @ ones, 1)
    # Offsets from one member keep their digits when the region is tiny.
    origin = xp.row(points, xp.argmax(member))
    offset = xp.where(member[:, None], points - origin, 0)
    mean = ones @ offset / count
    offset = xp.where(member[:, None], offset - mean, 0)
    scale = xp.sqrt(ones @ offset**2 / count)
    scale = xp.where(scale > 0, scale, 1)
    standard = offset / scale
    whitened = whiten(standard, count) if dense and size > dim + 2 else (None, None, standard)
    return Cloud(member, count, origin + mean, scale, standard, *whitened)


def whiten(standard: Array, count: Array) -> tuple[Array, Array, Array]:
    """Give the Cholesky factor of the correlations of `count` standardised points, its inverse, and the points
    whitened.

    A covariance squares the aspect ratio, so rounding hides a thin ridge. When one shows, the whitened points
    are factored again.
    """
    dim = standard.shape[1]
    identity = xp.eye(dim, dtype=standard.dtype)
    jitter = JITTER * dim * np.finfo(standard.dtype).eps

    def factor(last: _Pass) -> _Pass:
        root, inverse = cholesky_solve(last.white.T @ last.white / count + jitter * identity, last.root_inverse)
        thin = xp.min(xp.diagonal(root)) ** 2 < HIDDEN * jitter
        again = thin & (count > dim) & (last.number < MAX_PASSES)
        return _Pass(last.root @ root, inverse, standard @ inverse.T, last.number + 1, again)

    first = _Pass(identity, identity, standard, xp.asarray(1), xp.asarray(True))
    done = xp.while_loop(lambda last: last.again, factor, first)
    return done.root, done.root_inverse, done.white


def cholesky_solve(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Give the lower Cholesky factor L of the matrix, and L^-1 right. Both arguments have shape (dim, dim).

    Compiled code on a CPU avoids LAPACK up to LAPACK_FROM dimensions.
    """
    dim = len(matrix)
    if dim > LAPACK_FROM or xp.on_host() or not devices.is_serial():
        return xp.cholesky_solve(matrix, right)
    rows = np.arange(dim)[:, None]

    def eliminate(j: Array, table: Array) -> Array:
        """Do one step of the Gaussian elimination that turns [matrix, right] into [L^T, L^-1 right]."""
        own = xp.row(table, j)
        pivot = xp.where(np.arange(2 * dim) >= j, own / xp.sqrt(xp.row(own, j)), 0)
        return xp.where(rows == j, pivot, table - xp.outer(pivot[:dim], pivot))

    table = xp.fori_loop(0, dim, eliminate, xp.hstack([matrix, right]))
    return table[:, :dim].T, table[:, dim:]
