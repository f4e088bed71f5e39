"""What importance samples are drawn from: a mixture, in coordinates that make the run's samples look simple."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.target import Anchors
from chmc_ns.core.weights import effective_size, systematic
from chmc_ns.geometry.bend import can_bend, fit_bend, no_bend
from chmc_ns.geometry.circles import find_seam, unroll
from chmc_ns.geometry.marginals import fit_marginals
from chmc_ns.geometry.mixture import Mixture
from chmc_ns.geometry.mixture_fit import refit
from chmc_ns.geometry.modes import fit_modes, shapes_of_modes
from chmc_ns.geometry.slide import fit_slide
from chmc_ns.geometry.warp import Warp
from chmc_ns.model.evaluator import POSITIONS_PER_CALL, Evaluator
from chmc_ns.model.model import Model
from chmc_ns.second_stage.slopes import fit_slopes

MOST_COMPONENTS, FEWEST_COMPONENTS = 128, 2
COMPONENTS_TIMES_DIM = 1024  # at most, since each needs many times dim points
POINTS_PER_COMPONENT = 30
POINTS_FOR_WARP, POINTS_PER_DIM = 4000, 40  # the larger of the two is enough to find modes and bends
ONE_MODE = 0.9  # a bend is fitted only to a mode that holds this share: across several it would suit none
OVERLAP = 0.05  # share of a coordinate's variance that may lie between modes, if it is to be made Gaussian


class Half(NamedTuple):
    """Half of a set of weighted samples, resampled to equal weights."""

    positions: Array  # (size, dim)
    log_density: Array  # (size,) up to the constant that is sought
    rows: Array  # (size,) the sample that each is, in order
    worth: Array  # () in independent draws

    def thinned(self, most: int) -> tuple[Array, Array]:
        """At most so many evenly spaced positions, and a mask of about as many as they are worth, with no repeats."""
        index = np.linspace(0, len(self.rows) - 1, min(most, len(self.rows))).astype(int)
        passed = xp.floor(np.arange(len(index) + 1) * self.worth / len(index))
        return self.positions[index], (passed[1:] > passed[:-1]) & xp.append(True, xp.diff(self.rows[index]) != 0)


def halves(positions: Array, log_weights: Array, log_density: Array, size: int) -> tuple[Half, Half]:
    """One half to fit to, and one to check with. Copies of a sample lie side by side, and stay together."""
    group = xp.cumsum(xp.append(True, log_density[1:] != log_density[:-1]))
    # On a plateau under a flat prior all have one density.
    group = xp.where(2 * group[-1] < xp.sum(log_weights > -np.inf), np.arange(len(group)), group)

    def half(parity: int) -> Half:
        own = xp.where(group % 2 == parity, log_weights, -np.inf)
        rows = systematic(xp.exp(own - own.max()), size)
        return Half(xp.asarray(positions[rows], float), log_density[rows], rows, xp.minimum(effective_size(own), size))

    return half(0), half(1)


@dataclass(frozen=True)
class Coordinates:
    """Those of the mixture. Both methods take shape (points, dim), and also give the log Jacobian of the first."""

    warp: Warp
    seam: Array  # (dim,)
    periodic: np.ndarray  # (dim,)

    def to_position(self, u: Array) -> tuple[Array, Array]:
        """The integral covers one turn of each angle, so beyond it the Jacobian is zero."""
        position, log_jacobian = self.warp.to_position(u)
        if not self.periodic.any():
            return position, log_jacobian
        within = xp.all(~self.periodic | (unroll(position, self.seam, self.periodic) == position), axis=1)
        return position, xp.where(within, log_jacobian, -np.inf)

    def from_position(self, position: Array) -> tuple[Array, Array]:
        return self.warp.from_position(unroll(position, self.seam, self.periodic) if self.periodic.any() else position)


def fit_proposal(evaluator: Evaluator, samples: Half) -> tuple[Coordinates, Mixture]:
    """A component for each mode."""
    (size, dim), target = samples.positions.shape, evaluator.model.target()
    points, usable = samples.thinned(min(max(POINTS_FOR_WARP, POINTS_PER_DIM * dim), size // 2))
    seam = find_seam(points, usable, target.periodic) if target.periodic.any() else xp.zeros(dim)
    warp, points = Warp(), unroll(points, seam, target.periodic)
    if target.hierarchy is not None:
        hierarchy = target.hierarchy._replace(anchors=lambda z: evaluator.in_calls(_anchors, z, POSITIONS_PER_CALL))
        warp = Warp(hierarchy, fit_slide(hierarchy, points, usable))
        points = warp.from_position(points)[0]

    room = int(
        np.clip(min(COMPONENTS_TIMES_DIM // dim, size // POINTS_PER_COMPONENT), FEWEST_COMPONENTS, MOST_COMPONENTS)
    )
    modes = fit_modes(points, usable, room)
    shapes = modes.metric.shapes
    largest = xp.argmax(shapes.num_points)
    if can_bend(len(points), target.smooth):
        alone = shapes.num_points[largest] > ONE_MODE * usable.sum()
        bend = xp.when(alone, lambda: fit_bend(points, modes.labels == largest, target.smooth), no_bend(points[0]))
        warp, points = replace(warp, bend=bend), bend.from_position(points)[0]

    share = shapes.num_points / shapes.num_points.sum()
    between = share @ (shapes.centre - share @ shapes.centre) ** 2
    marginals = fit_marginals(points, usable, ~target.discrete & (between < OVERLAP * (share @ shapes.scale**2)))
    warp, points = replace(warp, marginals=marginals), marginals.from_position(points)[0]

    coordinates = Coordinates(warp, seam, target.periodic)
    mixture = Mixture.of(shapes_of_modes(points, modes))
    return coordinates, refit(mixture, coordinates.from_position(samples.positions)[0], samples.worth)


def with_slopes(
    evaluator: Evaluator,
    coordinates: Coordinates,
    mixture: Mixture,
    fitted: Half,
    held_out: Half,
    size: int,
    wanted: Array,
) -> tuple[Coordinates, Mixture]:
    """One Gaussian from so many gradients, in place of a single component if it suits the held-out samples better."""
    warp = coordinates.warp
    assert warp.marginals is not None
    sliding = Warp(warp.hierarchy, warp.slide)
    points = sliding.from_position(fitted.thinned(size)[0])[0]
    gaussian = xp.when(wanted, lambda: fit_slopes(evaluator, warp.slide, points), mixture.component(0))
    single = mixture.with_component(0, gaussian)

    def score(warp: Warp, mixture: Mixture) -> Array:
        u, log_jacobian = warp.from_position(held_out.thinned(size)[0])
        return xp.mean(mixture.log_density(u) - log_jacobian)

    better = wanted & (score(sliding, single) > score(warp, mixture))
    marginals = warp.marginals._replace(mapped=warp.marginals.mapped & ~better)
    bend = None if warp.bend is None else xp.choose(better, no_bend(gaussian.centre), warp.bend)
    warp = replace(warp, bend=bend, marginals=marginals)
    return replace(coordinates, warp=warp), xp.choose(better, single, mixture)


def _anchors(model: Model, positions: Array) -> Anchors:
    return jax.vmap(model.anchors)(positions)
