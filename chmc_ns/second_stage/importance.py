"""Adaptive importance sampling: draw, weigh, and refit the mixture for as long as that is cheaper than more draws."""

from typing import NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.keys import substream
from chmc_ns.density.fit import Density
from chmc_ns.second_stage import chains
from chmc_ns.second_stage.adaptation import ADAPTING_SHARE, adapted, num_chains
from chmc_ns.second_stage.estimator import Estimate, Sums, estimate
from chmc_ns.second_stage.integral import Draws, Integral, Measured, Samples

# All are measured.
MARGIN = 0.95  # of the target: to stop the moment that the error dips below it would favour errors that are too small
ADAPT_IF, EFFICIENT = 5, 0.8  # adapt if so many more batches would be needed, unless this share of draws is effective
SURE_ADAPTATIONS, MOST_ADAPTATIONS = 3, 8  # after the first, only while each cuts the error to IMPROVEMENT of the last
IMPROVEMENT = 0.9  # and the draws end when twice as many leave this share of the error: the samples set its floor
OUT_OF_REACH, PATIENCE = 5, 25  # give up if the budget would leave so many times the target, after so many batches
PATIENT_SHARE = 0.25  # or after this share of the budget
TEMPERATURES = 16, 1024  # of annealing, at least and at most
FEWEST_BATCHES = 3  # of paths: one backwards, and two forwards before giving up


class _Pass(NamedTuple):
    measured: Measured
    sums: Sums  # since the last adaptation
    batches: Array  # ()
    adaptations: Array  # () the first is to one half of the samples, before any draw
    earlier: tuple[Array, Array]  # the draws and the error, when last adapted or when the draws last doubled
    adapt: Array  # () before the next batch
    go_on: Array  # ()


def excess(found: Estimate, target_error: Array) -> Array:
    """How many times more draws the target needs."""
    return xp.where(found.trusted, (found.error / (MARGIN * target_error)) ** 2, np.inf)


def measure(
    key: Array,
    integral: Integral,
    density: Density,
    samples: Samples,
    target_error: Array,
    budget: Array,
    anneals: bool = False,
) -> Measured:
    """Draw batches as large as the samples' halves. Only those since the last adaptation count in the estimate.

    If the caller `anneals`, stop where that would be cheaper.
    """
    size, cost = len(samples.fitted), integral.cost

    def batch(last: _Pass) -> _Pass:
        stream, unreached = substream(key, last.batches), last.measured.estimate.unreached / target_error
        done = xp.when(
            last.adapt,
            lambda: adapted(stream, integral, density, last.measured, last.adaptations, unreached, budget),
            last.measured,
        )
        u, positions, log_q = density._replace(mixture=done.mixture).sample(stream, 0, size)
        log_density, log_likelihood = integral.at(positions)
        log_weights = xp.where(log_density - log_q < np.inf, log_density - log_q, -np.inf)

        sums = xp.choose(last.adapt, Sums.empty(), last.sums).add(log_weights)
        found, spent = estimate(sums, done.own_log_weights, done.samples.held_out_size), done.spent + cost
        draws = done.draws.joined(u, positions, log_likelihood, xp.minimum(log_weights, found.log_cap))

        needed, adaptations = excess(found, target_error), last.adaptations + last.adapt
        improving = found.error < IMPROVEMENT * last.earlier[1]
        may_adapt = last.adapt & (adaptations <= MOST_ADAPTATIONS) & (spent <= ADAPTING_SHARE * budget)
        slow = (needed > 1 + ADAPT_IF) | (xp.maximum(found.sample_error, found.unreached) > MARGIN * target_error)
        hopeful = (found.effective_draws < EFFICIENT * sums.draws) & (improving | (adaptations <= SURE_ADAPTATIONS))
        adapt = may_adapt & slow & hopeful
        doubled = sums.draws >= xp.maximum(2 * last.earlier[0], PATIENCE * size)
        out_of_reach = needed * sums.draws > OUT_OF_REACH**2 * (sums.draws + (budget - spent) / cost * size)
        tried = ~last.adapt & (sums.draws >= size * xp.minimum(PATIENCE, PATIENT_SHARE * budget / cost))
        futile = tried & out_of_reach | doubled & ~improving
        if anneals:
            futile |= ~adapt & _would_anneal(
                integral, done, (found.error / target_error) ** 2 * sums.draws, target_error
            )
        return _Pass(
            measured=done._replace(estimate=found, draws=draws, spent=spent),
            sums=sums,
            batches=last.batches + 1,
            adaptations=adaptations,
            earlier=xp.choose(last.adapt | doubled, (sums.draws, found.error), last.earlier),
            adapt=adapt,
            go_on=(needed > 1) & (spent + cost <= budget) & ~futile,
        )

    def going(last: _Pass) -> Array | bool:
        done = last.measured
        return integral.allows(
            last.go_on, lambda: f"importance sampling: error {done.estimate.error:.3f}, {done.spent:.2e} evaluations"
        )

    zero, none, zeros = xp.zeros(()), xp.asarray(0, int), xp.zeros(size)
    no_draws = Draws(samples.fitted, integral.harmless + zeros[:, None], zeros, zero - np.inf)
    nothing = Measured(Estimate.none(), density.mixture, samples, zeros, no_draws, zero)
    first = _Pass(nothing, Sums.empty(), none, none, (zero, zero + np.inf), xp.asarray(True), cost <= budget)
    return xp.while_loop(going, batch, first).measured


def temperatures_for(own_log_weights: Array) -> Array:
    """Annealing divides the variance of log w by about the number of temperatures, and is cheapest when that is 1."""
    return xp.clip(xp.ceil(_variance(own_log_weights)), *TEMPERATURES)


def _variance(values: Array) -> Array:
    """Of a Gaussian with their quartiles."""
    low, high = xp.sort(values)[np.array([1, 3]) * len(values) // 4]
    return ((high - low) / 1.35) ** 2


def _would_anneal(integral: Integral, done: Measured, needed_draws: Array, target_error: Array) -> Array:
    """Whether paths would reach the target for less. Log-normal weights have a relative variance of exp(s^2) - 1."""
    assert integral.evaluator is not None
    count, batch = temperatures_for(done.own_log_weights), num_chains(len(done.own_log_weights))
    paths = xp.expm1(xp.minimum(_variance(done.own_log_weights) / count, 1)) / target_error**2
    price = (paths + FEWEST_BATCHES * batch) * count * chains.num_steps(integral.evaluator.model)
    return (done.samples.step_size > 0) & (needed_draws > price)
