"""Importance sampling in two phases (Neyman 1938): the emulator weighs many draws, and a few are chosen for a call.

With e the emulator's weight over its mean, a draw is chosen in proportion to r = p + (1 - p) e. The plain share p
checks what the emulator rules out. True weights over r then have the mean Z, whatever the emulator.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core.keys import generator, substream
from chmc_ns.core.weights import evenly, systematic
from chmc_ns.density.fit import Density
from chmc_ns.emulation.posterior import Learner
from chmc_ns.second_stage import importance
from chmc_ns.second_stage.estimator import Sums, estimate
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
    own_log_weights: np.ndarray  # (samples,) true ones of the held-out samples, before any choice
    own_guesses: np.ndarray  # (samples,) the emulator's


class _Batch(NamedTuple):
    """The draws that were chosen for a call."""

    u: np.ndarray  # (calls, dim)
    positions: np.ndarray  # (calls, dim)
    log_q: np.ndarray  # (calls,) of the mixture
    chances: np.ndarray  # (calls,) r
    num_draws: int  # that they were chosen from
    own_log_weights: np.ndarray  # (samples,) what the held-out samples would have, as such draws


def measure(
    learner: Learner,
    key: Array,
    integral: Integral,
    density: Density,
    samples: Samples,
    target_error: Array,
    budget: Array,
) -> Measured:
    """As `importance.measure`. Only the calls since the last training count in the estimate."""
    done = importance.measure(key, integral, density, samples, target_error, np.zeros(()))
    found, draws, sums, spent, first_phase, retrainings = done.estimate, done.draws, Sums.empty(), 0, 0.0, 0

    while (count := min(int(np.clip(sums.draws / 2, SMALLEST_BATCH, LARGEST_BATCH)), int(budget) - spent)) > 0:
        integral.allows(np.True_, lambda: f"importance sampling: error {found.error:.3f}, {spent:,} calls")  # noqa: B023
        if not sums.draws:
            free = learner.integral(integral)
            if integral.cost <= budget - spent and not _helps(free, density, samples):
                plain = replace(integral, evaluator=None)  # with no chains, whose calls a checkpoint would not keep
                done = importance.measure(key, plain, density, samples, target_error, budget - spent)
                return done._replace(spent=done.spent + spent)
            screen = _screen(substream(key, retrainings), free, density, samples)
        batch = _chosen(substream(key, -1 - spent), screen, count)
        log_density, log_likelihood = integral.at(batch.positions)
        log_weights, spent = _finite(log_density - batch.log_q) - np.log(batch.chances), spent + count
        learner.add(batch.positions, log_likelihood)

        sums = sums.add(log_weights)
        found = estimate(sums, batch.own_log_weights, samples.held_out_size)
        capped = np.minimum(log_weights, found.log_cap)
        # The draws that the calls were chosen from have their own noise.
        variance = np.mean(np.exp(2 * (capped - found.log_integral)) * batch.chances) - 1
        first_phase += max(variance, 0) * count**2 / batch.num_draws
        found = found._replace(error=np.sqrt(found.error**2 + first_phase / sums.draws**2))
        draws = draws.joined(batch.u, batch.positions, log_likelihood, capped)
        done = Measured(found, screen.density.mixture, samples, screen.own_log_weights, draws, np.asarray(spent, float))

        needed = importance.excess(found, target_error) * sums.draws
        if needed <= sums.draws and sums.draws >= max(FEWEST_CALLS, CALLS_PER_MODE * len(learner.briefs)):
            break
        if sums.draws > PATIENCE and needed > importance.OUT_OF_REACH**2 * budget:
            break
        if needed - sums.draws > RETRAIN_IF and retrainings < MOST_RETRAININGS and 2 * spent < budget:
            learner.train()
            sums, first_phase, draws, retrainings = Sums.empty(), 0.0, draws.forgotten(), retrainings + 1
    return done


def _helps(free: Integral, density: Density, samples: Samples) -> bool:
    positions, log_det = density.transform.forward(samples.held_out)
    return bool(np.median(np.abs(_finite(free.at(positions)[0] + log_det) - samples.held_out_log_density)) < USELESS)


def _screen(key: Array, free: Integral, density: Density, samples: Samples) -> _Screen:
    """The mixture is adapted to the emulator, at no cost in calls."""
    rows, free = evenly(FREE_BATCH, len(samples.fitted)), replace(free, cost=FREE_BATCH)
    many = Samples._make(x[rows] if np.ndim(x) else x for x in samples)
    done = importance.measure(key, free, density, many, FREE_ERROR, FREE_BUDGET)
    positions, log_det = density.transform.forward(samples.held_out)
    log_q, adapted_log_q = (mixture.log_density(samples.held_out) for mixture in (density.mixture, done.mixture))
    log_mean = 0.0  # as the nested run has it
    # An emulator that is far too high elsewhere draws the mixture away from the run's samples.
    if np.median(log_q - adapted_log_q) < USELESS:
        density, log_q = density._replace(mixture=done.mixture), adapted_log_q
        log_mean = float(done.estimate.log_integral) if done.estimate.trusted else log_mean
    own, guesses = np.asarray(samples.held_out_log_density - log_q), _finite(free.at(positions)[0] + log_det - log_q)
    return _Screen(free, density, log_mean + np.log(MOST_PER_CALL), own, guesses)


def _weighed(key: Array, screen: _Screen, count: int) -> list[np.ndarray]:
    """Enough draws for so many calls: their `u`, positions, log q, and capped weights by the emulator."""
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
    u, positions, log_q, guesses = _weighed(key, screen, count)
    plain, own_log_weights = _plain_share(screen, guesses.mean())
    chances = plain + (1 - plain) * np.nan_to_num(guesses / guesses.mean(), nan=1)
    rows = systematic(chances, count, generator(key, -1).uniform())
    return _Batch(u[rows], positions[rows], log_q[rows], chances[rows], len(u), own_log_weights)


def _plain_share(screen: _Screen, mean_guess: float) -> tuple[float, np.ndarray]:
    """The largest share that leaves the weights nearly their least variance; and those of the held-out samples."""
    relative = np.nan_to_num(np.exp(np.minimum(screen.own_guesses - screen.log_cap, 0)) / mean_guess, nan=1)
    options = screen.own_log_weights - np.log(PLAIN_SHARES[:, None] + (1 - PLAIN_SHARES[:, None]) * relative)
    # The mean square of the weights is their mean over the posterior.
    squares = np.exp(np.fmin(options, screen.log_cap) - screen.log_cap).mean(1)
    best = np.flatnonzero(squares <= squares.min() * (1 + SPARE_VARIANCE))[-1]
    return PLAIN_SHARES[best], options[best]


def _finite(log_weights: Array) -> np.ndarray:
    return np.where(log_weights < np.inf, log_weights, -np.inf)
