"""The metric of a move: the covariance of other points, narrowed by their gradients.

Where log L is quadratic, a region of covariance S has S^-1 = E[g g^T] / h^2. Here g is the gradient of log L, and h
its mean height above the threshold. That holds for each island, however far apart they lie, where the covariance
of the positions would span them all. It also follows at once a direction that has narrowed since S was fitted.

In coordinates that S whitens, let G be the mean of g g^T / h^2 over m points. The mass matrix is (1 - w) I + w G,
with w = m / (2 m + dim): the mean of the two estimates if m is large, and else a correction of low rank in which noise
counts for little.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.core.target import Target
from chmc_ns.density.cloud import cholesky_solve
from chmc_ns.hmc.geometry import Shape
from chmc_ns.hmc.integrator import LowRank

# All are measured.
LOWEST_RANK, HIGHEST_RANK = 0.25, 0.87  # of the points that give gradients: the others lie far from the contour
STEEPEST = 3  # times their geometric mean: longer gradients are cut to this, or one cusp would set the metric
GRADIENTS_PER_DIM, LOW_RANK_FROM, RANK = 2, 65, 50  # at least so many; but from so many dimensions, at most the last


class Slopes(NamedTuple):
    """What the other points tell of the level."""

    rows: Array  # (points,) those whose gradients may be wanted
    wanted: Array  # (points,) true for the first so many
    height: Array  # () h


def find_slopes(target: Target, levels: Array, usable: Array, num_chains: int) -> Slopes:
    """Heights above a threshold are nearly exponential, so their interquartile range is h log 3."""
    dim, known = len(target.periodic), usable & (levels > -np.inf)
    size = max(num_chains // 2, GRADIENTS_PER_DIM * dim) if dim < LOW_RANK_FROM else RANK
    size *= target.has_level and target.has_gradient
    count = jnp.minimum(jnp.maximum(target.num_moving(num_chains) // 2, GRADIENTS_PER_DIM * dim), size)
    count = jnp.minimum(count, known.sum())
    # If none of those is alive, they all lie near the contour, and tell of h by how far they lie below it.
    alive = jnp.any(known & (levels > target.threshold))
    even = np.arange(size) / count
    ranks = jnp.where(alive, LOWEST_RANK + (HIGHEST_RANK - LOWEST_RANK) * even, even)

    ends, dead = jnp.where(alive, np.array([0.25, 0.75]), np.array([0.2, 0.999])), jnp.mean(levels <= target.threshold)
    span = jnp.where(alive, np.log(3), jnp.log((1 - ends[0] * dead) / (1 - dead)))  # in log X

    order, shares = jnp.argsort(levels), jnp.append(ranks, ends)
    rows = order[jnp.sum(jnp.cumsum(known[order]) <= shares[:, None] * known.sum(), axis=1) % len(order)]
    return Slopes(rows[:-2], count > np.arange(size), jnp.diff(levels[rows[-2:]])[0] / span)


def fit_factor(target: Target, shape: Shape, gradients: Array) -> Array | LowRank:
    """A, where A A^T is the inverse mass matrix. `gradients` are those of log L over h, or zero."""
    factor, (size, dim) = shape.factor, gradients.shape
    # Trajectories hold discrete coordinates still.
    moving = ~target.discrete[:, None] if factor.ndim == 2 else ~target.discrete
    if not size:
        return factor * moving

    white = _whitened(gradients, factor)
    shortening, count = _shortening(white)
    white = jnp.where(shortening > 0, white * shortening, 0)

    # The mass matrix is (I + W^T W) (count + dim) / (2 count + dim), for W = white / sqrt(count + dim).
    white /= jnp.sqrt(count + dim)
    widened = factor * moving * jnp.sqrt((2 * count + dim) / (count + dim))
    if dim < LOW_RANK_FROM and factor.ndim == 2:
        shrunk = widened @ cholesky_solve(jnp.eye(dim) + white.T @ white, jnp.eye(dim))[1].T
        return jnp.where(jnp.isfinite(shrunk).all(), shrunk, widened)

    # With L L^T = I + W W^T, a factor of (I + W^T W)^-1 is I - W^T L^-T (L + I)^-1 W (Andrews 1968).
    root, inverse = cholesky_solve(jnp.eye(size) + white @ white.T, jnp.eye(size))
    left, right = -(inverse @ white).T, jax.scipy.linalg.solve_triangular(root + jnp.eye(size), white, lower=True)
    left, right = (jnp.where(jnp.isfinite(left.sum() + right.sum()), x, 0) for x in (left, right))
    if factor.ndim == 2:
        return widened + (widened @ left) @ right
    return LowRank(widened, widened[:, None] * left, right)


def complexity(prior: Target, shape: Shape, points: Array, gradients: Array, seeds: Array) -> Array:
    """By how much the Fisher information F exceeds the inverse of the seeds' covariance C, which is its lower bound.

    This is tr(F C F) / tr F in whitened coordinates, so 1 for one Gaussian, and far more for separate modes. F is
    that of the prior times L^(1/h), whose bulk lies at this contour. `gradients` are those of log L over h, or zero.
    """
    scores = jnp.where(
        jnp.any(gradients != 0, 1, keepdims=True), gradients + jax.vmap(jax.grad(prior.log_density))(points), 0
    )
    white = _whitened(scores, shape.factor)
    shortening, count = _shortening(white)
    scores, white = (jnp.where(shortening > 0, x * shortening, 0) for x in (scores, white))
    along, products = scores @ (seeds - seeds.mean(0)).T, white @ white.T
    pairs = jnp.sum(products * (along @ along.T), where=~np.eye(len(points), dtype=bool))
    return pairs / (len(seeds) * (count - 1) * jnp.trace(products))


def _whitened(gradients: Array, factor: Array) -> Array:
    return gradients @ factor if factor.ndim == 2 else gradients * factor


def _shortening(white: Array) -> tuple[Array, Array]:
    """Shape (points, 1): what leaves no row too long, or zero if it is no direction; and the number of the rest."""
    log_length = jnp.log(jnp.sum(white**2, axis=1, keepdims=True)) / 2
    sound = jnp.isfinite(log_length)
    count = jnp.sum(sound, dtype=float)
    longest = np.log(STEEPEST) + jnp.sum(log_length, where=sound) / count
    return jnp.where(sound, jnp.exp(jnp.minimum(longest - log_length, 0)), 0), count
