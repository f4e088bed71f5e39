"""The shape of each mode: a centre, and a factor A whose square A A^T is its covariance and the inverse mass matrix."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.geometry.cloud import Cloud

FEW_MODES = 8  # with room for no more, a product with every factor is cheaper than a copy of one for each chain
COPIES_WIDTH = 2  # spacings of floats: so narrow a cloud may only be copies of a few points
HANDFUL = 10  # points in a mode, which tell as much of its proportions as the largest mode does

Linear = Callable[[Array], Array]


class Shape(NamedTuple):
    """position = centre + factor @ whitened. In a `Metric`, each field has a leading axis of modes."""

    num_points: Array  # () points that it was fitted to
    centre: Array  # (dim,)
    scale: Array  # (dim,) standard deviations
    factor: Array | None  # (dim, dim) lower triangular; None means diag(scale)
    inverse: Array | None  # (dim, dim)
    log_det: Array  # () of the factor
    dense: Array  # () false if the factor is diagonal
    resolution: Array  # () the narrowest width, in spacings of floats


class Metric(NamedTuple):
    num_modes: Array  # () only so many rows of `shapes` are used
    shapes: Shape

    @property
    def room(self) -> int:
        return len(self.shapes.num_points)

    @property
    def resolution(self) -> Array:
        """That of the largest mode."""
        return self.shape(xp.argmax(self.shapes.num_points)).resolution

    def shape(self, mode: Array | int) -> Shape:
        return jax.tree.map(lambda x: x[mode if self.room > 1 else 0], self.shapes)

    def first(self) -> "Metric":
        """With room for the first mode alone, which makes every product cheaper."""
        return Metric(xp.ones_like(self.num_modes), jax.tree.map(lambda x: x[:1], self.shapes))

    def diagonal(self) -> "Metric":
        return self._replace(shapes=self.shapes._replace(factor=None, inverse=None))

    def products(self, mode: Array) -> tuple[Linear, Linear]:
        """v -> A v and g -> A^T g. Neither holds a loop or a branch."""
        factors, scale = self.shapes.factor, self.shape(mode).scale
        if factors is None:
            return (lambda v: scale * v), (lambda g: scale * g)
        return self._product(factors, mode), self._product(factors.swapaxes(1, 2), mode)

    def whiten(self, mode: Array, position: Array) -> Array:
        own, inverses = self.shape(mode), self.shapes.inverse
        offset = position - own.centre
        return offset / own.scale if inverses is None else self._product(inverses, mode)(offset)

    def nearest(self, position: Array) -> Array:
        """The mode whose Gaussian is densest at each position, of shape (..., dim)."""

        def compare(mode: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            shape, (nearest, least) = self.shape(mode), best
            offset = position - shape.centre
            white = offset / shape.scale if shape.inverse is None else offset @ shape.inverse.T
            distance = xp.sum(white**2, -1) / 2 + shape.log_det
            return xp.where(distance < least, mode, nearest), xp.fmin(distance, least)

        first = xp.zeros(position.shape[:-1], int)
        if self.room == 1:
            return first
        rivals = xp.where(self.num_modes > 1, self.num_modes, 0)
        return xp.fori_loop(0, rivals, compare, (first, xp.full_like(position[..., 0], np.inf)))[0]

    def _product(self, matrices: Array, mode: Array) -> Linear:
        if self.room == 1:
            return lambda v: matrices[0] @ v
        if self.room <= FEW_MODES:
            return lambda v: (matrices @ v)[mode]
        own = matrices[mode]
        return lambda v: xp.sum(own * v, 1)  # a sum fuses with its neighbours, where a batch of products would not


def shape_of(cloud: Cloud, eps: float) -> Shape:
    """`eps` is the relative spacing of the floats that the points came in."""
    dim, count, scale = len(cloud.scale), cloud.num_points, cloud.scale
    widths = scale / (eps * (xp.abs(cloud.centre) + scale))
    if cloud.root is None or cloud.root_inverse is None:
        return Shape(count, cloud.centre, scale, None, None, xp.log(scale).sum(), xp.asarray(False), widths.min())

    spare, identity = xp.maximum(count - dim - 2, 0), xp.eye(dim, dtype=scale.dtype)
    narrowest = xp.min(xp.where(spare > 0, widths * xp.diagonal(cloud.root), widths))
    dense = correlations_pay(cloud.root, cloud.root_inverse, count) & (narrowest > COPIES_WIDTH)
    factor = scale[:, None] * xp.where(dense, cloud.root, identity)
    inverse = xp.where(dense, cloud.root_inverse, identity) / scale
    return Shape(count, cloud.centre, scale, factor, inverse, xp.log(xp.diagonal(factor)).sum(), dense, narrowest)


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


def borrow_proportions(shapes: Shape) -> Shape:
    """A handful of points tell the size of a mode but not its proportions, so take those in part from the largest."""
    largest = shapes.scale[xp.argmax(shapes.num_points)]
    ratio = xp.log(shapes.scale / largest)
    own_proportions = ratio - ratio.mean(1, keepdims=True)
    borrowed = xp.where(shapes.dense, 0, HANDFUL**2 / (shapes.num_points**2 + HANDFUL**2))
    change = xp.exp(-borrowed[:, None] * own_proportions)  # its product is 1, so the determinant stays
    if shapes.factor is None or shapes.inverse is None:
        return shapes._replace(scale=shapes.scale * change)
    return shapes._replace(
        scale=shapes.scale * change,
        factor=shapes.factor * change[:, :, None],
        inverse=shapes.inverse / change[:, None, :],
    )
