"""The separate peaks of a finished run's posterior."""

import warnings
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.weights import effective_size, normalise
from chmc_ns.geometry.circles import find_seam, unroll
from chmc_ns.geometry.modes import fit_modes
from chmc_ns.priors.prior import PyTree
from chmc_ns.results.condensed import condense
from chmc_ns.results.findings import Findings

DRAWS = 4000  # that are searched for valleys
MOST_MODES = DRAWS // 6  # a mode needs six of them
MATRIX_ENTRIES = 2**22  # in the shapes of all modes together


class Mode(NamedTuple):
    """One peak of the posterior."""

    log_evidence: Array  # () its part of Z
    log_evidence_error: Array  # ()
    weight: Array  # () its share of the posterior
    samples: PyTree  # leaves of shape (samples, ...)
    log_weights: Array  # (samples,) normalised within the mode


@xp.host()
def list_modes(result: Findings) -> list[Mode]:
    """Modes that the second stage added are sought by themselves, since no valley parts a spike from its base."""
    result = xp.fetch(result)
    added = np.zeros(len(result.log_weights), bool) if result.added is None else result.added
    groups = (np.flatnonzero(kind & (result.log_weights > -np.inf)) for kind in (~added, added))
    modes = [_mode(result, rows) for group in groups if len(group) for rows in _parts(result, group)]
    return sorted(modes, key=lambda mode: -float(mode.weight))


def _parts(result: Findings, rows: np.ndarray) -> list[np.ndarray]:
    positions = result.positions[rows]
    points, usable = condense(positions, normalise(result.log_weights[rows])).thinned(DRAWS)  # repeats look like a peak
    seam = find_seam(points, usable, result.periodic) if result.periodic.any() else 0.0
    room = int(np.clip(MATRIX_ENTRIES // positions.shape[1] ** 2, 2, MOST_MODES))
    metric = fit_modes(unroll(points, seam, result.periodic), usable, room).metric
    if metric.num_modes == room:
        warnings.warn(f"modes() stops at {room} in this dimension, so some that it lists may be several.", stacklevel=7)
    labels = metric.nearest(unroll(positions, seam, result.periodic))
    return [rows[labels == label] for label in np.unique(labels)]


def _mode(result: Findings, rows: np.ndarray) -> Mode:
    log_weights = result.log_weights[rows]
    log_share = np.logaddexp.reduce(log_weights)
    # Counting noise in the share, doubled because jumps mix the modes only in part in each round.
    variance = 2 * max(np.expm1(-log_share), 0) / effective_size(result.log_weights)
    error = xp.sqrt(result.log_evidence_error**2 + variance)
    samples = jax.tree.map(lambda x: x[rows], result.samples)
    return jax.device_put(
        Mode(result.log_evidence + log_share, error, np.exp(log_share), samples, log_weights - log_share)
    )
