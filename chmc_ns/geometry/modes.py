"""Find separated modes in a cloud of points, by cutting it at each valley."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.geometry.cloud import fit_cloud
from chmc_ns.geometry.metric import Metric, Shape, borrow_proportions, shape_of
from chmc_ns.geometry.valleys import Valley, find_valley

MOST_MODES = 32
MODES_TIMES_DIM = 512  # at most, since each mode needs more than dim points


class Modes(NamedTuple):
    metric: Metric
    labels: Array  # (points,) the mode of each, or -1 if it is not usable
    apart: Array  # () points outside the largest mode, even if there was no room for a second


class _Cuts(NamedTuple):
    labels: Array  # (points,)
    num_modes: Array  # ()
    current: Array  # () modes below this have no valley left, and their shapes are fitted
    shapes: Shape


def room_for_modes(dim: int) -> int:
    return int(np.clip(MODES_TIMES_DIM // dim, 2, MOST_MODES))


def fit_modes(points: Array, usable: Array, room: int, search: Array | bool = True, rare: bool = False) -> Modes:
    """A shape for each mode among the usable points, up to `room` of them. With `search` false, all are one mode.

    With `rare`, a few points beyond a wide gap make a mode.
    """
    eps = float(np.finfo(points.dtype).eps)
    nothing = Valley(xp.asarray(False), xp.zeros(len(points), bool))

    def examine(member: Array, search: Array | bool) -> tuple[Shape, Valley]:
        cloud = fit_cloud(points, member)
        return shape_of(cloud, eps), xp.when(search, lambda: find_valley(cloud, rare), nothing)

    labels = xp.where(usable, 0, -1).astype(int)
    if room == 1:
        shape, valley = examine(usable, search)
        beyond = xp.sum(valley.found & valley.beyond & usable)
        apart = xp.minimum(beyond, shape.num_points - beyond).astype(int)
        return Modes(Metric(xp.asarray(1, int), jax.tree.map(lambda x: x[None], shape)), labels, apart)

    def cut(cuts: _Cuts) -> _Cuts:
        member = cuts.labels == cuts.current
        shape, valley = examine(member, search & (cuts.num_modes < room))
        return _Cuts(
            xp.where(valley.found & valley.beyond & member, cuts.num_modes, cuts.labels),
            cuts.num_modes + valley.found,
            cuts.current + ~valley.found,
            jax.tree.map(lambda table, row: xp.put(table, cuts.current, row), cuts.shapes, shape),
        )

    first = _Cuts(labels, xp.asarray(1, int), xp.asarray(0, int), _blank_shapes(points, room))
    cuts = xp.while_loop(lambda cuts: cuts.current < cuts.num_modes, cut, first)
    apart = (cuts.shapes.num_points.sum() - cuts.shapes.num_points.max()).astype(int)
    return Modes(Metric(cuts.num_modes, borrow_proportions(cuts.shapes)), cuts.labels, apart)


def _blank_shapes(points: Array, room: int) -> Shape:
    size, dim = points.shape
    scalars, vectors = xp.zeros(room, points.dtype), xp.ones((room, dim), points.dtype)
    matrices = xp.zeros((room, dim, dim), points.dtype) if size > dim + 2 else None
    return Shape(scalars, vectors, vectors, matrices, matrices, scalars, xp.zeros(room, bool), scalars)


def shapes_of_modes(points: Array, modes: Modes) -> Metric:
    """The same modes, fitted again to their points in other coordinates."""
    eps = float(np.finfo(points.dtype).eps)

    def fit(mode: Array, shapes: Shape) -> Shape:
        shape = shape_of(fit_cloud(points, modes.labels == mode), eps)
        return jax.tree.map(lambda table, row: xp.put(table, mode, row), shapes, shape)

    return modes.metric._replace(
        shapes=borrow_proportions(xp.fori_loop(0, modes.metric.num_modes, fit, modes.metric.shapes))
    )
