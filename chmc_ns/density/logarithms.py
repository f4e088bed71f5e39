"""Take the logarithm of coordinates that act as factors. A ridge on which a product is constant then runs straight.

The map is asinh(x / knee), which is a logarithm beyond the knee, and still passes through zero.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.density.cloud import fit_cloud
from chmc_ns.density.links import enough_points, measure_links

# Both are measured.
KNEES = np.array([0.03, 0.1, 0.3])  # that are tried, in standard deviations
MIN_GAIN = 0.1  # nats of log volume that a coordinate must save


class Logarithms(NamedTuple):
    """Both methods take shape (..., dim), and also give the log Jacobian of the first."""

    taken: Array  # (dim,) the other coordinates are left exactly as they are
    knee: Array  # (dim,)

    def forward(self, u: Array) -> tuple[Array, Array]:
        position = xp.where(self.taken, self.knee * xp.sinh(xp.where(self.taken, u, 0)), u)
        return position, self._log_jacobian(position)

    def inverse(self, position: Array) -> tuple[Array, Array]:
        return xp.where(self.taken, xp.arcsinh(position / self.knee), position), self._log_jacobian(position)

    def _log_jacobian(self, position: Array) -> Array:
        return xp.sum(xp.log(xp.where(self.taken, self.knee**2 + position**2, 1)), -1) / 2


def fit_logarithms(points: Array, usable: Array, free: Array) -> Logarithms:
    """Of each `free` coordinate that the others then predict so much better that the cloud shrinks.

    It must shrink more than by any one link of that coordinate: a parabola is better left to its square.
    """
    cloud = fit_cloud(points, usable)
    weight = cloud.member.astype(points.dtype) / cloud.num_points
    points, knees = xp.where(cloud.member[:, None], points, 0), xp.asarray(KNEES, points.dtype)[:, None] * cloud.scale
    values = xp.arcsinh(points / knees[:, None])
    values = xp.where(cloud.member[:, None], values - (weight @ values)[:, None], 0)

    # What a linear fit on the other coordinates leaves: all that one on all does, and the part along its own residual.
    linear_part = cloud.white.T @ values / cloud.num_points
    directions, precision = cloud.own_directions()
    left = weight @ (values - cloud.white @ linear_part) ** 2 + xp.sum(directions * linear_part, axis=1) ** 2
    log_slope = weight @ xp.log(knees[:, None] ** 2 + points**2) / 2
    gain = xp.log(cloud.scale**2 / (precision * left)) / 2 - log_slope

    strength = xp.where(np.eye(len(free), dtype=bool), 0, measure_links(cloud)[0])
    by_link = strength.max(1) / 2

    best = xp.argmax(gain, axis=0)
    taken = free & enough_points(cloud) & (gain.max(0) > xp.maximum(MIN_GAIN, by_link)) & xp.isfinite(gain).all(0)
    return Logarithms(taken, xp.where(taken, xp.asarray(KNEES, points.dtype)[best] * cloud.scale, 1))
