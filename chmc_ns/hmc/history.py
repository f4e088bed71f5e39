"""In many dimensions a round changes the region's shape by only about 0.7 / dim.

So points that died in earlier rounds can help to fit it, which lets a run have few live points, and a fit can serve
many rounds. It must not serve a seed that it was fitted to, so one that used live points is made again.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core.target import Points, Target
from chmc_ns.hmc.geometry import Shape, fit_shape

# All are measured.
FROM_DIM = 21  # below this, a hundred live points are enough for a fit
DENSE_UP_TO = 500  # dimensions: above this a dense metric costs more than most likelihoods, and its fit far more
POINTS_PER_DIM, DIAGONAL_POINTS = 8, 400  # for a dense and for a diagonal fit
REFIT_SHARE = 0.2  # of those are new when the shape is fitted again


class History(NamedTuple):
    points: Array  # (size, dim) a ring of the latest to die
    written: Array  # () how many ever were
    threshold: Array  # () up to which they have
    shape: Shape
    due: Array  # () the count at which the shape is fitted again

    @staticmethod
    def empty(dim: int) -> "History | None":
        if dim < FROM_DIM:
            return None
        dense, none = dim <= DENSE_UP_TO, np.zeros((), int)
        points = np.zeros((POINTS_PER_DIM * dim if dense else DIAGONAL_POINTS, dim))
        return History(points, none, np.asarray(np.nan), Shape.blank(dim, dense), none)  # type: ignore[arg-type]


def helps(history: History | None, target: Target, num_others: int) -> bool:
    """Not where nothing dies, nor where the live points allow a dense fit that it could not keep."""
    if history is None or not target.has_level:
        return False
    dim = history.points.shape[1]
    return dim <= DENSE_UP_TO or num_others <= dim + 2


def older_points(history: History, recent: Array) -> Array:
    """As many as the `recent` positions, but too long dead to be near relatives of any seed, once there are such.

    A gradient at a seed's parent would narrow the metric along that seed's own normal, which biases log Z high.
    """
    ages = np.linspace(DIAGONAL_POINTS // 2, DIAGONAL_POINTS, len(recent)).astype(int)
    older = history.points[(history.written - ages) % len(history.points)]
    return jnp.where(history.written >= DIAGONAL_POINTS, older, recent)


def updated(history: History, target: Target, others: Points, usable: Array) -> History:
    """With the points that die in this round, and with a new shape if that is due."""
    size, alive = len(history.points), others.level > target.threshold
    dying = usable & ~alive & (target.threshold != history.threshold)
    turn, count = jnp.cumsum(dying), history.written + dying.sum()

    def fit() -> tuple[Shape, Array]:
        age = (history.written - 1 - np.arange(size)) % size
        recent = age < jnp.minimum(history.written, size - usable.sum())
        points, member = jnp.vstack([history.points, others.position]), jnp.append(recent, usable)
        # While the ring fills, each round adds much to what is known.
        wait = jnp.where(jnp.any(usable & alive), 0, (REFIT_SHARE * jnp.minimum(count, size)).astype(count.dtype))
        return fit_shape(target, points, member, dense=history.shape.factor.ndim == 2), count + wait

    shape, due = lax.cond(count >= history.due, fit, lambda: (history.shape, history.due))
    rows = jnp.where(dying & (turn <= size), (history.written + turn - 1) % size, size)
    points = history.points.at[rows].set(others.position, mode="drop")
    return History(points, count, jnp.asarray(target.threshold, float), shape, due)
