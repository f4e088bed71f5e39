"""Turn importance weights into an estimate of log Z and its error.

Where the proposal never goes no large weight is drawn, so the weights cannot vouch for themselves. But the run's own
samples do go there. With w = posterior / proposal and any cap c,

    Z = E_proposal[min(w, c)] / E_posterior[min(1, c / w)],

which is a form of bridge sampling (Meng and Wong 1996). Plain, annealed and emulated importance sampling all add their
weights to `Sums`, and call `estimate` after each batch.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core import xp

TAIL = 256  # so many of the largest weights are kept one by one, and the cap is never below the least of them
# In setting the cap, the samples count as at most so many independent draws. Their weights have errors in common, which
# more samples do not cure.
MOST_WORTH = 200
# The next two were set by the calibration in docs/benchmarks.md.
# Those common errors add this fraction of the share of the posterior above the cap to the error of log Z.
COMMON_ERROR = 0.15
UNSEEN = 0.15  # this over the samples' effective size is a share of the posterior that they too could miss
# Slow chains fail to reach thin arms, where the proposal fails too. On horseshoes of 13 and 25 parameters, the share of
# the posterior that both lacked was about 0.06 times the share in which a weight is over POOR_FIT times Z. HIDDEN_ARMS
# is that with a margin. The term is limited to MOST_HIDDEN, since on mixtures a still poorer fit hid no more.
HIDDEN_ARMS, POOR_FIT, MOST_HIDDEN = 0.09, 10, 0.018
CAP_STEPS = 4  # iterations for the cap: it is a multiple of Z, which depends on it only a little
# An estimate is trusted if its capped weights are worth MIN_EFFECTIVE_DRAWS, and less than MAX_UNREACHED of the
# posterior is above the cap. Beyond these limits the error itself is too rough.
MIN_EFFECTIVE_DRAWS, MAX_UNREACHED = 100, 0.3
# Derived: the share of the posterior whose weight is above that of n true samples exceeds BY_CHANCE / n once in 1,000.
# Samples are incomplete if the draws find MOST_LACKED more than that, which is chosen as a few usual errors, and the
# tail's shape is above ENDLESS_TAIL, where the weights have no variance and so much more may be unseen.
BY_CHANCE, MOST_LACKED, ENDLESS_TAIL = 7, 0.03, 0.5


class Sums(NamedTuple):
    """A summary of a stream of importance weights, of fixed size, from which capped sums can be found."""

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
    """The log of an integral, with its error and the diagnostics of its weights."""

    log_integral: Array  # ()
    error: Array  # ()
    sample_error: Array  # () the part of it that comes from the posterior samples
    unreached: Array  # () the share of the posterior above the cap, for which only they can vouch
    effective_draws: Array  # () Kish's size of the capped weights
    tail_shape: Array  # () Hill's estimate of k, where P(w > x) falls as x^(-1/k). It errs on the high side.
    log_cap: Array  # ()
    trusted: Array  # ()
    incomplete: Array  # () whether the samples lack a part of the posterior that the draws have only touched

    @staticmethod
    def none() -> "Estimate":
        """Give the estimate that stands for no measurement: it has an infinite error, and is not trusted."""
        zero = xp.zeros(())
        return Estimate(zero, zero + np.inf, zero, zero, zero, zero, zero + np.inf, zero > 0, zero > 0)


class _Capped(NamedTuple):
    """One step of the iteration that finds the cap and the integral together."""

    log_cap: Array  # ()
    log_integral: Array  # ()
    log_total: Array  # () of the capped weights
    reached: Array  # (samples,) min(1, c / w)
    log_most: Array  # () the limit on the next cap, which holds the first cap to the largest weight


def with_doubt(found: Estimate, own_log_weights: Array, doubt: Array) -> Estimate:
    """Widen the error for what the draws and the samples may both lack. The weights are those of the plain proposal."""
    poor = xp.mean(own_log_weights > found.log_integral + np.log(POOR_FIT))
    return _widened(found, doubt * xp.minimum(HIDDEN_ARMS * poor, MOST_HIDDEN))


def inheriting(later: Estimate, earlier: Estimate) -> Estimate:
    """Widen the error of an estimate whose samples were the draws of an earlier one, and so are no surer than its."""
    return _widened(later, xp.sqrt(xp.maximum(earlier.sample_error**2 - later.sample_error**2, 0)))


def _widened(found: Estimate, more: Array) -> Estimate:
    return found._replace(error=xp.hypot(found.error, more), sample_error=xp.hypot(found.sample_error, more))


def estimate(sums: Sums, own_log_weights: Array, worth: Array) -> Estimate:
    """Estimate the log integral and its error by the formula above, or give `Estimate.none()` if either is not finite.

    `own_log_weights` are log w at posterior samples that the proposal was not fitted to, and `worth` is the effective
    size of those samples.
    """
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
    tail_shape = xp.nan_to_num(xp.mean(sums.largest[1:] - sums.largest[0]))
    lacked = xp.exp(xp.minimum(sums.largest, log_cap) - log_total) @ (sums.largest > own.max())
    found = Estimate(
        log_integral=log_integral,
        error=xp.sqrt(from_draws + from_samples),
        sample_error=xp.sqrt(from_samples),
        unreached=unreached,
        effective_draws=effective,
        tail_shape=tail_shape,
        log_cap=log_cap,
        trusted=(effective >= MIN_EFFECTIVE_DRAWS) & (unreached < MAX_UNREACHED),
        incomplete=(lacked > MOST_LACKED + BY_CHANCE / worth) & (tail_shape > ENDLESS_TAIL),
    )
    return xp.choose(xp.isfinite(found.log_integral + found.error), found, Estimate.none())
