"""Fit a density to posterior samples, for the second stage, `modes` and `sample_posterior`.

`fit_density` fits the transforms in turn, each to the points that the last one gives: the fold, the seam, partial
non-centring, shears, the triangular map and the marginals. It then gives each mode one Gaussian, which `mixture_fit`
can refine later. "The fitted density" in docs/method.md describes each part.
"""

import operator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.target import Hierarchy
from chmc_ns.density.circles import fit_seam
from chmc_ns.density.cloud import fit_cloud
from chmc_ns.density.gaussian import gaussian_of
from chmc_ns.density.marginals import fit_marginals
from chmc_ns.density.mixture import Component, Mixture
from chmc_ns.density.modes import Modes, find_modes
from chmc_ns.density.non_centring import fit_observations, non_centring
from chmc_ns.density.samples import Resampled
from chmc_ns.density.shears import fit_shears
from chmc_ns.density.symmetry import Fold
from chmc_ns.density.transforms import Composed, Transform
from chmc_ns.density.triangular import can_fit, fit_triangular

# The tuning numbers here were chosen by trial.
MOST_COMPONENTS = 128  # that a mixture has room for by default
COMPONENTS_TIMES_DIM = 1024  # a limit on components times dimensions, since each needs many times dim points
POINTS_PER_COMPONENT = 30  # samples that each component needs
# The fit looks at no more than max(FEWEST_POINTS, POINTS_PER_DIM * dim) points, enough to find modes and curves.
FEWEST_POINTS, POINTS_PER_DIM = 4000, 40
# If one mode holds over this share, the triangular map is fitted to it alone. Otherwise the map is fitted to all, but
# only in the coordinates that the modes share.
ONE_MODE = 0.9
# The modes share a coordinate if little of its variance lies between them: less than SHARED_CURVE for the triangular
# map, and less than SHARED_MARGINAL for the marginals.
SHARED_CURVE, SHARED_MARGINAL = 0.3, 0.05
LIGHT_MODE = 0.003  # derived: a mode with a smaller share cannot move log Z by the usual error


class Density(NamedTuple):
    """The law of x = transform.forward(u), where u is drawn from the mixture. Points have shape (points, dim)."""

    transform: Composed
    mixture: Mixture

    def sample(self, key: Array, stream: Array | int, size: int) -> tuple[Array, Array, Array]:
        """Draw points, and give them as u and as x, with the log density of x.

        A draw that must not count, such as one beyond a seam, gets an infinite density, and so no importance weight.
        """
        u = self.mixture.sample(key, stream, size)
        positions, log_det = self.transform.forward(u)
        return u, positions, self.mixture.log_density(u) - log_det

    def mode_at(self, positions: Array) -> Array:
        """Give the index of the mode that each position belongs to."""
        return self.mixture.gaussians(self.transform.inverse(positions)[0])[1]


class Fit(NamedTuple):
    """A fitted density, with the points that it was given in the mixture's coordinates."""

    density: Density
    u: Array  # (draws + others, dim) the samples and then the other points, in the mixture's coordinates
    log_det: Array  # (draws + others,) log |det dx/du|
    plain: Density  # the same modes, with no transform but the fold and the seam


def fit_density(
    samples: Resampled,
    periodic: np.ndarray,
    curved: np.ndarray | None = None,
    hierarchy: Hierarchy | None = None,
    apart: Array | None = None,
    room: int | None = None,
    fold: Fold | None = None,
    others: Array | None = None,
    sheared: bool = False,
) -> Fit:
    """Fit one Gaussian to each mode, in coordinates that make the samples look simple.

    Args:
        periodic: Shape (dim,), the angles.
        curved: Shape (dim,), the coordinates that nonlinear transforms may change. With None, none is fitted.
        hierarchy: What partial non-centring needs to know. Its anchors take a batch of positions.
        apart: Shape (draws,), those that share no mode with the rest, as no valley parts a spike from its base.
        room: How many components the mixture can ever have.
        fold: A symmetry of the samples. The density then covers one copy of each mode.
        others: Shape (others, dim), more points to bring into the mixture's coordinates.
        sheared: Whether to look for ridges that curve along slanted directions. Only on the host.
    """
    size, dim = samples.positions.shape
    room = room or max(min(COMPONENTS_TIMES_DIM // dim, size // POINTS_PER_COMPONENT, MOST_COMPONENTS), 2)
    index, usable = samples.thinned(max(FEWEST_POINTS, POINTS_PER_DIM * dim))
    u = samples.positions if others is None else xp.vstack([samples.positions, others])
    points, log_det, parts = xp.take(u, index), xp.zeros(len(u)), list[Transform]()

    def through(part: Transform, inverse: tuple[Array, Array] | None = None) -> Array:
        """Append a transform, take all points through its inverse unless that is given, and give those of the fit."""
        nonlocal u, log_det
        u, more = part.inverse(u) if inverse is None else inverse
        log_det += more
        parts.append(part)
        return xp.take(u, index)

    if fold is not None:
        points = through(fold)
    if periodic.any():
        points = through(fit_seam(points, usable, periodic))
    straight, unbent = Composed(tuple(parts)), points
    if hierarchy is not None:
        points = through(non_centring(hierarchy, fit_observations(hierarchy, points, usable)))

    second = False if apart is None else xp.take(apart, index) & xp.any(usable & ~xp.take(apart, index))
    modes = find_modes(points, xp.where(usable, second, -1).astype(int), room)
    members = modes.labels == np.arange(room)[:, None]
    if curved is not None:
        between = _between_modes(points, members)
        if sheared:
            distinct = np.unique(samples.rows, return_index=True)[1]
            shears = fit_shears(np.asarray(u[distinct]), curved & ~periodic)
            # A parabola may only be a path through several modes, so keep the shears only if the modes themselves gain.
            own = members[members.sum(1) > LIGHT_MODE * usable.sum()]
            points = through(shears._replace(shifts=shears.shifts * (_gain(shears, points, own) > 0)))
        if can_fit(len(points), curved & ~periodic):
            heaviest = xp.take(members, xp.argsort(-members.sum(1))[:2])
            largest, runner_up = xp.unstack(heaviest)
            alone = largest.sum() > ONE_MODE * usable.sum()
            own, free = xp.where(alone, largest, usable), curved & ~periodic & (alone | (between < SHARED_CURVE))
            curves = fit_triangular(points, own, free)
            # The curves of one mode can bend another beyond any fit. Draws must cover both, so both count alike.
            matters = curves.bent.any() & (runner_up.sum() > LIGHT_MODE * usable.sum())
            pays = xp.when(matters, lambda: _gain(curves, points, heaviest) > 0, xp.asarray(True))
            points = through(curves._replace(bent=curves.bent & pays))
        points = through(*fit_marginals(u, index, usable, curved & (between < SHARED_MARGINAL)))
    both = xp.each(lambda own: _mixture_of(own, modes, room), xp.stack([points, unbent]))
    fitted, plain = (jax.tree.map(operator.itemgetter(row), both) for row in range(2))
    return Fit(Density(Composed(tuple(parts)), fitted), u, log_det, Density(straight, plain))


def _gain(curves: Transform, points: Array, members: Array) -> Array:
    """Give the nats by which Gaussians fit the modes better with this transform than without, summed over the modes.

    `members` is a mask of shape (modes, points).
    """
    u, log_det = curves.inverse(points)

    def log_volumes(places: Array) -> Array:
        return xp.each(lambda own: gaussian_of(fit_cloud(places, own)).log_det, members)

    before, after = xp.each(log_volumes, xp.stack([points, u]))
    return xp.sum(before - after - xp.where(members, log_det, 0).sum(1) / members.sum(1))


def _between_modes(points: Array, members: Array) -> Array:
    """Give the share of each coordinate's variance that lies between the modes. `members` is (modes, points)."""
    counts, usable = members.sum(1), members.any(0)
    points = xp.where(usable[:, None], points - xp.row(points, xp.argmax(usable)), 0)
    sums, from_mean = members.astype(float) @ points, points.sum(0) ** 2 / counts.sum()
    between = (1 / xp.maximum(counts, 1)) @ sums**2 - from_mean
    return between / (xp.sum(points**2, axis=0) - from_mean)


def _mixture_of(points: Array, modes: Modes, room: int) -> Mixture:
    """Fit a Gaussian to the points of each mode, with their share of all the points as its mass."""

    def add(mode: Array, mixture: Mixture) -> Mixture:
        cloud = fit_cloud(points, modes.labels == mode)
        share = cloud.num_points / xp.sum(modes.labels >= 0)
        return mixture.with_component(mode, Component(gaussian_of(cloud), share, mode))

    return xp.fori_loop(0, modes.size, add, Mixture.empty(room, points.shape[1]))
