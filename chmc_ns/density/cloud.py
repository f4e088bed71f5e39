"""The mean, scales and correlations of some of a set of points."""

from typing import NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core import xp

# Measured: LAPACK's threads spin long after each call, and starve XLA's. It pays only above this dimension.
LAPACK_FROM = 128
# The rest are derived from the rounding of floats.
JITTER = 8  # roundings per dimension that are added to a correlation matrix, so that it always has a factor
HIDDEN = 30  # a variance below this many jitters may hide a thinner ridge
MAX_PASSES = 3  # each resolves about half of the digits of a float


class Cloud(NamedTuple):
    """standard = (point - centre) / scale = root @ white. Rows that are not members are zero."""

    member: Array  # (points,)
    num_points: Array  # () of members, and at least 1
    centre: Array  # (dim,)
    scale: Array  # (dim,)
    standard: Array  # (points, dim)
    root: Array | None  # (dim, dim) the Cholesky factor of the correlations; None if the points are too few
    root_inverse: Array | None  # (dim, dim)
    white: Array  # (points, dim)

    def own_directions(self) -> tuple[Array, Array]:
        """Column i is the whitened direction in which coordinate i alone changes; and its precision given the rest."""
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
    """The Cholesky factor of the correlation matrix of standardised points, its inverse, and the points whitened.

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
    """The lower factor L of the matrix, and L^-1 right."""
    dim = len(matrix)
    if dim > LAPACK_FROM or xp.on_host():
        return xp.cholesky_solve(matrix, right)
    rows = np.arange(dim)[:, None]

    def eliminate(j: Array, table: Array) -> Array:
        """Gaussian elimination turns [matrix, right] into [L^T, L^-1 right]."""
        own = xp.row(table, j)
        pivot = xp.where(np.arange(2 * dim) >= j, own / xp.sqrt(xp.row(own, j)), 0)
        return xp.where(rows == j, pivot, table - xp.outer(pivot[:dim], pivot))

    table = xp.fori_loop(0, dim, eliminate, xp.hstack([matrix, right]))
    return table[:, :dim].T, table[:, dim:]
