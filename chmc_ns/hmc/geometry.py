"""The coordinates and the metric of a move, from the positions and the gradients of other points.

Where log L is quadratic, a region of covariance S has S^-1 = E[g g^T] / h^2. Here g is the gradient of log L, and h
its mean height above the threshold. That holds for each island, however far apart they lie, where the covariance
of the positions would span them all. The mass matrix is the mean of the two estimates of S^-1.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.core.target import Target
from chmc_ns.density.circles import Seam, fit_seam, unroll
from chmc_ns.density.cloud import Cloud, cholesky_solve, fit_cloud
from chmc_ns.density.gaussian import gaussian_of
from chmc_ns.density.non_centring import fit_non_centring
from chmc_ns.density.transforms import Composed

# All are measured.
LOWEST_RANK, HIGHEST_RANK = 0.25, 0.87  # of the points that give gradients: the others lie far from the contour
STEEPEST = 3  # times their geometric mean: longer gradients are cut to this, or one cusp would set the metric
GRADIENTS_UP_TO = 64  # dimensions: above this they are too noisy to help


class Slopes(NamedTuple):
    """What the other points tell of the level."""

    rows: Array  # (points,) those whose gradients are wanted
    height: Array  # () h


@dataclass(frozen=True)
class Geometry:
    """Chains move in the coordinates u of x = transform.forward(u). The rest is in those."""

    transform: Composed
    seam: Seam | None
    points: Array  # (others, dim)
    cloud: Cloud

    def coordinates(self, positions: Array) -> tuple[Array, Array]:
        """Those of the positions, with angles in the turn of the cloud; and the log Jacobian of the way back."""
        u, log_det = self.transform.inverse(positions)
        return u if self.seam is None else self.seam.inverse(u)[0], log_det


def fit_geometry(target: Target, points: Array, usable: Array) -> Geometry:
    transform, seam = Composed(), None
    if target.hierarchy is not None:
        anchors = target.hierarchy.anchors
        batched = target.hierarchy._replace(anchors=lambda z: anchors(z) if z.ndim == 1 else jax.vmap(anchors)(z))
        transform = Composed((fit_non_centring(batched, points, usable),))
        points = transform.inverse(points)[0]
        usable &= jnp.isfinite(points).all(1)
    if target.periodic.any():
        seam = fit_seam(points, usable, target.periodic)
        points = seam.inverse(points)[0]
    return Geometry(transform, seam, points, fit_cloud(points, usable))


def find_slopes(target: Target, levels: Array, usable: Array, num_chains: int) -> Slopes:
    """Heights above a threshold are nearly exponential, so their interquartile range is h log 3."""
    dim, known = len(target.periodic), usable & (levels > -np.inf)
    wanted = target.has_level and target.has_gradient and dim <= GRADIENTS_UP_TO
    ranks = np.append([0.25, 0.75], np.linspace(LOWEST_RANK, HIGHEST_RANK, wanted * max(num_chains // 2, 2 * dim)))
    rows = jnp.argsort(jnp.where(known, levels, np.inf))[(ranks * known.sum()).astype(int)]
    return Slopes(rows[2:], jnp.diff(levels[rows[:2]])[0] / np.log(3))


def fit_factor(geometry: Geometry, target: Target, slopes: Slopes, gradients: Array) -> Array:
    """The factor A of the inverse mass matrix. `gradients` are the level's at `slopes.rows`, in the target's terms."""
    if geometry.cloud.root is None:
        return jnp.where(target.discrete, 0, geometry.cloud.scale)
    factor = gaussian_of(geometry.cloud).factor
    if len(gradients):
        pull_back = jax.vjp(lambda u: geometry.transform.forward(u)[0], geometry.points[slopes.rows])[1]
        white = pull_back(gradients)[0] @ factor / slopes.height
        log_length = jnp.log(jnp.sum(white**2, axis=1, keepdims=True)) / 2
        sound = jnp.isfinite(log_length)
        count = jnp.maximum(sound.sum(), 1)
        longest = np.log(STEEPEST) + jnp.sum(log_length, where=sound) / count
        white = jnp.where(sound, white * jnp.exp(jnp.minimum(longest - log_length, 0)), 0)
        identity = jnp.eye(len(factor))
        shrunk = factor @ cholesky_solve((identity + white.T @ white / count) / 2, identity)[1].T
        factor = jnp.where(sound.any() & jnp.isfinite(shrunk).all(), shrunk, factor)
    # Trajectories hold discrete coordinates still.
    return jnp.where(target.discrete[:, None], 0, factor)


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
        gradient, offset = pull_back(gradient)[0], u - cloud.centre
        offset = unroll(offset, -np.pi, target.periodic) if target.periodic.any() else offset
        guess = -(precision @ offset if precision.ndim == 2 else precision * offset)
        size = jnp.abs(gradient).sum()
        return level, jnp.where((size > 0) & (size < np.inf), gradient, guess)

    cloud, precision = geometry.cloud, 1 / geometry.cloud.scale**2
    if not target.has_gradient:  # or the guess is too rare to be worth a product in every step
        inverse = gaussian_of(cloud).inverse
        precision = inverse.T @ inverse
    precision *= jnp.where((height > 0) & (height < np.inf), height, 1)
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
