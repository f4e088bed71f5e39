"""The ends of the latest chains, and the gradients that they found there. Later moves fit their metric to those.

In many dimensions a round changes the region's shape by only about 0.7 / dim. So points that died in earlier rounds can
help to fit it, which lets a run have few live points, and a fit can serve many rounds.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core.target import Points, Target
from chmc_ns.hmc.geometry import Shape, fit_shape
from chmc_ns.hmc.metric import LOW_RANK_FROM

# Measured, on the problems of benchmarks/problems.py.
FROM_DIM = 21  # below this, a hundred live points are enough for a fit
DENSE_UP_TO = 500  # dimensions: above this a dense metric costs more than most likelihoods, and its fit far more
POINTS_PER_DIM, DIAGONAL_POINTS = 8, 400  # for a dense and for a diagonal fit
REFIT_SHARE = 0.2  # of those are new when the shape is fitted again
# Chosen, and tried on a few seeds. Three in ten ends have no gradient, since their last trajectory was rejected.
RECENT, RECENT_PER_DIM = 200, 4  # ends whose gradients are used: at most, and at least
OLD = np.linspace(400, 200, 72).astype(int)  # the ages of those that make a correction of low rank


class Fit(NamedTuple):
    shape: Shape
    due: Array  # () how many more chains end before it is fitted again


class History(NamedTuple):
    """The last rows are the latest."""

    ends: Points  # with a level of NaN where there is none yet
    gradients: Array  # (at most as many, dim) of log L over its mean height, or zero
    height: Array  # () the latest such height
    fit: Fit | None  # in many dimensions

    @staticmethod
    def empty(dim: int) -> "History":
        dense, sloped = dim <= DENSE_UP_TO, RECENT if dim < LOW_RANK_FROM else OLD[0]
        size = max(sloped, POINTS_PER_DIM * dim if dense else DIAGONAL_POINTS)
        ends = Points(np.zeros((size, dim)), np.full(size, np.nan))  # type: ignore[arg-type]
        fit = Fit(Shape.blank(dim, dense), np.zeros((), int)) if dim >= FROM_DIM else None  # type: ignore[arg-type]
        return History(ends, np.zeros((sloped, dim)), np.ones(()), fit)  # type: ignore[arg-type]

    def extended(self, ends: Points, gradients: Array, height: Array, count: Array | int) -> "History":
        """With the first so many of these rows."""

        def latest(old: Array, new: Array) -> Array:
            return lax.dynamic_slice_in_dim(jnp.concatenate([old, new]), count, len(old), allow_negative_indices=False)

        fit = self.fit and self.fit._replace(due=self.fit.due - count)
        return History(jax.tree.map(latest, self.ends, ends), latest(self.gradients, gradients), height, fit)


def known_gradients(history: History, target: Target, seeds: Points) -> tuple[Array, Array]:
    """Positions, and the gradients there, which are zero in the rows that must not be used.

    A gradient at a seed would narrow the metric along that seed's own normal, which biases log Z high. In many
    dimensions so does one at its parent, so there the ends are too old to be near relatives.
    """
    dim = seeds.position.shape[1]
    if dim < LOW_RANK_FROM:
        position, level, gradients = (x[-RECENT:] for x in (*history.ends, history.gradients))
        wanted = jnp.maximum(2 * target.num_moving(len(seeds.level)), RECENT_PER_DIM * dim)
        fresh = np.arange(RECENT, 0, -1) <= wanted
    else:
        position, level, gradients = (x[len(x) - OLD] for x in (*history.ends, history.gradients))
        fresh = np.ones(len(OLD), bool)
    # One coordinate tells a seed. Its level would not, if a run has been resumed with other rounding.
    usable = fresh & ~jnp.isnan(level) & ~jnp.any(position[:, :1] == seeds.position[:, 0], axis=1)
    # An empty row gets a position at which the model can be evaluated.
    return jnp.where(usable[:, None], position, seeds.position[0]), jnp.where(usable[:, None], gradients, 0)


def with_shape(history: History, target: Target, others: Points, usable: Array) -> tuple[History, Shape]:
    """The shape of the region, from the usable others and, where that helps, from earlier rounds."""
    fit, dim = history.fit, others.position.shape[1]
    # Not where nothing dies, nor where the live points allow a dense fit that could not be kept.
    if fit is None or not target.has_level or DENSE_UP_TO < dim < len(usable) - 2:
        return history, fit_shape(target, others.position, usable)

    def refitted() -> Fit:
        size = POINTS_PER_DIM * dim if dim <= DENSE_UP_TO else DIAGONAL_POINTS
        position, level = (x[-size:] for x in history.ends)
        member = jnp.append(level < jnp.min(others.level, where=usable, initial=target.threshold), usable)
        shape = fit_shape(target, jnp.vstack([position, others.position]), member, dense=dim <= DENSE_UP_TO)
        # A fit must not serve a seed that it was fitted to, so one that used live points is made again.
        alive = jnp.any(usable & (others.level > target.threshold))
        return Fit(shape, jnp.where(alive, 0, (REFIT_SHARE * member.sum()).astype(int)))

    latest = lax.cond(fit.due <= 0, refitted, lambda: fit)
    return history._replace(fit=latest), latest.shape
