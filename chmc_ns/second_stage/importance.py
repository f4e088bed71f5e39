"""Importance sampling: one loop draws from a proposal and weighs, until the target, the budget, or no more progress.

The plain proposal here is the fitted mixture, which is refitted for as long as that is cheaper than more draws.
`annealing` and the emulator have the other two.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from chmc_ns.core import lanes, xp
from chmc_ns.core.keys import substream
from chmc_ns.density.fit import Density
from chmc_ns.second_stage import chains
from chmc_ns.second_stage.adaptation import ADAPTING_SHARE, REFILL_AT, adapted, is_unfilled, num_chains
from chmc_ns.second_stage.estimator import Estimate, Sums, estimate, with_doubt
from chmc_ns.second_stage.integral import Draws, Integral, Measured, Samples

# All were chosen by trial, on the problems of benchmarks/problems.py.
MARGIN = 0.95  # of the target: to stop the moment that the error dips below it would favour errors that are too small
ADAPT_IF, EFFICIENT = 5, 0.8  # adapt if so many more batches would be needed, unless this share of draws is effective
SURE_ADAPTATIONS, MOST_ADAPTATIONS = 3, 8  # after the first, only while each cuts the error to IMPROVEMENT of the last
IMPROVEMENT = 0.9  # and the draws end when twice as many leave this share of the error: the samples set its floor
OUT_OF_REACH, PATIENCE = 5, 25  # give up if the budget would leave so many times the target, after so many batches
PATIENT_SHARE = 0.25  # or after this share of the budget
TEMPERATURES = 16, 1024  # of annealing, at least and at most
FEWEST_BATCHES = 3  # of paths: one backwards, and two forwards before giving up
DRAWS_PER_EVALUATION = 8  # chosen by argument: to make and weigh so many fills a device as one likelihood does


class Batch(NamedTuple):
    """Weighed draws. The first four fields have a leading axis of draws."""

    u: Array  # (dim,) in the mixture's coordinates
    positions: Array  # (dim,)
    log_likelihood: Array  # ()
    log_weights: Array  # ()
    own_log_weights: Array  # (samples,) those that the held-out samples would have
    own_size: Array  # () the effective size of those
    restarts: Array | bool  # () whether the proposal has changed, so that earlier draws no longer count


class Tally(NamedTuple):
    """The state of the loop."""

    measured: Measured
    sums: Sums  # of the weights that count
    batches: Array  # () so far
    memory: Any  # what the proposal carries from batch to batch
    hopeful: Array | bool  # () whether another batch is worth its cost


class Proposal(Protocol):
    @property
    def cost(self) -> Any:
        """The evaluations that must be left for another batch."""

    def draw(self, last: Tally) -> tuple[Tally, Batch]:
        """Draw and weigh a batch. The tally comes back with its cost, and with any change to the proposal."""

    def review(self, tally: Tally, wanted: Array) -> Tally:
        """Tell by `hopeful` whether to go on. More draws are `wanted` if the target has not been reached."""


def sample(
    integral: Integral,
    proposal: Proposal,
    start: Measured,
    memory: Any,
    wanted: Any,
    target_error: Array,
    budget: Array,
) -> Measured:
    """Draw batches from the proposal if any are `wanted`, and give the estimate from those since it last changed."""

    def one_batch(last: Tally) -> Tally:
        tally, batch = proposal.draw(last)
        sums = xp.choose(batch.restarts, Sums.empty(), last.sums).add(batch.log_weights)
        found, draws = estimate(sums, batch.own_log_weights, batch.own_size), last.measured.draws
        found = with_doubt(found, tally.measured.own_log_weights, tally.measured.samples.doubt)
        draws = draws._replace(log_total=xp.where(batch.restarts, -np.inf, draws.log_total))
        draws = draws.joined(*batch[:3], xp.minimum(batch.log_weights, found.log_cap))
        measured = tally.measured._replace(estimate=found, draws=draws)
        tally = tally._replace(measured=measured, sums=sums, batches=last.batches + 1)
        return proposal.review(tally, excess(found, target_error) > 1)

    def unfinished(tally: Tally) -> Array:
        worthwhile = tally.hopeful & (tally.measured.spent + proposal.cost <= budget)
        return integral.may_go_on(worthwhile, lambda: f"importance sampling: error {tally.measured.estimate.error:.3f}")

    first = Tally(start, Sums.empty(), xp.asarray(0, int), memory, xp.asarray(wanted))
    weight = max(len(start.samples.fitted) // DRAWS_PER_EVALUATION, 1)
    return xp.while_loop(unfinished, lambda last: lanes.packed(lambda: one_batch(last), weight), first).measured


def excess(found: Estimate, target_error: Array) -> Array:
    """Give how many times more draws the target needs."""
    return xp.where(found.trusted, (found.error / (MARGIN * target_error)) ** 2, np.inf)


def unmeasured(integral: Integral, density: Density, samples: Samples) -> Measured:
    """Give the state of importance sampling before its first draw."""
    zero, zeros = xp.zeros(()), xp.zeros(len(samples.fitted))
    no_draws = Draws(samples.fitted, integral.harmless + zeros[:, None], zeros, zero - np.inf)
    return Measured(Estimate.none(), density.mixture, samples, zeros, no_draws, zero)


def measure(
    key: Array,
    integral: Integral,
    density: Density,
    samples: Samples,
    target_error: Array,
    budget: Array,
    anneals: bool = False,
) -> Measured:
    """Measure the integral by draws from the density. If the caller `anneals`, stop where that would be cheaper."""
    proposal, zero = _Adaptive(key, integral, density, target_error, budget, anneals), xp.zeros(())
    memory = _Adaptations(xp.asarray(0, int), xp.asarray(True), zero, zero + np.inf)
    return sample(integral, proposal, unmeasured(integral, density, samples), memory, True, target_error, budget)


class _Adaptations(NamedTuple):
    number: Array  # () so far. The first is to one half of the samples, before any draw.
    due: Array  # () whether one comes before the next batch
    draws: Array  # () at the last one, or when the draws last doubled
    error: Array  # () then


@dataclass(frozen=True)
class _Adaptive:
    """The fitted density as a proposal, with batches as large as the halves of the samples."""

    key: Array
    integral: Integral
    density: Density
    target_error: Array
    budget: Array
    anneals: bool

    @property
    def cost(self) -> int:
        return self.integral.cost

    def draw(self, last: Tally) -> tuple[Tally, Batch]:
        key, unreached = substream(self.key, last.batches), last.measured.estimate.unreached / self.target_error
        inputs = key, self.integral, self.density, last.measured, last.memory.number, unreached, self.budget
        done = xp.when(last.memory.due, lambda: adapted(*inputs), last.measured)
        u, positions, log_q = self.density._replace(mixture=done.mixture).sample(key, 0, len(done.samples.fitted))
        log_density, log_likelihood = self.integral.at(positions)
        log_weights = xp.where(log_density - log_q < np.inf, log_density - log_q, -np.inf)
        own = done.own_log_weights, done.samples.held_out_size
        batch = Batch(u, positions, log_likelihood, log_weights, *own, restarts=last.memory.due)
        return last._replace(measured=done._replace(spent=done.spent + self.cost)), batch

    def review(self, tally: Tally, wanted: Array) -> Tally:
        """Adapt again while that cuts the error. Give up if the target is out of reach, or more draws gain nothing."""
        done, draws, last = tally.measured, tally.sums.draws, tally.memory
        found, size, target_error, budget = done.estimate, len(done.samples.fitted), self.target_error, self.budget
        needed, count = excess(found, target_error), last.number + last.due
        improving = found.error < IMPROVEMENT * last.error
        may_adapt = last.due & (count <= MOST_ADAPTATIONS) & (done.spent <= ADAPTING_SHARE * budget)
        slow = (needed > 1 + ADAPT_IF) | (xp.maximum(found.sample_error, found.unreached) > MARGIN * target_error)
        promising = (found.effective_draws < EFFICIENT * draws) & (improving | (count <= SURE_ADAPTATIONS))
        adapt = may_adapt & (wanted & slow & promising | is_unfilled(done) & (count <= REFILL_AT))

        doubled = draws >= xp.maximum(2 * last.draws, PATIENCE * size)
        out_of_reach = needed * draws > OUT_OF_REACH**2 * (draws + (budget - done.spent) / self.cost * size)
        tried = ~last.due & (draws >= size * xp.minimum(PATIENCE, PATIENT_SHARE * budget / self.cost))
        futile = tried & out_of_reach | doubled & ~improving | found.incomplete & ~adapt
        if self.anneals:
            futile |= ~adapt & _would_anneal(
                self.integral, done, (found.error / target_error) ** 2 * draws, target_error
            )
        memory = _Adaptations(count, adapt, *xp.choose(last.due | doubled, (draws, found.error), last[2:]))
        return tally._replace(memory=memory, hopeful=(wanted | adapt) & ~futile)


def temperatures_for(own_log_weights: Array) -> Array:
    """Choose the number of temperatures.

    Annealing divides the variance of log w by about the number of temperatures, and is cheapest when that is 1.
    """
    return xp.clip(xp.ceil(variance_of(own_log_weights)), *TEMPERATURES)


def variance_of(values: Array) -> Array:
    """Give the variance of a Gaussian that has the quartiles of these values."""
    low, high = xp.sort(values)[np.array([1, 3]) * len(values) // 4]
    return ((high - low) / 1.35) ** 2


def _would_anneal(integral: Integral, done: Measured, needed_draws: Array, target_error: Array) -> Array:
    """Tell whether annealing would reach the target for less.

    Log-normal weights have a relative variance of exp(s^2) - 1.
    """
    assert integral.likelihood is not None
    count, batch = temperatures_for(done.own_log_weights), num_chains(len(done.own_log_weights))
    paths = xp.expm1(xp.minimum(variance_of(done.own_log_weights) / count, 1)) / target_error**2
    price = (paths + FEWEST_BATCHES * batch) * count * chains.num_steps(integral.likelihood.model)
    return (done.samples.step_size > 0) & (needed_draws > price)
