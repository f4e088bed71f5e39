"""Adaptive importance sampling: draw, weigh, and refit the mixture for as long as that is cheaper than more draws."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.weights import systematic
from chmc_ns.geometry.mixture import Mixture
from chmc_ns.geometry.mixture_fit import grow
from chmc_ns.second_stage import slopes
from chmc_ns.second_stage.estimator import Estimate, Sums, estimate
from chmc_ns.second_stage.proposal import Coordinates, Half

MARGIN = 0.95  # of the target: to stop the moment that the error dips below it would favour errors that are too small
ADAPT_IF = 5  # more batches would be needed, at least
SURE_ADAPTATIONS, MOST_ADAPTATIONS = 2, 8  # after the first, only while each cuts the error to IMPROVEMENT of the last
IMPROVEMENT = 0.9
ADAPTING_SHARE = 0.4  # of the budget, at most
OUT_OF_REACH = 5  # give up if all of the budget would leave so many times the target
PATIENCE, PATIENCE_IN_BATCHES = 0.25, 25  # but only after this share of it, or so many batches
STALLED = 0.9  # from then on, give up too if twice the draws leave this share of the error: the samples set its floor


@dataclass(frozen=True)
class Integral:
    """What is to be measured, and what is known of it."""

    log_density: Callable[[Array], tuple[Array, Array]]  # of positions; and their log L
    cost: int  # of one batch
    coordinates: Coordinates
    fitted: Half
    held_out: Half
    may_go_on: Callable[[str], bool] | None = None  # on the host: told what is being done, before more work


class Draws(NamedTuple):
    """One batch of equal weights, resampled from all since the last adaptation."""

    u: Array
    positions: Array
    log_likelihood: Array


class Measured(NamedTuple):
    estimate: Estimate
    mixture: Mixture
    draws: Draws
    spent: Array  # ()


class _Milestone(NamedTuple):
    """Passed each time that the draws have doubled."""

    draws: Array  # ()
    error: Array  # ()


class _Pass(NamedTuple):
    measured: Measured
    log_kept: Array  # () of the sum of the capped weights that the draws stand for
    sums: Sums  # since the last adaptation
    own_log_weights: Array  # (batch,) of the held-out samples
    batches: Array  # ()
    adaptations: Array  # ()
    error_before: Array  # () of the batch that led to the last adaptation
    milestone: _Milestone
    adapt: Array  # () before the next batch
    go_on: Array  # ()


def measure(
    key: Array,
    stream: int,
    integral: Integral,
    mixture: Mixture,
    target_error: Array,
    budget: Array,
) -> Measured:
    """Draw batches as large as the samples' halves. Only those since the last adaptation count in the estimate."""
    size, cost, coordinates = len(integral.fitted.rows), integral.cost, integral.coordinates
    both, log_jacobians = coordinates.from_position(xp.vstack([integral.fitted.positions, integral.held_out.positions]))
    fitted, held_out = both[:size], both[size:]
    own_log_density = integral.held_out.log_density + log_jacobians[size:]

    def adapted(last: _Pass) -> Mixture:
        worth = xp.minimum(last.measured.estimate.effective_draws, size)
        weights = xp.repeat(xp.stack([integral.fitted.worth, worth]), size)
        points = xp.vstack([fitted, last.measured.draws.u])[systematic(weights, size)]
        old = last.measured.mixture
        new = grow(old, points, xp.minimum(integral.fitted.worth + worth, size), held_out)
        if points.shape[1] < slopes.FROM_DIM:
            return new
        # A fit to gradients can be better than any to these points.
        return xp.choose(old.log_density(held_out).mean() > new.log_density(held_out).mean(), old, new)

    def batch(last: _Pass) -> _Pass:
        mixture = xp.when(last.adapt, lambda: adapted(last), last.measured.mixture)
        fresh = last.adapt | (last.batches == 0)
        own = xp.when(fresh, lambda: own_log_density - mixture.log_density(held_out), last.own_log_weights)

        u = mixture.draw(key, stream - last.batches, size)
        positions, log_jacobian = coordinates.to_position(u)
        # A draw so far out that it is not a number must not reach the user's likelihood.
        sound = xp.isfinite(positions).all(1)
        positions = xp.where(sound[:, None], positions, integral.fitted.positions[0])
        log_density, log_likelihood = integral.log_density(positions)
        log_weights = log_density + log_jacobian - mixture.log_density(u)
        log_weights = xp.where(sound & (log_weights < np.inf), log_weights, -np.inf)

        sums = xp.choose(fresh, Sums.empty(), last.sums).add(log_weights)
        found, spent = estimate(sums, own, integral.held_out.worth), last.measured.spent + cost
        new, log_kept = Draws(u, positions, log_likelihood), xp.where(fresh, -np.inf, last.log_kept)
        draws, log_kept = _absorb(last.measured.draws, log_kept, new, xp.minimum(log_weights, found.log_cap))

        excess = xp.where(found.trusted, (found.error / (MARGIN * target_error)) ** 2, np.inf)
        adaptations = last.adaptations + last.adapt
        improving = (adaptations < SURE_ADAPTATIONS) | (found.error < IMPROVEMENT * last.error_before)
        affordable = (adaptations < MOST_ADAPTATIONS) & (spent <= ADAPTING_SHARE * budget)
        adapt = fresh & (excess > 1 + ADAPT_IF) & improving & affordable
        at_the_end = excess * sums.draws / (sums.draws + (budget - spent) / cost * size)
        hopeless = (
            ~adapt
            & (spent >= xp.minimum(PATIENCE * budget, PATIENCE_IN_BATCHES * cost))
            & (at_the_end > OUT_OF_REACH**2)
        )
        doubled = sums.draws >= xp.maximum(2 * last.milestone.draws, PATIENCE_IN_BATCHES * size)
        stalled = doubled & (found.error > STALLED * last.milestone.error)
        milestone = xp.choose(doubled, _Milestone(sums.draws, found.error), last.milestone)
        go_on = (excess > 1) & (spent + cost <= budget) & ~hopeless & ~stalled
        error_before = xp.where(adapt, found.error, last.error_before)
        measured = Measured(found, mixture, draws, spent)
        batches = last.batches + 1
        return _Pass(measured, log_kept, sums, own, batches, adaptations, error_before, milestone, adapt, go_on)

    zero, none = xp.zeros(()), xp.asarray(0, int)
    nothing = Measured(Estimate.none(), mixture, Draws(fitted, integral.fitted.positions, xp.zeros(size)), zero)
    start, no = _Milestone(zero, zero + np.inf), xp.asarray(False)
    first = _Pass(nothing, zero, Sums.empty(), xp.zeros(size), none, none, zero, start, no, cost <= budget)

    def going(last: _Pass) -> Array | bool:
        if integral.may_go_on is None or not last.go_on:
            return last.go_on
        done = last.measured
        return integral.may_go_on(f"importance sampling: error {done.estimate.error:.3f}, {done.spent:.2e} evaluations")

    return xp.while_loop(going, batch, first).measured


def _absorb(kept: Draws, log_kept: Array, new: Draws, log_weights: Array) -> tuple[Draws, Array]:
    """Resample from the kept draws, whose weights add up to exp(log_kept), and the new."""
    size = len(log_weights)
    log_total = xp.logaddexp(log_kept, xp.logsumexp(log_weights))
    weights = xp.nan_to_num(xp.exp(xp.append(xp.full(size, log_kept - np.log(size)), log_weights) - log_total))
    # The offset must differ from batch to batch, and have nothing to do with where the draws lie.
    rows = systematic(weights, size, xp.nan_to_num(size * log_total % 1))
    return jax.tree.map(lambda a, b: xp.concatenate([a, b])[rows], kept, new), log_total
