"""Annealed importance sampling, for when plain weights are too uneven.

A path is a draw like any other, so the capped estimator holds for its weight too. The part of the held-out samples is
taken by paths that start from them and run backwards (Grosse, Ghahramani and Adams 2015, arXiv:1511.02543).
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.keys import substream
from chmc_ns.core.weights import evenly
from chmc_ns.density.fit import Density
from chmc_ns.second_stage import chains
from chmc_ns.second_stage.adaptation import num_chains
from chmc_ns.second_stage.estimator import Sums, estimate
from chmc_ns.second_stage.importance import FEWEST_BATCHES, OUT_OF_REACH, excess, temperatures_for
from chmc_ns.second_stage.integral import Integral, Measured

FROM_DIM = 16  # measured: below this, plain weights fail only through modes, which no path crosses
OUT_OF_REACH_LATE = 2  # chosen: once half of the paths are done, the rest must promise this many times the target


class _Pass(NamedTuple):
    measured: Measured
    sums: Sums
    backward: Array  # (paths,) log weights
    batches: Array  # ()


def anneal(
    key: Array, integral: Integral, density: Density, plain: Measured, target_error: Array, budget: Array
) -> tuple[Measured, Array]:
    """The better of the plain and the annealed estimates, and its number of temperatures."""
    evaluator, samples, density = integral.evaluator, plain.samples, density._replace(mixture=plain.mixture)
    assert evaluator is not None
    # As many as refilled the samples, so that one program serves both.
    size = num_chains(len(samples.held_out))
    held_out = xp.take(samples.held_out, evenly(size, len(samples.held_out)))
    affordable = (budget - plain.spent) / (FEWEST_BATCHES * chains.cost(evaluator, size, 1))
    count = xp.floor(xp.minimum(temperatures_for(plain.own_log_weights), affordable))
    price = chains.cost(evaluator, size, count)

    def batch(last: _Pass) -> _Pass:
        stream, forwards = substream(key, last.batches), last.batches > 0
        u = xp.where(forwards, density.mixture.sample(stream, -1, size), held_out)
        schedule = chains.Schedule(~forwards, forwards, count, samples.step_size)
        walkers, log_weights, _ = chains.walk(evaluator, stream, density, u, integral.offset, schedule)
        backward = xp.where(forwards, last.backward, log_weights)
        log_weights = xp.where(forwards & (log_weights < np.inf), log_weights, -np.inf)

        sums = xp.choose(forwards, last.sums.add(log_weights), last.sums)
        found = estimate(sums, backward, xp.minimum(samples.held_out_size, size))
        positions = density.transform.forward(walkers.u)[0]
        capped = xp.minimum(log_weights, found.log_cap)
        draws = last.measured.draws.joined(walkers.u, positions, walkers.log_likelihood, capped)
        done = last.measured._replace(estimate=found, draws=draws, spent=last.measured.spent + price)
        return _Pass(done, sums, backward, last.batches + 1)

    def going(last: _Pass) -> Array | bool:
        found, left = last.measured.estimate, (budget - last.measured.spent) / price
        share_done = (last.batches - 1) / (last.batches - 1 + left)
        tolerated = xp.where((share_done < 0.5) | ~found.trusted, OUT_OF_REACH, OUT_OF_REACH_LATE) * target_error
        hopeful = (last.batches < FEWEST_BATCHES) | (found.error**2 * share_done < tolerated**2)
        wanted = (excess(found, target_error) > 1) & (samples.step_size > 0) & (count > 1) & (left >= 1) & hopeful
        return integral.allows(wanted, lambda: f"annealing: error {found.error:.3f}")

    afresh = plain._replace(draws=plain.draws.forgotten())
    last = xp.while_loop(going, batch, _Pass(afresh, Sums.empty(), xp.zeros(size), xp.asarray(0, int)))
    annealed = last.measured
    better = excess(annealed.estimate, target_error) < excess(plain.estimate, target_error)
    return xp.choose(better, annealed, plain._replace(spent=annealed.spent)), xp.where(better, count, 0).astype(int)
