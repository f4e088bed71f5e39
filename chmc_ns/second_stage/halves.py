"""Split a run's samples into its two halves, and compare the modes that they hold.

The halves share no ancestors, since seeds and difference moves stay within each. So the second stage can use one to
check a density that was fitted to the other. And a mode that only one holds warns of modes that both lack, as in
capture and recapture.
"""

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.results.result import Result

# The tuning numbers here were chosen by trial.
# Each is a share of the posterior.
# A half that holds less than this has too few samples to fit to, or to check with.
SMALLEST_HALF = 0.15
SMALLEST_MODE = 0.03  # a lighter mode can be missing from one half by chance, and little is lost
MOST_SEEN_ONCE = 0.15  # with more in modes that only one half holds, the search is thorough, and the run may be flagged


def apart(result: Result) -> Array:
    """Give the log weights of each half, in shape (2, samples), with -inf for the samples of the other.

    If the run's own halves are unknown or lopsided, alternate samples stand in for them.
    """
    log_weights = xp.asarray(result.log_weights, float)
    half = _alternating(result.log_likelihood, log_weights)
    if result.half is not None:
        share = xp.exp(log_weights) @ result.half
        half = xp.where(xp.abs(share - 0.5) < 0.5 - SMALLEST_HALF, result.half, half)
    return xp.where(half == np.array([[False], [True]]), log_weights, -np.inf)


def _alternating(values: Array, log_weights: Array) -> Array:
    """Deal the samples into two halves in turn, and give the mask of one.

    Copies of a sample lie side by side with one value, and stay together. If most samples share their values, as on a
    plateau, they are dealt one by one.
    """
    group = xp.cumsum(xp.append(True, values[1:] != values[:-1]))
    return xp.where(2 * group[-1] < xp.sum(log_weights > -np.inf), np.arange(len(group)), group) % 2 == 1


def by_half(modes: Array, half: Array, room: int) -> Array:
    """Give the share of the posterior that each half has in each mode, in shape (2, room).

    `modes` and `half` label samples of equal weight, and `room` is the most modes that there can be.
    """
    return xp.sum_by(modes + room * half, xp.full(len(modes), 1 / len(modes)), 2 * room).reshape(2, room)


def are_doubtful(held: Array, shares: Array, confirmed: Array) -> Array:
    """Tell whether the modes that only one half holds suggest that both have missed others.

    `held` comes from `by_half`. `shares` has shape (room,), and is each mode's part of the posterior.

    Modes that are `confirmed` were found in another way too, and do not count. One mode alone is no sign of a family of
    them, since the half that finds it first soon crowds out the other.
    """
    seen_once = xp.where(((held > 0).sum(0) == 1) & (shares > SMALLEST_MODE), shares, 0)
    return xp.minimum(seen_once @ ~confirmed, 1 - shares.max()) > MOST_SEEN_ONCE
