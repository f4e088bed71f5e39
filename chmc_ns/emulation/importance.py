"""Importance sampling in two phases (Neyman 1938): the emulator weighs many draws, and a few are chosen for a call.

With e the emulator's weight over its mean, a draw is chosen in proportion to r = p + (1 - p) e. The plain share p
checks what the emulator rules out. True weights over r then have the mean Z, whatever the emulator.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.keys import generator, substream
from chmc_ns.core.weights import evenly, systematic
from chmc_ns.core.xp import Either
from chmc_ns.density.fit import Density
from chmc_ns.density.gaussian import Gaussian
from chmc_ns.emulation.posterior import Learner
from chmc_ns.second_stage import importance
from chmc_ns.second_stage.importance import Batch, Tally
from chmc_ns.second_stage.integral import Integral, Measured, Samples

# All were chosen by trial, on the problems of benchmarks/emulator.py.
FEWEST_CALLS, SMALLEST_BATCH, LARGEST_BATCH = 1200, 300, 4000  # the first leaves enough draws to replace the samples
# The emulator weighs draws until they are worth so many for each call, or number so many for each, or so many in all.
WORTH_PER_CALL, MOST_PER_CALL, MOST_DRAWS = 40, 400, 400_000
CALLS_PER_MODE = 200  # at least
PLAIN_SHARES = np.array([0.1, 0.15, 0.2, 0.3, 0.45, 0.7, 1.0])
SPARE_VARIANCE = 0.03  # of the weights, which is spent on a larger plain share
# With these the mixture is adapted to the emulator. A larger error leaves it too narrow on modes with few samples.
FREE_ERROR, FREE_BUDGET, FREE_BATCH = 0.003, 3e5, 8000
RETRAIN_IF, MOST_RETRAININGS = 2000, 3  # calls that would still be needed
USELESS = 1.0  # nats: if the emulator misses half of the run's samples by more, the plain stage does the work
PATIENCE = 20_000  # calls, after which it gives up on a target that is out of reach


class _Screen(NamedTuple):
    """What stays the same between two trainings."""

    integral: Integral  # on the emulator
    density: Density  # adapted to that
    log_cap: float  # on its weights, so that a false peak does not take all the calls
    own_log_weights: Either  # (samples,) true ones of the held-out samples, before any choice
    own_guesses: Either  # (samples,) the emulator's


class _Batch(NamedTuple):
    """The draws that were chosen for a call."""

    u: Either  # (calls, dim)
    positions: Either  # (calls, dim)
    log_q: Either  # (calls,) of the mixture
    chances: Either  # (calls,) r
    num_draws: int  # that they were chosen from
    own_log_weights: Either  # (samples,) what the held-out samples would have, as such draws


def measure(
    learner: Learner,
    added: list[Gaussian],
    key: Array,
    integral: Integral,
    density: Density,
    samples: Samples,
    target_error: Array,
    budget: Array,
) -> Measured:
    """Measure the integral as `importance.measure` does, and with that itself if the emulator is of no use.

    The emulator first learns the modes that the search has `added`.
    """
    spent = learner.survey(integral, added, float(budget))
    learner.train()
    proposal = _TwoPhases(learner, key, integral, density, samples, target_error, budget)
    done = importance.unmeasured(integral, density, samples)._replace(spent=xp.asarray(spent, float))
    if budget - spent >= proposal.cost:
        done = importance.sample(integral, proposal, done, None, proposal.screened(spent), target_error, budget)
    if proposal.useless:
        plain = replace(integral, likelihood=None)  # with no chains, whose calls a checkpoint would not keep
        rest = importance.measure(key, plain, density, samples, target_error, budget - done.spent)
        return rest._replace(spent=rest.spent + done.spent)
    return done


@dataclass
class _TwoPhases:
    """The emulator as a proposal, on the host. Only the calls since its last training count in the estimate."""

    learner: Learner
    key: Array
    integral: Integral
    density: Density
    samples: Samples
    target_error: Array
    budget: Array
    cost = 1  # since a batch shrinks to what the budget has left
    retrainings = 0
    useless = False

    def screened(self, spent: int) -> bool:
        """Start afresh with the emulator as it is now, and tell whether it is of any use."""
        free, self.calls, self.first_phase = self.learner.integral(self.integral), 0, 0.0
        self.useless = bool(self.integral.cost <= self.budget - spent) and not _helps(free, self.density, self.samples)
        if not self.useless:
            self.screen = _screen(substream(self.key, self.retrainings), free, self.density, self.samples)
        return not self.useless

    def draw(self, last: Tally) -> tuple[Tally, Batch]:
        spent, restarts = int(last.measured.spent), not self.calls
        count = min(int(np.clip(self.calls / 2, SMALLEST_BATCH, LARGEST_BATCH)), int(self.budget) - spent)
        chosen = _chosen(substream(self.key, -1 - spent), self.screen, count)
        log_density, log_likelihood = self.integral.at(chosen.positions)
        log_weights, self.calls = _finite(log_density - chosen.log_q) - np.log(chosen.chances), self.calls + count
        self.learner.add(chosen.positions, log_likelihood)
        done = last.measured._replace(
            mixture=self.screen.density.mixture,
            own_log_weights=self.screen.own_log_weights,
            spent=xp.asarray(spent + count, float),
        )
        own = chosen.own_log_weights, self.samples.held_out_size
        batch = Batch(chosen.u, chosen.positions, log_likelihood, log_weights, *own, restarts)
        return last._replace(measured=done, memory=(chosen, log_weights)), batch

    def review(self, tally: Tally, wanted: Array) -> Tally:
        """Add the noise of the first phase to the error. Train again if many calls would still be needed."""
        (chosen, log_weights), done, found = tally.memory, tally.measured, tally.measured.estimate
        squares = np.exp(2 * (np.minimum(log_weights, found.log_cap) - found.log_integral))
        self.first_phase += max(np.mean(squares * chosen.chances) - 1, 0) * len(squares) ** 2 / chosen.num_draws
        found = found._replace(error=np.sqrt(found.error**2 + self.first_phase / self.calls**2))
        needed = importance.excess(found, self.target_error) * self.calls
        hopeful = needed > self.calls or self.calls < max(FEWEST_CALLS, CALLS_PER_MODE * len(self.learner.briefs))
        hopeful &= not (self.calls > PATIENCE and needed > importance.OUT_OF_REACH**2 * self.budget)
        # No number of calls lowers the part of the error that comes from the samples.
        hopeful &= self.calls < FEWEST_CALLS or found.sample_error < importance.IMPROVEMENT * found.error
        may_retrain = self.retrainings < MOST_RETRAININGS and 2 * done.spent < self.budget
        if hopeful and needed - self.calls > RETRAIN_IF and may_retrain:
            self.learner.train()
            self.retrainings += 1
            hopeful = self.screened(int(done.spent))
        return tally._replace(measured=done._replace(estimate=found), hopeful=hopeful)


def _helps(free: Integral, density: Density, samples: Samples) -> bool:
    """Tell whether the emulator is near the truth at most of the held-out samples."""
    positions, log_det = density.transform.forward(samples.held_out)
    return bool(np.median(np.abs(_finite(free.at(positions)[0] + log_det) - samples.held_out_log_density)) < USELESS)


def _screen(key: Array, free: Integral, density: Density, samples: Samples) -> _Screen:
    """Adapt the mixture to the emulator, at no cost in calls."""
    rows, free = evenly(FREE_BATCH, len(samples.fitted)), replace(free, cost=FREE_BATCH)
    many = Samples._make(x[rows] if np.ndim(x) else x for x in samples)
    done = importance.measure(key, free, density, many, xp.asarray(FREE_ERROR), xp.asarray(FREE_BUDGET))
    positions, log_det = density.transform.forward(samples.held_out)
    log_q, adapted_log_q = (mixture.log_density(samples.held_out) for mixture in (density.mixture, done.mixture))
    log_mean = 0.0  # as the nested run has it
    # An emulator that is far too high elsewhere draws the mixture away from the run's samples.
    if np.median(log_q - adapted_log_q) < USELESS:
        density, log_q = density._replace(mixture=done.mixture), adapted_log_q
        log_mean = float(done.estimate.log_integral) if done.estimate.trusted else log_mean
    own, guesses = np.asarray(samples.held_out_log_density - log_q), _finite(free.at(positions)[0] + log_det - log_q)
    return _Screen(free, density, log_mean + np.log(MOST_PER_CALL), own, guesses)


def _weighed(key: Array, screen: _Screen, count: int) -> list[Either]:
    """Make enough draws for so many calls, and give their `u`, positions, log q, and capped weights by the emulator."""
    parts, total, square = [], 0.0, 0.0
    for number in range(-(-min(MOST_PER_CALL * count, MOST_DRAWS) // FREE_BATCH)):
        u, positions, log_q = screen.density.sample(substream(key, number), 0, FREE_BATCH)
        guesses = np.exp(np.minimum(_finite(screen.integral.at(positions)[0] - log_q) - screen.log_cap, 0))
        parts.append((u, positions, log_q, guesses))
        total, square = total + guesses.sum(), square + guesses @ guesses
        if total**2 >= WORTH_PER_CALL * count * square:
            break
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def _chosen(key: Array, screen: _Screen, count: int) -> _Batch:
    """Choose so many of the draws for a true call, each in proportion to r."""
    u, positions, log_q, guesses = _weighed(key, screen, count)
    plain, own_log_weights = _plain_share(screen, guesses.mean())
    chances = plain + (1 - plain) * np.nan_to_num(guesses / guesses.mean(), nan=1)
    rows = systematic(chances, count, generator(key, -1).uniform())
    return _Batch(u[rows], positions[rows], log_q[rows], chances[rows], len(u), own_log_weights)


def _plain_share(screen: _Screen, mean_guess: float) -> tuple[float, Either]:
    """Choose the largest plain share that costs little variance, and give the held-out samples' weights under it."""
    relative = np.nan_to_num(np.exp(np.minimum(screen.own_guesses - screen.log_cap, 0)) / mean_guess, nan=1)
    options = screen.own_log_weights - np.log(PLAIN_SHARES[:, None] + (1 - PLAIN_SHARES[:, None]) * relative)
    # The mean square of the weights is their mean over the posterior.
    squares = np.exp(np.fmin(options, screen.log_cap) - screen.log_cap).mean(1)
    best = np.flatnonzero(squares <= squares.min() * (1 + SPARE_VARIANCE))[-1]
    return PLAIN_SHARES[best], options[best]


def _finite(log_weights: Array) -> Either:
    return np.where(log_weights < np.inf, log_weights, -np.inf)
