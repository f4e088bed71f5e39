"""Which coordinates of a cloud drive the centre or the width of which others."""

from typing import NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.density.cloud import Cloud

# All are measured.
POINTS_PER_DIM, FEWEST_POINTS = 2.5, 50  # with fewer, noise would pass for a curve
CLIP = 3.0  # standard deviations, beyond which the cloud says nothing, and a width or a cube must stop growing
SIGNIFICANCE = 5.0  # standard deviations of a link's strength. Samples are not quite independent.
MIN_SHARE = 0.1  # of the strongest link into the same coordinate: weaker ones are mostly its echoes
DRIVERS = 3  # of one coordinate, at most
SMALLEST = 0.1  # of the typical residual: the log of a smaller one would only add noise
LEVELS, LEVELS_UP_TO = 4, 32  # and two above this dimension: each level costs every draw a pass


class Links(NamedTuple):
    """Each has shape (dim, dim), and entry [i, j] is from j to i."""

    chosen: Array
    strength: Array  # twice the log volume that the link alone would save
    earlier: Array  # an order of the coordinates in which drivers come first
    closeness: Array  # size of the partial correlation


class _Graph(NamedTuple):
    chosen: Array  # (dim, dim)
    longest: Array  # (dim, dim) links on the longest path from j to i, or -inf
    candidates: Array  # (dim, dim) strengths of the links that could still be added


def num_levels(dim: int) -> int:
    return min(dim, LEVELS) if dim <= LEVELS_UP_TO else 2


def enough_points(cloud: Cloud) -> Array:
    return cloud.num_points >= max(POINTS_PER_DIM * len(cloud.scale), FEWEST_POINTS)


def soft_clip(t: Array) -> Array:
    return t / xp.sqrt(1 + (t / CLIP) ** 2)


def choose_links(cloud: Cloud, free: Array) -> Links:
    """The strongest first, as long as they make no circle and fit on the levels."""
    dim = len(free)
    strength, closeness = measure_links(cloud)
    allowed = xp.outer(free, free) & ~np.eye(dim, dtype=bool)
    strength = xp.where(allowed & (strength * cloud.num_points > SIGNIFICANCE**2), strength, 0)
    strength = xp.where(strength > MIN_SHARE * strength.max(1, keepdims=True), strength, 0)

    def add_strongest(graph: _Graph) -> _Graph:
        i, j = xp.divmod(xp.argmax(graph.candidates), dim)
        chosen = xp.put(graph.chosen, (i, j), True)
        longest = xp.maximum(graph.longest, graph.longest[:, i, None] + 1 + graph.longest[j])
        below, above = longest.max(1), longest.max(0)
        fits = (above[:, None] + 1 + below < num_levels(dim)) & (longest.T < 0)
        return _Graph(
            chosen, longest, xp.where(fits & ~chosen & (chosen.sum(1) < DRIVERS)[:, None], graph.candidates, 0)
        )

    no_paths = xp.where(np.eye(dim, dtype=bool), 0, xp.full_like(strength, -np.inf))
    graph = xp.while_loop(
        lambda graph: graph.candidates.max() > 0, add_strongest, _Graph(strength < 0, no_paths, strength)
    )
    place = graph.longest.max(1) * dim + np.arange(dim)
    return Links(graph.chosen, strength, allowed & (place < place[:, None]), closeness)


def measure_links(cloud: Cloud) -> tuple[Array, Array]:
    """How much each coordinate explains of each other's residual, beyond a linear fit on all the rest."""
    weight = cloud.member.astype(cloud.white.dtype) / cloud.num_points

    def centred(x: Array) -> Array:
        return xp.where(cloud.member[:, None], x - weight @ x, 0)

    def covariance(x: Array, y: Array) -> Array:
        return x.T @ y / cloud.num_points

    directions, _ = cloud.own_directions()
    residual = cloud.white @ directions

    # Of its centre, by the square.
    squares = centred(cloud.standard**2)
    linear_part = covariance(cloud.white, squares)
    unexplained = weight @ (squares - cloud.white @ linear_part) ** 2
    of_centre = xp.log1p((directions.T @ linear_part) ** 2 / unexplained)

    # Of its width, by the coordinate itself.
    sizes, clipped = centred(xp.log(residual**2 + SMALLEST**2)), centred(soft_clip(cloud.standard))
    explained = covariance(sizes, clipped) ** 2 / xp.outer(weight @ sizes**2, weight @ clipped**2)
    return of_centre - xp.log1p(-explained), xp.abs(directions.T @ directions)
