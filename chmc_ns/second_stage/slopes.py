"""A Gaussian from the posterior's gradients. Samples alone need about dim squared points for a covariance.

By Stein's identity, the regression of the gradient on the position has the slope -covariance^-1, for any smooth
density. The nearer that is to a Gaussian, the less noise the regression has.
"""

from dataclasses import replace

import jax
from jax import Array

from chmc_ns.core import xp
from chmc_ns.geometry.cloud import fit_cloud
from chmc_ns.geometry.mixture import Component
from chmc_ns.geometry.slide import Slide
from chmc_ns.geometry.warp import Warp
from chmc_ns.model.evaluator import Evaluator
from chmc_ns.model.model import Model

FROM_DIM = 65  # below this the samples are enough, and the gradient is not worth compiling
POINTS_PER_DIM, MOST_POINTS = 10, 4000


def num_points(model: Model, available: int) -> int:
    """How many gradients the fit takes, or zero if it does not suit the model."""
    target, size = model.target(), min(POINTS_PER_DIM * model.dim, MOST_POINTS, available)
    smooth = model.layout.gradients == "reverse" and target.smooth.all() and target.walls is None
    return size if smooth and model.dim >= FROM_DIM and size > 2 * model.dim else 0


def fit_slopes(evaluator: Evaluator, slide: Slide | None, points: Array) -> Component:
    """To points in the coordinates of the slide. It is not a number if the regression describes no peak."""
    slopes = evaluator.in_calls(_slopes, points, evaluator.per_call, slide, batch_size=evaluator.batch_size)
    cloud, identity = fit_cloud(points, xp.ones(len(points), bool)), xp.eye(points.shape[1])
    assert cloud.root is not None and cloud.root_inverse is not None
    factor, inverse = cloud.scale[:, None] * cloud.root, cloud.root_inverse / cloud.scale
    # In whitened coordinates the regression is one product.
    slopes = xp.asarray(slopes, float) @ factor
    precision = -cloud.white.T @ slopes / len(points)
    root, root_inverse = xp.cholesky_solve((precision + precision.T) / 2, identity)
    log_det = xp.log(xp.diagonal(factor) / xp.diagonal(root)).sum()
    factor = factor @ root_inverse.T
    centre = cloud.centre + factor @ (root_inverse @ slopes.mean(0))
    return Component(xp.ones(()), centre, factor, root.T @ inverse, log_det, xp.asarray(0, int))


def _slopes(model: Model, points: Array, slide: Slide | None, batch_size: int | None) -> Array:
    posterior, warp = model.posterior(0.0), Warp(model.hierarchy, slide)

    def log_density(u: Array) -> Array:
        position, log_jacobian = warp.to_position(u)
        return posterior.log_density(position) + log_jacobian

    return replace(posterior, batch_size=batch_size).map(jax.grad(log_density), points)
