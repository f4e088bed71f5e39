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

    def shape(self, mode: Array | int) -> Shape:
        return jax.tree.map(lambda x: x[mode if self.room > 1 else 0], self.shapes)

    def first(self) -> "Metric":
        """With room for the first mode alone, which makes every product cheaper."""
        return Metric(xp.ones_like(self.num_modes), jax.tree.map(lambda x: x[:1], self.shapes))

    def diagonal(self) -> "Metric":
        return self._replace(shapes=self.shapes._replace(factor=None, inverse=None))

    def products(self, mode: Array) -> tuple[Linear, Linear]:
        """v -> A v and g -> A^T g. Neither holds a loop or a branch."""
        own, factors = self.shape(mode), self.shapes.factor
        if factors is None:
            return (lambda v: own.scale * v), (lambda g: own.scale * g)
        if 1 < self.room <= FEW_MODES:
            return (lambda v: (factors @ v)[mode]), (lambda g: (g @ factors)[mode])
        if self.room > 1:  # a sum fuses with its neighbours, where a batch of small products would not
            return (lambda v: xp.sum(own.factor * v, 1)), (lambda g: xp.sum(own.factor * g[:, None], 0))
        return (lambda v: own.factor @ v), (lambda g: g @ own.factor)

    def locate(self, position: Array) -> tuple[Array, Array]:
        """The mode whose Gaussian is densest at each position, of shape (..., dim); and the position whitened in it."""

        def compare(mode: Array, best: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            shape = self.shape(mode)
            offset = position - shape.centre
            white = offset / shape.scale if shape.inverse is None else offset @ shape.inverse.T
            distance = xp.sum(white**2, -1) / 2 + shape.log_det
            nearest, whitened, least = best
            nearer = distance < least
            return (
                xp.where(nearer, mode, nearest),
                xp.where(nearer[..., None], white, whitened),
                xp.fmin(distance, least),
            )

        nowhere = xp.zeros(position.shape[:-1], int), xp.zeros_like(position), xp.full_like(position[..., 0], np.inf)
        return xp.fori_loop(0, self.num_modes, compare, nowhere)[:2]

    def nearest(self, position: Array) -> Array:
        return self.locate(position)[0] if self.room > 1 else xp.zeros(position.shape[:-1], int)


def shape_of(cloud: Cloud, eps: float) -> Shape:
    """`eps` is the relative spacing of the floats that the points came in."""
    dim, count, scale = len(cloud.scale), cloud.num_points, cloud.scale
    widths = scale / (eps * (xp.abs(cloud.centre) + scale))
    if cloud.root is None or cloud.root_inverse is None:
        return Shape(count, cloud.centre, scale, None, None, xp.log(scale).sum(), xp.asarray(False), widths.min())

    spare, identity = xp.maximum(count - dim - 2, 0), xp.eye(dim, dtype=scale.dtype)
    narrowest = xp.min(xp.where(spare > 0, widths * xp.diagonal(cloud.root), widths))
    dense = _correlations_pay(cloud.root, cloud.root_inverse, count) & (narrowest > COPIES_WIDTH)
    factor = scale[:, None] * xp.where(dense, cloud.root, identity)
    inverse = xp.where(dense, cloud.root_inverse, identity) / scale
    return Shape(count, cloud.centre, scale, factor, inverse, xp.log(xp.diagonal(factor)).sum(), dense, narrowest)


def _correlations_pay(root: Array, root_inverse: Array, count: Array) -> Array:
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
