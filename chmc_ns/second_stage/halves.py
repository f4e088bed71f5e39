"""The two halves of a run, which share no ancestors: seeds and difference moves stay within each.

So one can check a density that was fitted to the other, and a mode that only one holds warns of modes that both lack,
as in capture and recapture.
"""

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.density.fit import Density
from chmc_ns.density.samples import Resampled, resample
from chmc_ns.results.result import Result
from chmc_ns.second_stage.search import Search

# All are measured.
SMALLEST_HALF = 0.15  # of the posterior: a half that holds less has too few samples to fit to, or to check with
SMALLEST_MODE = 0.03  # of the posterior: a lighter mode can be missing from one half by chance, and little is lost
MOST_SEEN_ONCE = 0.15  # of the posterior: with more, the search is thorough, and the run may be flagged


def split(result: Result, size: int) -> tuple[Resampled, Resampled, Array]:
    """One half to fit to, one to check with, and the share of the second.

    If the run's own halves are unknown or lopsided, the samples alternate.
    """
    log_weights = xp.asarray(result.log_weights, float)
    half = _alternating(result.log_likelihood, log_weights)
    if result.half is not None:
        share = xp.exp(log_weights) @ result.half
        half = xp.where(xp.abs(share - 0.5) < 0.5 - SMALLEST_HALF, result.half, half)
    fitted, held_out = (resample(result.positions, xp.where(own, log_weights, -np.inf), size) for own in (~half, half))
    return fitted, held_out, xp.exp(log_weights) @ half


def _alternating(values: Array, log_weights: Array) -> Array:
    """Copies of a sample lie side by side with one value, and stay together. On a plateau all have one value."""
    group = xp.cumsum(xp.append(True, values[1:] != values[:-1]))
    return xp.where(2 * group[-1] < xp.sum(log_weights > -np.inf), np.arange(len(group)), group) % 2 == 1


def shares_by_half(result: Result, density: Density, samples: Resampled) -> Array:
    """Shape (2, room): the share of the posterior that each half has in each mode."""
    assert result.half is not None
    room, size = density.mixture.room, len(samples.rows)
    cells = density.mode_at(samples.positions) + room * result.half[samples.rows]
    return xp.sum_by(cells, xp.full(size, 1 / size), 2 * room).reshape(2, room)


def seen_once(by_half: Array) -> Array:
    """Shape (room,): the share of the posterior in each mode that matters and that only one half holds."""
    total = by_half.sum(0)
    return xp.where((by_half.min(0) == 0) & (total > SMALLEST_MODE), total, 0)


def are_doubtful(shares: Array, found: Search, known: Array) -> Array:
    """Whether the modes that were seen once suggest unseen ones, after a search that began with `known` components.

    A mode that a climb from the prior has reached was seen twice. And one mode alone is no sign of a family of them,
    since the half that finds it first soon crowds out the other.
    """
    shares, added = xp.where(found.confirmed, 0, shares), xp.arange(len(shares)) >= known
    alone = ~xp.any(added & (found.mixture.table.mass > SMALLEST_MODE))
    return shares.sum() - alone * shares.max() > MOST_SEEN_ONCE
