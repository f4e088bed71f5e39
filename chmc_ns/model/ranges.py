"""Find the bounds and periods of the user's parameters, by evaluating the prior at the ends of its coordinates.

That serves every kind of prior alike, also a transform of the unit cube, which declares nothing. `results.finalise`
keeps the ranges in the `Result`, where the summary and the exports use them.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core import xp
from chmc_ns.model.likelihood import POSITIONS_PER_CALL, Likelihood, real
from chmc_ns.model.model import Model
from chmc_ns.model.program import CALLS_OUT
from chmc_ns.priors.prior import PyTree
from chmc_ns.priors.sites import TURN
from chmc_ns.priors.transforms import REACH

FAR = 1e5  # The far coordinate. Derived: every map onto a bounded interval has reached its end long before.
# Chosen: the near coordinate is where a uniform value is this many floats from its upper bound. A sample may also break
# a bound by this many.
NEAR_SPACINGS = 100
# A parameter has a bound if it covers at most this share of its way between the near and the far coordinate. Measured:
# a normal quantile, which has no bound, still covers 7% there, and a square root 0.5%.
SETTLED = 0.02
INSET = 0.01  # The share of a turn from the seam at which an angle must lie inside its bounds. Any small one would do.
BELOW_ZERO = -1e-30  # This angle rounds to one whole turn, so it gives the upper side of the seam.
# At absurd values these operations may raise an error or never return.
FRAGILE = frozenset([*CALLS_OUT, "while", "svd", "eig", "eigh", "schur"])


class Ranges(NamedTuple):
    """The bounds of the parameters. Each field has the structure and the shapes of one sample."""

    low: PyTree  # -inf where no bound is known
    high: PyTree  # inf where no bound is known
    periodic: PyTree  # whether the two bounds are one point


def find_ranges(likelihood: Likelihood, positions: Array, samples: PyTree) -> Ranges:
    """Find the bounds of each parameter, and whether it is an angle.

    `samples` are the parameters at `positions`. A bound that one of them breaks is dropped.
    """
    leaves, structure = jax.tree.flatten(samples if xp.on_host() else lax.stop_gradient(samples))
    periodic = likelihood.model.target().periodic
    unknown = [None] * len(leaves)
    limits = _limits(likelihood) or unknown
    circles = _circles(likelihood, xp.stack([positions[0], positions[-1]]), periodic) if periodic.any() else None

    found = []
    for values, limit, circle in zip(leaves, limits, circles or unknown, strict=True):
        shape = values.shape[1:]
        low, high, is_angle = xp.full(shape, -np.inf), xp.full(shape, np.inf), xp.zeros(shape, bool)
        if limit is not None:
            low, high = limit
        if circle is not None:
            is_angle = circle[2]
            low, high = xp.where(is_angle, circle[0], low), xp.where(is_angle, circle[1], high)
        # A derived parameter can have its extremes anywhere, and not only at the ends of the coordinates.
        slack = NEAR_SPACINGS * np.finfo(real()).eps
        below, above = (
            xp.any(xp.real(values) < low - slack * xp.abs(low), axis=0) | (low >= high),
            xp.any(xp.real(values) > high + slack * xp.abs(high), axis=0) | (low >= high),
        )
        low, high = xp.where(below, -np.inf, low).astype(real()), xp.where(above, np.inf, high).astype(real())
        found.append((low, high, is_angle & ~below & ~above))
    return Ranges(*(jax.tree.unflatten(structure, [own[field] for own in found]) for field in range(3)))


def _corners(dim: int) -> np.ndarray:
    """Give a few corners of a cube, among which each pair of axes has all four pairs of ends.

    The shape is (corners, dim), and True stands for the upper end.
    """
    bits = (2 * np.arange(dim) >> np.arange((2 * dim - 1).bit_length())[:, None]) % 2 == 1
    return np.vstack([bits, ~bits])


def _limits(likelihood: Likelihood) -> list[Any] | None:
    """Give the lowest and the highest value that each leaf settles on as the coordinates go to infinity.

    A side that does not settle is infinite. None stands for a leaf, or for all of them, that could not be computed.
    """
    model = likelihood.model
    target, upper = model.target(), _corners(model.dim)
    near = REACH - np.log(2 * REACH * NEAR_SPACINGS * np.finfo(real()).eps)
    rows = [
        np.where(target.periodic, upper * BELOW_ZERO, np.where(upper, distance, -distance))
        for distance in (0, np.where(target.discrete, FAR, near), FAR, 2 * FAR)
    ]
    rows[0] = np.broadcast_to(np.pi * target.periodic, upper.shape)
    leaves = _decoded(likelihood, xp.asarray(np.vstack(rows)), _sturdy(model))

    def lowest(values: Array) -> Array:
        stages = xp.where(xp.isnan(values), np.inf, values).reshape(len(rows), len(upper), *values.shape[1:])
        centre, close, far, farther = stages.min(1)
        # A quantile function stops growing too, but only because the cube's faces are rounded.
        settled = xp.isfinite(far) & (far == farther) & (xp.abs(close - far) <= SETTLED * xp.abs(centre - far))
        return xp.where(settled, far, -np.inf)

    return leaves and [None if x is None else (lowest(x), -lowest(-x)) for x in leaves]


def _circles(likelihood: Likelihood, bases: Array, periodic: np.ndarray) -> list[Any] | None:
    """Give each leaf's values on the two sides of the seams, and which of its entries are angles.

    A seam is where a periodic coordinate wraps round. An angle follows one such coordinate alone, so it jumps at the
    seam, and it is the same at both `bases`, the two positions that supply the other coordinates.
    """
    upper = np.zeros((len(_corners(int(periodic.sum()))), len(periodic)), bool)
    upper[:, periodic] = _corners(int(periodic.sum()))
    seam, inset = upper * BELOW_ZERO, TURN * np.where(upper, 1 - INSET, INSET)
    rows = [
        xp.where(periodic, angles, base) for angles, base in ((seam, bases[0]), (seam, bases[1]), (inset, bases[1]))
    ]

    def circle(values: Array) -> tuple[Array, Array, Array]:
        first, second, inside = values.reshape(len(rows), len(upper), *values.shape[1:])
        low, high = first.min(0), first.max(0)
        sides = xp.where(first == high, 1.0, xp.where(first == low, -1.0, 0.0))
        agreement = xp.tensordot(xp.where(upper[:, periodic], 1.0, -1.0), sides, (0, 0))
        steady = xp.all((first == second) & (low < inside) & (inside < high), axis=0)
        return low, high, steady & xp.isfinite(high - low) & xp.any(xp.abs(agreement) == len(upper), axis=0)

    leaves = _decoded(likelihood, xp.vstack(rows), None)
    return leaves and [circle(x) for x in leaves]


def _sturdy(model: Model) -> tuple[bool, ...] | None:
    """Tell which leaves are safe to compute at absurd coordinates, or give None if all are."""
    function = model.program.functions["parameters"]

    def is_sturdy(outputs: tuple[Any, ...]) -> bool:
        used = {equation.primitive.name for equation in replace(function, outputs=outputs).pruned().equations()}
        return used.isdisjoint(FRAGILE)

    # A NumPy transform takes any point of the cube, and on the host we can recover if it does not.
    if is_sturdy(function.outputs) or (xp.on_host() and "cube" in model.program.functions):
        return None
    return tuple(is_sturdy((output,)) for output in function.outputs)


def _decoded(likelihood: Likelihood, rows: Array, wanted: tuple[bool, ...] | None) -> list[Any] | None:
    """Give the leaves of the parameters at `rows` as floats, with None for any that is not `wanted`.

    If `wanted` is None, all are. Give None in place of the list if none is wanted or the transform fails.
    """
    if wanted is not None and not any(wanted):
        return None
    try:
        if wanted is None:
            leaves = jax.tree.leaves(likelihood.decode(rows.astype(real())).parameters)
        else:
            leaves = likelihood.in_calls(_some_leaves, rows.astype(real()), POSITIONS_PER_CALL, wanted=wanted)
    except Exception:  # An error in the user's transform, at an absurd point, must not cost the run.
        return None
    if not xp.on_host():
        leaves = lax.stop_gradient(leaves)
    return [None if x is None else xp.real(x).astype(float) for x in leaves]


def _some_leaves(model: Model, rows: Array, wanted: tuple[bool, ...]) -> list[Array | None]:
    """Give only the wanted leaves, so that the compiler removes the work that only the others need."""
    leaves = jax.tree.leaves(jax.vmap(model.parameters)(jnp.asarray(rows)))
    return [leaf if keep else None for leaf, keep in zip(leaves, wanted, strict=True)]
