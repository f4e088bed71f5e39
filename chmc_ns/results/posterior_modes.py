"""The separate peaks of a finished run's posterior."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.weights import effective_size
from chmc_ns.geometry.circles import find_seam, unroll
from chmc_ns.geometry.metric import Metric
from chmc_ns.geometry.modes import fit_modes, room_for_modes
from chmc_ns.priors.prior import PyTree
from chmc_ns.results.condensed import Condensed, condense
from chmc_ns.results.findings import Findings

DRAWS = 4000  # that are searched for valleys


class Mode(NamedTuple):
    """One peak of the posterior."""

    log_evidence: Array  # () its part of Z
    log_evidence_error: Array  # ()
    weight: Array  # () its share of the posterior
    samples: PyTree  # leaves of shape (samples, ...)
    log_weights: Array  # (samples,) normalised within the mode


def find_modes(posterior: Condensed, periodic: Array | np.ndarray) -> tuple[Metric, Array]:
    """The shape of each mode, and where periodic coordinates are cut open."""
    points, usable = posterior.thinned(DRAWS)  # repeats would look like a peak
    seam = find_seam(points, usable, periodic)
    return fit_modes(unroll(points, seam, periodic), usable, room_for_modes(len(seam))).metric, seam


@xp.host()
def list_modes(result: Findings) -> list[Mode]:
    result = xp.fetch(result)
    metric, seam = find_modes(condense(result.positions, result.log_weights), result.periodic)
    labels, log_weights = metric.nearest(unroll(result.positions, seam, result.periodic)), result.log_weights
    modes = []
    for label in np.unique(labels[log_weights > -np.inf]):
        rows = np.flatnonzero((labels == label) & (log_weights > -np.inf))
        log_share = np.logaddexp.reduce(log_weights[rows])
        # Counting noise in the share, doubled because jumps mix the modes only in part in each round.
        variance = 2 * max(np.expm1(-log_share), 0) / effective_size(log_weights)
        mode = Mode(
            result.log_evidence + log_share,
            xp.sqrt(result.log_evidence_error**2 + variance),
            np.exp(log_share),
            jax.tree.map(lambda x, rows=rows: x[rows], result.samples),
            log_weights[rows] - log_share,
        )
        modes.append(jax.device_put(mode))
    return sorted(modes, key=lambda mode: -float(mode.weight))
