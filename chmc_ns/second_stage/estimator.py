"""From importance weights to log Z, with an error that holds.

Where the proposal never goes no large weight is drawn, so the weights cannot vouch for themselves. But the run's own
samples do go there. With w = posterior / proposal and any cap c,

    Z = E_proposal[min(w, c)] / E_posterior[min(1, c / w)].
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core import xp

TAIL = 256  # largest weights that are kept. The cap is never below the last of them.
MOST_WORTH = 200  # independent draws: the weights of a run's samples have errors in common, which more do not cure
COMMON_ERROR = 0.15  # of the share above the cap, from those errors
UNSEEN = 0.15  # over the worth of the samples: a share so small can escape them too
CAP_STEPS = 4  # the cap is a multiple of Z, which depends on it only a little
MIN_EFFECTIVE_DRAWS, MAX_UNREACHED = 100, 0.3  # beyond these the error itself is too rough to trust


class Sums(NamedTuple):
    """All that is kept of a stream of importance weights."""

    draws: Array  # ()
    largest: Array  # (TAIL,) log w, in ascending order
    log_rest: Array  # () of the sum of all other w
    log_rest_square: Array  # () and of their squares

    @staticmethod
    def empty() -> "Sums":
        nothing = xp.full((), -np.inf, float)
        return Sums(xp.zeros(()), xp.full(TAIL, -np.inf, float), nothing, nothing)

    def add(self, log_weights: Array) -> "Sums":
        rest, largest = xp.split(xp.sort(xp.append(self.largest, log_weights)), [len(log_weights)])
        return Sums(
            self.draws + len(log_weights),
            largest,
            xp.add_logs(self.log_rest, xp.logsumexp(rest)),
            xp.add_logs(self.log_rest_square, xp.logsumexp(2 * rest)),
        )


class Estimate(NamedTuple):
    log_integral: Array  # ()
    error: Array  # ()
    sample_error: Array  # () the part of it that comes from the posterior samples
    unreached: Array  # () the share of the posterior above the cap, for which only they can vouch
    effective_draws: Array  # () Kish's size of the capped weights
    tail_shape: Array  # () Hill's estimate of k, where P(w > x) falls as x^(-1/k). It errs on the high side.
    log_cap: Array  # ()
    trusted: Array  # ()

    @staticmethod
    def none() -> "Estimate":
        zero = xp.zeros(())
        return Estimate(zero, zero + np.inf, zero, zero, zero, zero, zero + np.inf, xp.asarray(False))


class _Capped(NamedTuple):
    log_cap: Array  # ()
    log_integral: Array  # ()
    log_total: Array  # () of the capped weights
    reached: Array  # (samples,) min(1, c / w)
    log_most: Array  # () that the next cap may be. The first is the largest weight.


def estimate(sums: Sums, own_log_weights: Array, worth: Array) -> Estimate:
    """`own_log_weights` are those of posterior samples that the proposal was not fitted to, and are worth so many."""
    own = xp.where(xp.isnan(own_log_weights), np.inf, own_log_weights)
    # This cap balances the noise of the draws against that of the samples, as in bridge sampling.
    log_multiple = xp.log(sums.draws / xp.minimum(worth, MOST_WORTH))

    def improve(_: Array, last: _Capped) -> _Capped:
        log_cap = xp.minimum(xp.fmax(last.log_integral + log_multiple, sums.largest[0]), last.log_most)
        log_total = xp.add_logs(sums.log_rest, xp.logsumexp(xp.minimum(sums.largest, log_cap)))
        reached = xp.exp(xp.minimum(log_cap - own, 0))
        return _Capped(log_cap, log_total - xp.log(sums.draws * reached.mean()), log_total, reached, zero + np.inf)

    zero = xp.zeros(())
    first = _Capped(zero, zero + np.inf, zero, own, sums.largest[-1])
    log_cap, log_integral, log_total, reached, _ = xp.fori_loop(0, 1 + CAP_STEPS, improve, first)
    log_square = xp.add_logs(sums.log_rest_square, xp.logsumexp(2 * xp.minimum(sums.largest, log_cap)))
    effective, unreached = xp.exp(2 * log_total - log_square), 1 - reached.mean()

    from_draws = xp.maximum(1 / effective - 1 / sums.draws, 0)
    from_samples = (reached.var() / worth + (COMMON_ERROR * unreached) ** 2) / (1 - unreached) ** 2 + (
        UNSEEN / worth
    ) ** 2
    found = Estimate(
        log_integral=log_integral,
        error=xp.sqrt(from_draws + from_samples),
        sample_error=xp.sqrt(from_samples),
        unreached=unreached,
        effective_draws=effective,
        tail_shape=xp.nan_to_num(xp.mean(sums.largest[1:] - sums.largest[0])),
        log_cap=log_cap,
        trusted=(effective >= MIN_EFFECTIVE_DRAWS) & (unreached < MAX_UNREACHED),
    )
    return xp.choose(xp.isfinite(found.log_integral + found.error), found, Estimate.none())
