"""The two halves of a run, which share no ancestors: seeds and difference moves stay within each.

So one can check a density that was fitted to the other, and a mode that only one holds warns of modes that both lack,
as in capture and recapture.
"""

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.results.result import Result

# All are measured.
SMALLEST_HALF = 0.15  # of the posterior: a half that holds less has too few samples to fit to, or to check with
SMALLEST_MODE = 0.03  # of the posterior: a lighter mode can be missing from one half by chance, and little is lost
MOST_SEEN_ONCE = 0.15  # of the posterior: with more, the search is thorough, and the run may be flagged


def apart(result: Result) -> Array:
    """Shape (2, samples): the log weights of each half. If the run's own are unknown or lopsided, samples alternate."""
    log_weights = xp.asarray(result.log_weights, float)
    half = _alternating(result.log_likelihood, log_weights)
    if result.half is not None:
        share = xp.exp(log_weights) @ result.half
        half = xp.where(xp.abs(share - 0.5) < 0.5 - SMALLEST_HALF, result.half, half)
    return xp.where(half == np.array([[False], [True]]), log_weights, -np.inf)


def _alternating(values: Array, log_weights: Array) -> Array:
    """Copies of a sample lie side by side with one value, and stay together. On a plateau all have one value."""
    group = xp.cumsum(xp.append(True, values[1:] != values[:-1]))
    return xp.where(2 * group[-1] < xp.sum(log_weights > -np.inf), np.arange(len(group)), group) % 2 == 1


def by_half(modes: Array, half: Array, room: int) -> Array:
    """Shape (2, room): the share of the posterior that each half has in each mode, from samples of equal weight."""
    return xp.sum_by(modes + room * half, xp.full(len(modes), 1 / len(modes)), 2 * room).reshape(2, room)


def seen_once(held: Array, shares: Array) -> Array:
    """Shape (room,): the `shares` of those modes that matter, and that only one half holds."""
    return xp.where(((held > 0).sum(0) == 1) & (shares > SMALLEST_MODE), shares, 0)


def are_doubtful(held: Array, shares: Array, confirmed: Array) -> Array:
    """Whether the modes that were seen once suggest unseen ones. Those `confirmed` were found in another way too.

    One mode alone is no sign of a family of them, since the half that finds it first soon crowds out the other.
    """
    return xp.minimum(seen_once(held, shares) @ ~confirmed, 1 - shares.max()) > MOST_SEEN_ONCE
