"""Split the posterior of a finished run into its separate peaks, for `Result.modes`.

It fits the same kind of density as the second stage does, and gives each sample to one mode of that fit. It runs on the
host, since the number of modes is not known beforehand.
"""

import warnings
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.density.cloud import fit_cloud
from chmc_ns.density.fit import fit_density
from chmc_ns.density.samples import resample
from chmc_ns.priors.names import columns
from chmc_ns.priors.prior import PyTree
from chmc_ns.results.bounds import bounds_by_column
from chmc_ns.results.fields import Fields
from chmc_ns.results.ordering import in_order

DRAWS = 4000  # The number of draws of equal weight that are searched for valleys.
MOST_MODES = DRAWS // 6  # Derived: a mode needs six of those draws.
# The most entries in the matrices of all modes together, which limits the modes in many dimensions.
MATRIX_ENTRIES = 2**22


class Mode(NamedTuple):
    """One peak of the posterior."""

    log_evidence: Array  # () its part of Z
    log_evidence_error: Array  # ()
    weight: Array  # () its share of the posterior
    samples: PyTree  # leaves of shape (samples, ...)
    log_weights: Array  # (samples,) normalised within the mode


@xp.host()
def list_modes(result: Fields) -> list[Mode]:
    """List the modes of a single result, heaviest first. Warn if there may be more than the fit has room for.

    Modes that differ only in the labels of exchangeable components count as one, whose samples have them in order.
    """
    result = xp.fetch(result)
    # Chains that stuck at one point leave scattered copies of it, which look like a peak unless they are pooled.
    _, first, copy_of = np.unique(result.positions, axis=0, return_index=True, return_inverse=True)
    pooled = np.bincount(first[copy_of.ravel()], np.exp(result.log_weights), len(result.log_weights))
    if (ordered := in_order(result)).keys:
        result = _at_own_values(replace(result, samples=ordered.samples))
    rows, samples = np.flatnonzero(result.log_weights > -np.inf), resample(result.positions, xp.log(pooled), DRAWS)
    room = int(np.clip(MATRIX_ENTRIES // result.positions.shape[1] ** 2, 2, MOST_MODES))
    added = None if result.added is None else result.added[samples.rows]
    density, u, *_ = fit_density(samples, np.asarray(result.periodic), apart=added, room=room)
    if density.mixture.size == room:
        warnings.warn(f"modes() stops at {room} in this dimension, so some that it lists may be several.", stacklevel=5)
    heights = result.log_likelihood + (0 if result.positions_log_prior is None else result.positions_log_prior)
    groups = density.mode_at(samples.positions)
    labels = _peak_of_each(u, heights[samples.rows], groups, room)[density.mode_at(result.positions[rows])]
    modes = [_mode(result, rows[labels == label]) for label in np.unique(labels)]
    return sorted(modes, key=lambda mode: -float(mode.weight))


def _peak_of_each(points: Array, heights: Array, groups: Array, room: int) -> np.ndarray:
    """Give the group whose peak each group belongs to, in shape (room,). `heights` is the log posterior at the points.

    The fit keeps the samples that the search added apart from the rest, so the tail of an added mode can pass for
    another. Such a group has no top of its own, since higher points of the other reach its highest.
    """
    peaks = np.arange(room)
    for group in np.unique(groups):
        own = groups == group
        top = np.argmax(np.where(own, heights, -np.inf))
        offsets, higher = points - points[top], heights > heights[top]
        distance = np.linalg.norm(offsets / fit_cloud(points, own, dense=False).scale, axis=1)
        near = higher & (distance < distance[own].max())
        if not near.any():
            continue
        other = groups == groups[np.argmin(np.where(near, distance, np.inf))]
        if heights[other].min() > heights[top]:  # that is a spike, and this group is its base
            continue
        # In many dimensions all distances are alike, so a gap shows only along Fisher's discriminant of the two groups.
        within = xp.vstack([points[side] - points[side].mean(0) for side in (own, other)])
        cloud = fit_cloud(within, xp.ones(len(within), bool))
        direction = (points[own].mean(0) - points[other].mean(0)) / cloud.scale
        if cloud.root_inverse is not None:
            direction = cloud.root_inverse.T @ (cloud.root_inverse @ direction)
        along = offsets @ (direction / cloud.scale)
        if np.any(-along[near & other] < along[own].std()):
            peaks[peaks == group] = peaks[groups[np.argmax(other)]]
    return peaks


def _at_own_values(result: Fields) -> Fields:
    """Make the parameters that vary the positions of the samples. An angle is scaled to a turn of 2 pi."""
    bounds, kept = bounds_by_column(result), result.log_weights > -np.inf
    table = {name: x.astype(float) for name, x in columns(result.samples).items() if np.ptp(x[kept].astype(float)) > 0}
    periods = xp.array([own.high - own.low if (own := bounds.get(name)) and own.periodic else 0 for name in table])
    positions = xp.column_stack(list(table.values())) * xp.where(periods > 0, 2 * np.pi / periods, 1)
    return replace(result, positions=positions, periodic=periods > 0)


def _mode(result: Fields, rows: np.ndarray) -> Mode:
    """Make the mode that holds the samples at these rows."""
    log_weights = result.log_weights[rows]
    log_share = np.logaddexp.reduce(log_weights)
    # The variance of the log share is its counting noise, doubled because chains mix the modes only in part.
    variance = 2 * max(np.expm1(-log_share), 0) / result.effective_sample_size
    error = xp.sqrt(result.log_evidence_error**2 + variance)
    samples = jax.tree.map(lambda x: x[rows], result.samples)
    return jax.device_put(
        Mode(result.log_evidence + log_share, error, np.exp(log_share), samples, log_weights - log_share)
    )
