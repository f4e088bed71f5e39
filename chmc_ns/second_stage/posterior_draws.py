"""Draw more posterior samples from a finished run, for `sample_posterior`.

Chains start from the run's samples, and go on until they have forgotten them. They move in the coordinates of the
fitted density, which also supplies their metric and their independent proposals.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.keys import substream
from chmc_ns.core.weights import evenly
from chmc_ns.density.mixture_fit import grow
from chmc_ns.model.likelihood import Likelihood
from chmc_ns.results.diagnostics import MAX_POSITION_MEMORY, Fault
from chmc_ns.results.result import Result
from chmc_ns.results.updates import extended
from chmc_ns.second_stage import chains
from chmc_ns.second_stage.posterior import fit_posterior, integral_of, sets_of
from chmc_ns.second_stage.stage import LARGEST_BATCH

# The tuning numbers here were chosen by trial.
SPARE = 0.05  # the share of extra draws, which make up for the correlation with the seeds that is left
# There are at most MOST_ROUNDS rounds. Once a round has left over the share STALLED of the memory, each later one
# begins with TRANSITIONS transitions of HMC, which cost ten times as much as an independence move.
TRANSITIONS, MOST_ROUNDS, STALLED = 2, 50, 0.8


class _Round(NamedTuple):
    walkers: chains.Walkers
    step_size: Array  # ()
    memory: Array  # () the largest correlation with the seeds, beyond noise
    number: Array  # ()
    stalled: Array  # ()
    spent: Array  # () evaluations


def draw(key: Array, result: Result, likelihood: Likelihood, effective_size: int) -> Result:
    """Give the result with new samples of equal weight, which aim to be worth `effective_size` independent draws.

    Each round is an independence move (Tierney 1994) from the fitted density, which corrects the weights of the modes.
    Where that is slow, transitions of HMC come first. If the chains still remember their seeds at the end, the result
    gets the fault SHORT_CHAINS.
    """
    size = likelihood.per_call * math.ceil(effective_size * (1 + SPARE) / likelihood.per_call)
    integral = integral_of(result, likelihood, size)
    memory = result.diagnostics.position_memory
    sets = sets_of(result, integral, LARGEST_BATCH)
    pooled, (density, pooled_u, halves, *_) = sets.pooled, fit_posterior(sets, likelihood, memory)
    assert halves is not None
    density = density._replace(mixture=grow(density.mixture, *halves[:3], splits=True)[0])
    order = xp.argsort(xp.normal(key, -1, (size,)))
    rows = xp.take(evenly(size, LARGEST_BATCH), order)
    seeds, offset, mixture = pooled_u[rows], integral.offset, density.mixture
    # m draws per seed, each with correlation r to it, are worth a share 1 / (1 + m r^2) of their number.
    aim = xp.sqrt(SPARE * xp.minimum(pooled.effective_size / size, 1))

    def one_round(last: _Round) -> _Round:
        stream, schedule = substream(key, last.number), chains.Schedule(1, 1, TRANSITIONS, last.step_size)
        inputs, unmoved = (
            (likelihood, stream, density, last.walkers.u, offset, schedule),
            (last.walkers, zeros, last.step_size),
        )
        old, _, step_size = xp.when(last.stalled, lambda: chains.walk(*inputs), chains.Walked(*unmoved))

        u = mixture.sample(stream, -1, size)
        positions, log_det = density.transform.forward(u)
        log_density, log_likelihood = integral.at(positions)
        new = chains.Walkers(u, log_density + log_det, old.gradient, log_likelihood)
        gain = new.log_posterior - mixture.log_density(u) - old.log_posterior + mixture.log_density(old.u)
        accepted = xp.special("ndtr")(xp.normal(stream, -2, (size,))) < xp.exp(gain)
        walkers = xp.choose_rows(accepted, new, old)
        memory, spent = (
            _memory(seeds, walkers.u),
            integral.cost + last.stalled * chains.cost(likelihood, size, TRANSITIONS),
        )
        stalled = last.stalled | (memory > STALLED * last.memory)
        return _Round(walkers, step_size, memory, last.number + 1, stalled, last.spent + xp.asarray(spent, float))

    zeros, step_size = xp.zeros(size), xp.asarray(chains.first_step_size(seeds.shape[1]), float)
    # The seeds are evaluated again, since a NumPy likelihood gives its derived values only when it is called.
    (positions, log_det), none = density.transform.forward(seeds), xp.asarray(0, int)
    log_density, log_likelihood = integral.at(positions)
    walkers = chains.Walkers(seeds, log_density + log_det, seeds, log_likelihood)
    first = _Round(walkers, step_size, xp.ones(()), none, none > 0, xp.asarray(integral.cost, float))
    last = xp.while_loop(lambda last: (last.memory > aim) & (last.number < MOST_ROUNDS), one_round, first)

    positions = density.transform.forward(last.walkers.u)[0].astype(result.positions.dtype)
    samples, log_prior = likelihood.decode(positions)
    added, dtype = None, result.log_weights.dtype
    if result.added is not None:
        # Chains go from mode to mode, so where one began does not tell where it is.
        votes = xp.sum_by(mixture.gaussians(pooled_u)[1], sets.apart - 0.5, mixture.room)
        added = votes[mixture.gaussians(last.walkers.u)[1]] > 0
    return replace(
        extended(result, last.spent, {Fault.SHORT_CHAINS: last.memory > MAX_POSITION_MEMORY}),
        samples=samples,
        log_weights=xp.full(size, -math.log(size), dtype),
        log_likelihood=last.walkers.log_likelihood.astype(dtype),
        log_likelihood_birth=xp.full(size, -np.inf, dtype),
        rows=None,
        positions=positions,
        positions_log_prior=log_prior,
        added=added,
        half=None,
        source_size=None,
    )


def _memory(seeds: Array, ends: Array) -> Array:
    """Give the largest correlation between the seeds and the ends of their chains, less what noise would give.

    It is taken in each coordinate and in its distance from the mean, since a trajectory can carry a chain to the mirror
    image of its seed.
    """
    first, last = (xp.hstack([x, xp.abs(x - x.mean(0))]) for x in (seeds, ends))
    correlations = xp.mean((first - first.mean(0)) * (last - last.mean(0)), axis=0) / (first.std(0) * last.std(0))
    noise = np.sqrt(2 * np.log(2 * first.shape[1]) / len(first))
    return xp.max(xp.where(xp.isfinite(correlations), xp.abs(correlations), 0)) - noise
