"""The result of a nearby model: old samples get new weights, and importance sampling starts from those."""

from dataclasses import replace

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.keys import generator, substream
from chmc_ns.core.weights import effective_size, normalise, systematic
from chmc_ns.model.likelihood import Likelihood
from chmc_ns.model.ranges import find_ranges
from chmc_ns.model.relocation import relocate
from chmc_ns.results.diagnostics import Fault, autocorrelation_time
from chmc_ns.results.result import Result
from chmc_ns.results.updates import extended, information_of
from chmc_ns.second_stage import search
from chmc_ns.second_stage.stage import Goal, Scope, second_stage

# These are chosen.
REWEIGHTED, EVEN_SHARE = 4000, 0.2  # samples that are evaluated again; so many are taken whatever their old weight
PROBES = 32  # of them show whether the likelihood has changed at all
BATCH, BUDGET = 4000, 50_000  # of importance draws
FEWEST_EFFECTIVE, EFFECTIVE_PER_DIM = 40, 3  # samples that the new weights must leave
CLIMBING_LIKE = 500  # the search makes as many climbs as after a run with so many live points


def reweight(key: Array, old: Result, likelihood: Likelihood, target_error: Array, budget: float | None) -> Result:
    """Give the old samples new weights, and hand them to the second stage if enough are left. On the host."""
    moved = relocate(likelihood, np.asarray(old.positions), old.samples)
    result = _reweighted(key, old, likelihood, moved.positions, moved.log_det)
    fewest = max(FEWEST_EFFECTIVE, EFFECTIVE_PER_DIM * likelihood.model.dim)
    if not effective_size(result.log_weights) >= fewest:
        return extended(result, 0, {Fault.BEYOND_THE_RUN: True})

    batch = BATCH if budget is None or budget >= BUDGET / 2 else BATCH // 4
    effort = search.effort_of(likelihood, CLIMBING_LIKE, batch, search.cheap_values(likelihood.model))
    goal = Goal(target_error, xp.asarray(budget or np.inf, float), min_budget=float(BUDGET))
    result = second_stage(substream(key, 1), result, likelihood, goal, Scope(batch, effort))
    # The old samples say nothing of a new peak, so without a search nothing does.
    return extended(result, 0, {Fault.BEYOND_THE_RUN: xp.logical_not(result.diagnostics.scouted)})


def _reweighted(key: Array, old: Result, likelihood: Likelihood, positions: np.ndarray, log_det: np.ndarray) -> Result:
    """Evaluate some of the old samples under the new model, and weigh each by its new density over its old.

    `positions` are the samples in the new model's coordinates, and `log_det` is the log Jacobian of that change.
    """
    assert old.positions_log_prior is not None
    usable = (old.log_weights > -np.inf) & (log_det > -np.inf)
    weights = np.exp(np.asarray(old.log_weights, float))
    if old.rows is not None and not old.repaired:  # unlike the draws, the dead points reach far beyond the posterior
        weights, usable = weights / (weights @ (old.rows >= 0)), usable & (old.rows >= 0)
    weights = np.where(usable, weights, 0)
    if not weights.any():
        raise ValueError("The new prior rules out every sample of the run. Start a new run.")
    chances = (1 - EVEN_SHARE) * weights / weights.sum() + EVEN_SHARE * usable / usable.sum()
    rows, counts = np.unique(systematic(chances, REWEIGHTED, generator(key).uniform()), return_counts=True)  # type: ignore[arg-type]
    # A sample whose turn is sure counts for itself.
    stands_for = np.where(chances[rows] * REWEIGHTED < 1, counts / (chances[rows] * REWEIGHTED), 1)

    z, before = positions[rows].astype(old.positions.dtype), old.log_likelihood[rows]
    (samples, log_prior), probes = likelihood.decode(z), np.linspace(0, len(rows) - 1, PROBES).astype(int)
    levels, spent = before, likelihood.cost(PROBES)
    if not np.allclose(likelihood.values(z[probes]).log_likelihood, before[probes], 100 * np.finfo(z.dtype).eps, 0):
        values, spent = likelihood.values(z), spent + likelihood.cost(len(z))
        levels = np.where(values.within_walls, np.fmax(values.log_likelihood, -np.inf), -np.inf)  # type: ignore[assignment]
    gain = np.asarray(levels, float) - before + log_prior + log_det[rows] - old.positions_log_prior[rows]
    log_weights = np.fmax(np.log(weights[rows] * stands_for) + gain, -np.inf)
    log_evidence, log_weights = old.log_evidence + np.logaddexp.reduce(log_weights), normalise(log_weights)

    # Dead points far from the old posterior have the error of the nested run, not that of its second stage.
    nested_error = old.log_evidence_error if old.refinement is None else old.refinement.nested_error
    error = np.sqrt(nested_error**2 + 1 / effective_size(log_weights))
    faults, real = old.diagnostics.faults, z.dtype  # what was wrong with the old samples is wrong with these
    place = jax.tree.map(lambda x: x[-1], samples)
    checks = dict(num_nan=np.zeros_like(old.diagnostics.num_nan), nan_parameters=place, missed_parameters=place)
    memory = old.diagnostics.position_memory
    unsearched = dict(scouted=np.asarray(False), searched_share=np.ones((), real))
    new = replace(
        old,
        log_evidence=np.asarray(log_evidence, real),  # type: ignore[arg-type]
        log_evidence_error=np.asarray(error, real),  # type: ignore[arg-type]
        samples=samples,
        log_weights=log_weights.astype(real),
        log_likelihood=levels,
        log_likelihood_birth=np.full(len(z), -np.inf, real),  # type: ignore[arg-type]
        num_evaluations=np.full_like(old.num_evaluations, spent),  # type: ignore[arg-type]
        reliable=faults == 0,
        diagnostics=replace(old.diagnostics, faults=faults, **unsearched, **checks),  # type: ignore[arg-type]
        record=jax.tree.map(lambda x: x[:0], old.record),
        rows=None,
        positions=z,  # type: ignore[arg-type]
        periodic=likelihood.model.target().periodic,  # type: ignore[arg-type]
        refinement=None,
        positions_log_prior=log_prior,
        added=None if old.added is None else old.added[rows],
        ranges=find_ranges(likelihood, z, samples),  # type: ignore[arg-type]
        half=None if old.half is None else old.half[rows],
        source_size=np.asarray(effective_size(log_weights) / autocorrelation_time(memory), real),  # type: ignore[arg-type]
    )
    return replace(new, information=xp.asarray(information_of(new), real))
