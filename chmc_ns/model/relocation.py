"""Carry the samples of one model into the coordinates of another that has the same parameters.

`second_stage.reweighting` needs this because a prior of another family, or with other bounds, gives a parameter another
coordinate. The map between the two is found numerically, for each parameter that rises or falls with one coordinate
alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from chmc_ns.model.likelihood import Likelihood, real
from chmc_ns.priors.names import by_name
from chmc_ns.priors.prior import PyTree

# These are chosen, and not derived.
GRID = np.sinh(np.linspace(-12, 12, 2001))  # The values of a coordinate at which its parameter is tabulated.
STEPS = 5  # The steps of the chord method that refine a position from that table.
NUDGE = 0.5  # How far a coordinate is moved to see which parameters follow it. It also limits a chord step.
ROUNDINGS = 1000  # Two values of a parameter count as the same within this many spacings of floats.
NEIGHBOURS = 2  # The slope of the old map is taken across this many samples on each side.

CANNOT = (
    "The samples cannot be carried over to this prior. Its parameters must have the names and shapes of the run's, and "
    "any whose bounds or family changed must be independent of the others. Start a new run."
)


class Relocated(NamedTuple):
    """The samples in the new coordinates, with the log Jacobian determinant that their weights need."""

    positions: np.ndarray  # (samples, dim)
    log_det: np.ndarray  # (samples,) of the map from the old coordinates; -inf where the new prior has no such point


def relocate(likelihood: Likelihood, positions: np.ndarray, samples: PyTree) -> Relocated:
    """Find the positions at which the likelihood's model has the parameters `samples`. This runs on the host.

    `positions` are those of the same samples in the old model. Raise ValueError if the two models share no parameter,
    or if one that changed does not follow a single coordinate.
    """
    old, new = _by_name(samples), _by_name(likelihood.decode(positions).parameters)  # type: ignore[arg-type]
    # Derived values may come and go, or have an entry for each datum.
    shared = [name for name in old if name in new and old[name].shape == new[name].shape]
    if not shared:
        raise ValueError(CANNOT)

    def table(leaves: dict[str, np.ndarray]) -> np.ndarray:
        return np.hstack([np.real(leaves[name]).reshape(len(leaves[name]), -1) for name in shared]).astype(float)

    def at(z: np.ndarray) -> np.ndarray:
        return table(_by_name(likelihood.decode(z).parameters))  # type: ignore[arg-type]

    wanted, z, log_det = table(old), np.array(positions, float), np.zeros(len(positions))
    if not (differs := _differ(table(new), wanted).any(0)).any():
        return Relocated(z, log_det)

    moves = _differ(at(z[-1] + NUDGE * np.eye(len(z.T))), at(z[-1:]))  # (dim, columns)
    own = moves & (moves.sum(0) == 1)
    # Where a parameter has not changed, its coordinate stays, whatever is derived from it.
    axes = np.flatnonzero(own.any(1) & ~(own & ~differs).any(1))
    columns = own.argmax(1)[axes]
    z, inside, slopes = _solved(at, z, axes, columns, wanted[:, columns])
    if not own.any(1).all() and _differ(at(z), wanted)[inside].any():
        raise ValueError(CANNOT)
    # The Jacobian is taken by the chain rule through each parameter, since near a bound one coordinate can be far finer
    # than the other.
    for axis, column, slope in zip(axes, columns, slopes.T, strict=True) if len(z) > 2 * NEIGHBOURS else ():
        log_det += _log_slope(positions[:, axis], wanted[:, column]) - np.log(np.abs(slope))
    return Relocated(z, np.where(inside & np.isfinite(log_det), log_det, -np.inf))


def _by_name(parameters: PyTree) -> dict[str, np.ndarray]:
    return by_name(jax.tree.map(np.asarray, parameters))


def _differ(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Tell which entries of two tables of parameters differ by more than rounding."""
    slack = ROUNDINGS * np.finfo(real()).eps
    return ~np.isclose(first, second, slack, slack * np.median(np.abs(second), axis=0), equal_nan=True)


def _solved(
    at: Callable[[np.ndarray], np.ndarray], z: np.ndarray, axes: np.ndarray, columns: np.ndarray, wanted: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the positions at which these columns have the wanted values, by a table and then the chord method.

    `at` gives the table of parameters at some positions, and each of its `columns` follows the matching one of `axes`.
    `z` is changed in place. Also give which samples have such a position, and the slope of each column there against
    its own coordinate.
    """
    line, inside, slopes = np.tile(z[-1], (len(GRID), 1)), np.ones(len(z), bool), np.ones_like(wanted)
    line[:, axes] = GRID[:, None]
    for number, (axis, values) in enumerate(zip(axes, at(line)[:, columns].T, strict=True)):
        sign = np.sign(values[-1] - values[0])
        rising = np.flatnonzero(np.diff(sign * values) > 0)
        if len(rising) < 2 or (np.diff(sign * values) < 0).any():
            raise ValueError(CANNOT)
        grid, values, own = GRID[rising], sign * values[rising], sign * wanted[:, number]
        inside &= (own > values[0]) & (own < values[-1])
        z[:, axis] = np.interp(own, values, grid)
        slopes[:, number] = sign * np.interp(z[:, axis], grid, np.gradient(values, grid))
    for _ in range(STEPS):
        z[:, axes] += np.where(inside[:, None], np.clip((wanted - at(z)[:, columns]) / slopes, -NUDGE, NUDGE), 0)
    return z, inside, slopes


def _log_slope(old: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Give the log slope of a parameter against its old coordinate.

    The old prior is not at hand, but its samples lie close together, so the slope comes from their differences.
    """
    old, first, place = np.unique(old, return_index=True, return_inverse=True)
    values, rows = values[first], np.arange(len(old))
    below, above = np.maximum(rows - NEIGHBOURS, 0), np.minimum(rows + NEIGHBOURS, len(old) - 1)
    slopes = (values[above] - values[below]) / (old[above] - old[below])
    # Slopes of both signs show that the old prior tied this parameter to others.
    if min(np.mean(slopes > 0), np.mean(slopes < 0)) > 1 / ROUNDINGS:
        raise ValueError(CANNOT)
    return np.log(np.abs(slopes))[place]
