"""Cut periodic coordinates open, so that a cloud of angles can be fitted like any other."""

import numpy as np
from jax import Array

from chmc_ns.core import xp

TURN = 2 * np.pi
CANDIDATES = np.linspace(0, TURN, 16, endpoint=False)
SHARPNESS = 6  # of the kernel that measures the crowd: it is about as wide as the candidates are apart


def find_seam(points: Array, usable: Array, periodic: np.ndarray | Array) -> Array:
    """Where to cut each circle, shape (dim,): at its emptiest place, so that no mode is cut."""
    candidates = xp.asarray(CANDIDATES, points.dtype)
    nearness = xp.exp(SHARPNESS * xp.cos(points[..., None] - candidates))
    crowd = xp.einsum("n,ndc->dc", usable.astype(points.dtype), nearness)
    return xp.where(periodic, candidates[xp.argmin(crowd, axis=1)], 0)


def unroll(position: Array, seam: Array | float, periodic: np.ndarray | Array) -> Array:
    """Bring periodic coordinates into the turn that starts at the seam."""
    return position - xp.where(periodic, TURN * xp.floor((position - seam) / TURN), 0)
