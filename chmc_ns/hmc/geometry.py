"""The coordinates that chains move in, and the shape of the region there, from the positions of other points."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.core.target import Hierarchy, Target
from chmc_ns.density.circles import Seam, fit_seam, unroll
from chmc_ns.density.cloud import fit_cloud
from chmc_ns.density.gaussian import gaussian_of, resolution
from chmc_ns.density.non_centring import Observations, fit_observations, non_centring
from chmc_ns.density.transforms import Composed


class Shape(NamedTuple):
    """The numbers of a fit. Those of a transform that the target does not need are zero."""

    observations: Observations  # of the partial non-centring
    seam: Array  # (dim,) where each circle is cut
    centre: Array  # (dim,)
    scale: Array  # (dim,) standard deviations
    factor: Array  # (dim, dim) of the covariance, or (dim,) for a diagonal
    inverse: Array  # of the factor, and of its shape
    resolution: Array  # () the narrowest width, in spacings of floats

    @staticmethod
    def blank(dim: int, dense: bool) -> "Shape":
        zeros, matrix = np.zeros(dim), np.zeros((dim, dim) if dense else dim)
        return Shape(Observations(zeros, zeros, zeros), zeros, zeros, zeros, matrix, matrix, np.zeros(()))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Geometry:
    """Chains move in the coordinates u of x = transform.forward(u). The rest is in those."""

    transform: Composed
    seam: Seam | None
    shape: Shape

    def coordinates(self, positions: Array) -> tuple[Array, Array]:
        """Those of the positions, with angles in the turn of the cloud; and the log Jacobian of the way back."""
        u, log_det = self.transform.inverse(positions)
        return u if self.seam is None else self.seam.inverse(u)[0], log_det


def geometry_of(target: Target, shape: Shape) -> Geometry:
    parts = () if target.hierarchy is None else (non_centring(_batched(target.hierarchy), shape.observations),)
    return Geometry(Composed(parts), Seam(shape.seam, target.periodic) if target.periodic.any() else None, shape)


def fit_shape(target: Target, points: Array, usable: Array, dense: bool = True) -> Shape:
    """It is diagonal unless `dense`, and also if the points are too few."""
    observations, seam = Shape.blank(points.shape[1], False)[:2]
    if target.hierarchy is not None:
        hierarchy = _batched(target.hierarchy)
        observations = fit_observations(hierarchy, points, usable)
        points = non_centring(hierarchy, observations).inverse(points)[0]
        usable &= jnp.isfinite(points).all(1)
    if target.periodic.any():
        seam = fit_seam(points, usable, target.periodic).start
        points = unroll(points, seam, target.periodic)
    cloud = fit_cloud(points, usable, dense)
    factors = (cloud.scale, 1 / cloud.scale) if cloud.root is None else gaussian_of(cloud)[1:3]
    return Shape(observations, seam, cloud.centre, cloud.scale, *factors, resolution(cloud))


def _batched(hierarchy: Hierarchy) -> Hierarchy:
    anchors = hierarchy.anchors
    return hierarchy._replace(anchors=lambda z: anchors(z) if z.ndim == 1 else jax.vmap(anchors)(z))


def in_coordinates(target: Target, geometry: Geometry, height: Array) -> Target:
    """The same distribution, in the chains' coordinates.

    Where the level has no gradient, it gets that of the quadratic which would give the cloud: -h S^-1 (u - centre).
    """

    def position(u: Array) -> Array:
        return geometry.transform.forward(u)[0]

    def log_density(u: Array) -> Array:
        x, log_det = geometry.transform.forward(u)
        return target.log_density(x) + log_det

    def normals(u: Array) -> Array:
        x, pull_back = jax.vjp(position, u)
        return jax.vmap(pull_back)(target.normals(x))[0]  # type: ignore[misc]

    def level_and_gradient(u: Array) -> tuple[Array, Array]:
        x, pull_back = jax.vjp(position, u)
        level, gradient = target.level_and_gradient(x)
        gradient, offset = pull_back(gradient)[0], u - shape.centre
        offset = unroll(offset, -np.pi, target.periodic) if target.periodic.any() else offset
        guess = -(precision @ offset if precision.ndim == 2 else precision * offset)
        size = jnp.abs(gradient).sum()
        return level, jnp.where((size > 0) & (size < np.inf), gradient, guess)

    shape, precision = geometry.shape, 1 / geometry.shape.scale**2
    if not target.has_gradient and shape.inverse.ndim == 2:  # or the guess is too rare to be worth a product
        precision = shape.inverse.T @ shape.inverse
    precision *= height
    changed = replace(
        target,
        log_density=log_density,
        walls=target.walls and (lambda u: target.walls(position(u))),  # type: ignore[misc]
        normals=target.normals and normals,
        hierarchy=None,
    )
    if not target.has_level:
        return changed
    return replace(changed, level=lambda u: target.level(position(u)), level_and_gradient=level_and_gradient)
