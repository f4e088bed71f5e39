"""A Gaussian from the gradients of a density (Hyvarinen 2005). Samples alone need about dim squared points.

By Stein's identity, the regression of the gradient on the position has the slope -covariance^-1, for any smooth
density. The nearer that is to a Gaussian, the less noise the regression has.
"""

from jax import Array

from chmc_ns.core import xp
from chmc_ns.density.cloud import fit_cloud
from chmc_ns.density.gaussian import Gaussian, from_correlations

FROM_DIM = 65  # measured: below this the samples are enough
POINTS_PER_DIM, MOST_POINTS = 10, 4000  # measured


def num_points(dim: int, available: int) -> int:
    """How many gradients the fit takes, or zero if it does not pay."""
    size = min(POINTS_PER_DIM * dim, MOST_POINTS, available)
    return size if dim >= FROM_DIM and size > 2 * dim else 0


def match_scores(points: Array, gradients: Array) -> Gaussian:
    """Both have shape (points, dim). The fit is not a number if the regression describes no peak."""
    cloud = fit_cloud(points, xp.ones(len(points), bool))
    assert cloud.root is not None and cloud.root_inverse is not None
    rough = from_correlations(cloud.centre, cloud.scale, cloud.root, cloud.root_inverse, True)
    # In whitened coordinates the regression is one product.
    gradients = gradients @ rough.factor
    precision = -cloud.white.T @ gradients / len(points)
    root, root_inverse = xp.cholesky_solve((precision + precision.T) / 2, xp.eye(points.shape[1]))
    centre = root_inverse.T @ (root_inverse @ gradients.mean(0))
    return rough.reshaped(Gaussian(centre, root_inverse.T, root.T, -xp.log(xp.diagonal(root)).sum()))
