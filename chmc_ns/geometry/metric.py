"""The shape of each mode: a centre and a factor L of its covariance, which is the inverse mass matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

# Above this dimension it pays to skip the matrix products when every factor is diagonal.
DIAGONAL_SHORTCUT = 64
# LAPACK's threads spin long after each call, and starve XLA's. It pays only above this dimension.
LAPACK_FROM = 128


class Metric(NamedTuple):
    """In mode k, position = centre[k] + factor[k] @ whitened. Only the first `num_modes` rows are used."""

    num_modes: Array  # ()
    centre: Array  # (modes, dim)
    scale: Array  # (modes, dim) standard deviations
    factor: Array  # (modes, dim, dim) lower triangular
    inverse: Array  # (modes, dim, dim)
    log_det: Array  # (modes,) of the factor
    dense: Array  # (modes,) false where the factor is diagonal
    resolution: Array  # (modes,) the narrowest width, in spacings of floats

    def push(self, mode: Array, whitened: Array) -> Array:
        """L v: from a momentum to a velocity."""
        return self._product("ij,j->i", self.factor, mode, whitened, self.scale[mode] * whitened)

    def pull(self, mode: Array, gradient: Array) -> Array:
        """L^T g: from a gradient to a force on the whitened momentum."""
        return self._product("ji,j->i", self.factor, mode, gradient, self.scale[mode] * gradient)

    def whiten(self, mode: Array, position: Array) -> Array:
        offset = position - self.centre[mode]
        return self._product("ij,j->i", self.inverse, mode, offset, offset / self.scale[mode])

    def nearest(self, position: Array) -> Array:
        """The mode whose Gaussian is densest at this position."""

        def compare(k: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            distance = jnp.sum((self.inverse[k] @ (position - self.centre[k])) ** 2) / 2 + self.log_det[k]
            return jnp.where(distance < best[1], k, best[0]), jnp.fmin(distance, best[1])

        rivals = jnp.where(self.num_modes > 1, self.num_modes, 0)
        return lax.fori_loop(0, rivals, compare, (jnp.zeros_like(rivals), jnp.full_like(position[0], np.inf)))[0]

    def _product(self, indices: str, matrices: Array, mode: Array, vector: Array, diagonal: Array) -> Array:
        # Under vmap this is one matrix product per mode, with no matrix gathered per chain.
        def dense() -> Array:
            def other_mode(k: Array, product: Array) -> Array:
                return jnp.where(mode == k, jnp.einsum(indices, matrices[k], vector), product)

            return lax.fori_loop(1, self.num_modes, other_mode, jnp.einsum(indices, matrices[0], vector))

        if len(vector) <= DIAGONAL_SHORTCUT:
            return dense()
        return lax.cond(self.dense.any(), dense, lambda: diagonal)


def fit_metric(points: Array, labels: Array, num_modes: Array, max_modes: int) -> Metric:
    """Fit a mode to the points, of shape (points, dim), of each label below `num_modes`. The largest comes first."""

    order = jnp.argsort(-jnp.sum(labels[:, None] == np.arange(max_modes), axis=0))

    def fit(k: Array, rows: tuple[Array, ...]) -> tuple[Array, ...]:
        row = _fit_mode(points, labels == order[k], jnp.where(k > 0, rows[1][0], 0))
        return tuple(table.at[k].set(entry) for table, entry in zip(rows, row, strict=True))

    shapes = jax.eval_shape(_fit_mode, points, labels == 0, points[0])
    empty = tuple(jnp.zeros((max_modes, *row.shape), row.dtype) for row in shapes)
    return Metric(num_modes, *lax.fori_loop(0, num_modes, fit, empty))


def standardise(points: Array, member: Array) -> tuple[Array, Array, Array]:
    """The members with zero mean and unit variance (other rows are zero), their mean and their scale."""
    weight = (member / jnp.maximum(member.sum(), 1)).astype(points.dtype)
    # Offsets from one member keep their digits when the region is tiny.
    origin = points[jnp.argmax(member)]
    offset = jnp.where(member[:, None], points - origin, 0)
    mean = weight @ offset
    offset = jnp.where(member[:, None], offset - mean, 0)
    scale = jnp.sqrt(weight @ offset**2)
    scale = jnp.where(scale > 0, scale, 1)
    return offset / scale, origin + mean, scale


def correlation_factor(standard: Array, count: Array) -> tuple[Array, Array]:
    """The Cholesky factor of the correlation matrix of standardised points, and its inverse.

    A covariance squares the aspect ratio, so rounding hides a thin ridge. When one shows,
    the points are whitened and the factorisation is repeated.
    """
    dim = standard.shape[1]
    identity = jnp.eye(dim, dtype=standard.dtype)
    jitter = 8 * dim * jnp.finfo(standard.dtype).eps

    def again(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        factor, inverse, white, passes, _ = carry
        root, inverse = _cholesky(white.T @ white / count + jitter * identity, inverse)
        blurred = jnp.min(jnp.diag(root)) ** 2 < 30 * jitter
        white = lax.cond(blurred, lambda: standard @ inverse.T, lambda: white)
        return factor @ root, inverse, white, passes + 1, blurred & (count > dim)

    start: tuple[Array, ...] = identity, identity, standard, jnp.asarray(0), jnp.asarray(True)
    factor, inverse, *_ = lax.while_loop(lambda carry: carry[4] & (carry[3] < 3), again, start)
    return factor, inverse


def _cholesky(matrix: Array, right: Array) -> tuple[Array, Array]:
    """The lower factor L of the matrix, and L^-1 right."""
    dim = len(matrix)
    if dim > LAPACK_FROM:
        root = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return root, solve_triangular(root, right, lower=True)

    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        row = jnp.where(np.arange(2 * dim) >= j, rest[j] / jnp.sqrt(rest[j, j]), 0)
        return rest - jnp.outer(row[:dim], row), row

    rows = lax.scan(eliminate, jnp.hstack([matrix, right]), jnp.arange(dim))[1]
    return rows[:, :dim].T, rows[:, dim:]


def _fit_mode(points: Array, member: Array, largest: Array) -> tuple[Array, ...]:
    """`largest` holds the scales of the largest mode, or zeros if this is it."""
    standard, centre, scale = standardise(points, member)
    size, dim = points.shape
    count = jnp.maximum(member.sum(), 1).astype(points.dtype)
    factor = inverse = jnp.eye(dim, dtype=points.dtype)
    dense = jnp.asarray(False)
    widths = scale / (jnp.finfo(scale.dtype).eps * (jnp.abs(centre) + scale))
    if size > dim + 2:
        root, root_inverse = correlation_factor(standard, count)
        # Ignoring correlations costs the mean of 1/eigenvalue (narrow directions) and the variance of the
        # eigenvalues (long ones). Estimating them costs noise. Take the cheaper: shrinking is worse than both.
        spare = jnp.maximum(count - dim - 2, 0)
        narrow = jnp.sum(root_inverse**2) / dim * spare / count - 1
        long = jnp.sum((root.T @ root) ** 2) / dim - 1 - (dim - 1) / count
        widths = jnp.where(spare > 0, widths * jnp.diag(root), widths)
        # A width at the level of rounding may only mean that the points are copies of a few.
        dense = (spare > 0) & ((narrow + long) * spare > 2 * dim) & (widths.min() > 2)
        factor, inverse = jnp.where(dense, root, factor), jnp.where(dense, root_inverse, inverse)
    # A handful of points tell the size of a mode but not its proportions, so borrow those in part.
    ratio = jnp.log(scale / largest)
    borrowed = largest * jnp.exp(ratio.mean() + (ratio - ratio.mean()) * count**2 / (count**2 + 100))
    scale = jnp.where(dense | (largest == 0), scale, borrowed)
    factor = scale[:, None] * factor
    return centre, scale, factor, inverse / scale, jnp.log(jnp.diag(factor)).sum(), dense, widths.min()
