"""The separate peaks of a finished run's posterior."""

import warnings
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.weights import effective_size, normalise
from chmc_ns.geometry.circles import find_seam, unroll
from chmc_ns.geometry.metric import Metric
from chmc_ns.geometry.modes import fit_modes, room_for_modes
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
    room = int(np.clip(MATRIX_ENTRIES // positions.shape[1] ** 2, 2, MOST_MODES))
    metric, seam = _fit(positions, result.log_weights[rows], result.periodic, room)
    if metric.num_modes == room:
        warnings.warn(f"modes() stops at {room} in this dimension, so some that it lists may be several.", stacklevel=7)
    labels = metric.nearest(unroll(positions, seam, result.periodic))
    return [rows[labels == label] for label in np.unique(labels)]


def _fit(positions: Array, log_weights: Array, periodic: Array, room: int) -> tuple[Metric, Array | float]:
    """The shapes of the modes, and where the circles were cut to fit them."""
    points, usable = condense(positions, normalise(log_weights)).thinned(DRAWS)  # repeats look like a peak
    seam = 0.0 if xp.on_host() and not periodic.any() else find_seam(points, usable, periodic)
    return fit_modes(unroll(points, seam, periodic), usable, room).metric, seam


def in_added_modes(result: Findings, positions: Array) -> Array:
    """Shape (points,): whether the modes that the run missed are denser at each position than its own are."""
    added, log_weights = xp.asarray(result.added), result.log_weights
    room = room_for_modes(positions.shape[1])

    def measure(kind: Array, densities: Array) -> Array:
        own = xp.where(added == (kind == 1), log_weights, -np.inf)
        metric, seam = _fit(result.positions, own, result.periodic, room)
        unrolled, log_share = unroll(positions, seam, result.periodic), xp.logsumexp(own)

        def densest(mode: Array, best: Array) -> Array:
            shape = metric.shape(mode)
            offset = unrolled - shape.centre
            white = offset / shape.scale if shape.inverse is None else offset @ shape.inverse.T
            log_weight = log_share + xp.log(shape.num_points / metric.shapes.num_points.sum())
            return xp.fmax(best, log_weight - shape.log_det - xp.sum(white**2, -1) / 2)

        return xp.put(densities, kind, xp.fori_loop(0, metric.num_modes, densest, densities[kind]))

    def compare() -> Array:
        densities = xp.fori_loop(0, 2, measure, xp.full((2, len(positions)), -np.inf, float))
        return densities[1] > densities[0]

    some, others = (xp.any(kind & (log_weights > -np.inf)) for kind in (added, ~added))
    return xp.when(some & others, compare, xp.full(len(positions), some))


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
