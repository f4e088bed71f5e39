"""Annealed importance sampling, for when plain weights are too uneven.

A path is a draw like any other, so the capped estimator holds for its weight too. The part of the held-out samples is
taken by paths that start from them and run backwards (Grosse, Ghahramani and Adams 2015, arXiv:1511.02543).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.keys import substream
from chmc_ns.core.weights import evenly
from chmc_ns.density.fit import Density
from chmc_ns.second_stage import chains
from chmc_ns.second_stage.adaptation import num_chains
from chmc_ns.second_stage.importance import FEWEST_BATCHES, OUT_OF_REACH, Batch, Tally, excess, sample, temperatures_for
from chmc_ns.second_stage.integral import Integral, Measured

FROM_DIM = 16  # measured: below this, plain weights fail only through modes, which no path crosses
OUT_OF_REACH_LATE = 2  # chosen: once half of the paths are done, the rest must promise this many times the target


class Ends(NamedTuple):
    """The ends of a batch of paths. Each field has a leading axis of paths."""

    u: Array  # (dim,) in the coordinates that they moved in
    positions: Array  # (dim,)
    log_likelihood: Array  # ()
    log_weights: Array  # ()


@dataclass(frozen=True)
class Paths:
    """Annealed paths as a proposal. The first batch runs backwards from the held-out samples, and is no draw."""

    key: Array
    along: Callable[[Array, Array], Ends]  # runs a batch, given a key and whether it goes forwards
    cost: Array  # () of a batch
    target_error: Array
    budget: Array

    def draw(self, last: Tally) -> tuple[Tally, Batch]:
        forwards, done = last.batches > 0, last.measured
        *ends, log_weights = self.along(substream(self.key, last.batches), forwards)
        backward, worth = (
            xp.where(forwards, last.memory, log_weights),
            xp.minimum(done.samples.held_out_size, len(log_weights)),
        )
        log_weights = xp.where(forwards & (log_weights < np.inf), log_weights, -np.inf)
        batch = Batch._make([*ends, log_weights, backward, worth, last.batches <= 1])
        return last._replace(measured=done._replace(spent=done.spent + self.cost), memory=backward), batch

    def review(self, tally: Tally, wanted: Array) -> Tally:
        """Give up if all of the budget would leave the error far above the target."""
        found, left = tally.measured.estimate, (self.budget - tally.measured.spent) / self.cost
        share_done = (tally.batches - 1) / (tally.batches - 1 + left)
        tolerated = xp.where((share_done < 0.5) | ~found.trusted, OUT_OF_REACH, OUT_OF_REACH_LATE) * self.target_error
        in_reach = (tally.batches < FEWEST_BATCHES) | (found.error**2 * share_done < tolerated**2)
        return tally._replace(hopeful=wanted & in_reach)


def anneal(
    key: Array, integral: Integral, density: Density, plain: Measured, target_error: Array, budget: Array
) -> tuple[Measured, Array]:
    """Anneal if the plain estimate has missed the target. Give the better of the two, and its temperatures."""
    likelihood, samples, density = integral.likelihood, plain.samples, density._replace(mixture=plain.mixture)
    assert likelihood is not None
    # As many as refilled the samples, so that one program serves both.
    size = num_chains(len(samples.held_out))
    held_out = xp.take(samples.held_out, evenly(size, len(samples.held_out)))
    affordable = (budget - plain.spent) / (FEWEST_BATCHES * chains.cost(likelihood, size, 1))
    count = xp.floor(xp.minimum(temperatures_for(plain.own_log_weights), affordable))

    def along(key: Array, forwards: Array) -> Ends:
        u = xp.where(forwards, density.mixture.sample(key, -1, size), held_out)
        schedule = chains.Schedule(~forwards, forwards, count, samples.step_size)
        walkers, log_weights, _ = chains.walk(likelihood, key, density, u, integral.offset, schedule)
        return Ends(walkers.u, density.transform.forward(walkers.u)[0], walkers.log_likelihood, log_weights)

    paths = Paths(key, along, xp.asarray(chains.cost(likelihood, size, count)), target_error, budget)
    wanted = (excess(plain.estimate, target_error) > 1) & (samples.step_size > 0) & (count > 1)
    annealed = sample(integral, paths, plain, xp.zeros(size), wanted, target_error, budget)
    better = excess(annealed.estimate, target_error) < excess(plain.estimate, target_error)
    return xp.choose(better, annealed, plain._replace(spent=annealed.spent)), xp.where(better, count, 0).astype(int)
