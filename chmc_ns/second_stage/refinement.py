"""The second stage: scouts look for what the run missed, and importance sampling measures log Z again."""

from typing import NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.geometry.mixture import Mixture
from chmc_ns.model.evaluator import POSITIONS_PER_CALL, Evaluator, Values, real
from chmc_ns.model.model import Model
from chmc_ns.nested.state import State
from chmc_ns.results.diagnostics import Fault
from chmc_ns.results.findings import Findings, Refinement, extended, with_estimates
from chmc_ns.second_stage import scouts, slopes
from chmc_ns.second_stage.estimator import Estimate
from chmc_ns.second_stage.importance import Integral, measure
from chmc_ns.second_stage.proposal import fit_proposal, halves, with_slopes
from chmc_ns.second_stage.repair import Repair, compare_modes, repaired
from chmc_ns.second_stage.scouts import Peaks
from chmc_ns.second_stage.search import scouts_in_wave, search

HOPELESS = int(Fault.NOT_CONVERGED | Fault.PRECISION)
MIN_BUDGET = 100_000  # evaluations that the stage may spend, even after a shorter run
# A batch is about what a run's samples are worth, and enough for a covariance.
BATCH_PER_LIVE, BATCH_PER_DIM, SMALLEST_BATCH, LARGEST_BATCH = 8, 80, 1000, 8000
# Of the key, far from one another and from those of the run. Each batch takes the next one down.
DRAW_STREAM, CONSTANT_STREAM, PRIOR_STREAM = (-(2**27) * part for part in range(2, 5))
CONSTANT_BUDGET = 1e6  # evaluations of a prior whose constant is unknown. They cost no likelihoods.
CONSTANT_ERROR = 0.4  # of the target goes to that constant, and the rest of its square to the evidence


class Goal(NamedTuple):
    target_error: Array | None  # () None for no second stage
    max_evaluations: Array  # () of the whole run, or inf


NESTED_ALONE = Goal(None, np.inf)  # type: ignore[arg-type]


class Supervisor(Protocol):
    """What the host can do that a traced program cannot."""

    def values(self, positions: Array) -> Values:
        """As the evaluator's, but they may come from a checkpoint."""

    def may_go_on(self, doing: str) -> bool:
        """Asked before each piece of work."""


class _Outcome(NamedTuple):
    estimate: Estimate
    repair: Repair
    peaks: Peaks
    spent: Array  # ()


def batch_size(num_live: int, dim: int) -> int:
    return int(np.clip(max(BATCH_PER_LIVE * num_live, BATCH_PER_DIM * dim), SMALLEST_BATCH, LARGEST_BATCH))


def second_stage(findings: Findings, state: State, goal: Goal, supervisor: Supervisor | None = None) -> Findings:
    """Of a run that has just ended. One that did not converge, or whose floats are too coarse, gets none."""
    assert goal.target_error is not None
    target_error, evaluator, dim = goal.target_error, state.evaluator, state.model.dim
    size, offset = batch_size(state.config.num_live, dim), _offset(findings)
    left = goal.max_evaluations - findings.num_evaluations
    budget = xp.where(xp.isfinite(left), left, xp.maximum(findings.num_evaluations, MIN_BUDGET))
    no_peaks = Peaks.none(scouts_in_wave(state), dim)

    def work() -> _Outcome:
        integral, mixture, spent = _posterior(findings, evaluator, size, offset, budget, supervisor)
        peaks, known = no_peaks, mixture.size
        if scouts.can_scout(state.model):
            searched = search(state, findings, integral, mixture, offset, budget - spent)
            mixture, peaks, spent = searched.mixture, searched.peaks, spent + searched.spent

        wanted = (findings.log_evidence_error > target_error) | (mixture.size > known)
        share = _share_of_target(state.model)
        left = xp.where(wanted, budget - spent, 0)
        measured = measure(state.key, DRAW_STREAM, integral, mixture, share * target_error, left)
        found = _normalised(state.key, measured.estimate, evaluator, size, target_error)
        repair = compare_modes(integral, measured._replace(estimate=found))
        return _Outcome(found, repair, peaks, spent + measured.spent)

    nothing = _Outcome(Estimate.none(), Repair.none(size, dim), no_peaks, xp.zeros(()))
    outcome = xp.when(findings.diagnostics.faults & HOPELESS == 0, work, nothing)
    # Above this dimension there are no scouts, and room for more samples is dear.
    repairs = outcome.repair.needed & (dim <= scouts.MAX_DIM)
    both = _both(findings.log_evidence, findings.log_evidence_error, outcome.estimate, offset)
    findings = with_estimates(extended(findings, outcome.spent, {}), both, repairs)
    if dim <= scouts.MAX_DIM:
        findings = repaired(findings, outcome.repair, evaluator)
    return scouts.flag_missed(findings, outcome.peaks, offset, evaluator)


def refine(
    key: Array, findings: Findings, evaluator: Evaluator, target_error: Array, budget: Array, size: int
) -> Findings:
    """Importance sampling alone, from any result. An earlier estimate of this kind stays if it is the better."""
    offset, before = _offset(findings), findings.refinement
    integral, mixture, spent = _posterior(findings, evaluator, size, offset, budget)
    share = _share_of_target(evaluator.model)
    measured = measure(key, DRAW_STREAM, integral, mixture, share * target_error, budget - spent)
    found = _normalised(key, measured.estimate, evaluator, size, target_error)
    if before is None:
        both = _both(findings.log_evidence, findings.log_evidence_error, found, offset)
    else:
        both = _both(before.nested_log_evidence, before.nested_error, found, offset)
        both = xp.choose(before.trusted & ~(both.trusted & (both.error < before.error)), before, both)
    return with_estimates(extended(findings, spent + measured.spent, {}), both, findings.repaired)


def _offset(findings: Findings) -> Array:
    """Densities are taken over the run's Z, so that they keep their digits when log L is huge."""
    return xp.nan_to_num(findings.log_evidence, posinf=0, neginf=0).astype(real())


def _both(nested: Array, nested_error: Array, found: Estimate, offset: Array) -> Refinement:
    drew = found.effective_draws > 0
    rounding = float(np.finfo(real()).eps) * xp.abs(offset)
    return Refinement(
        nested_log_evidence=nested,
        nested_error=nested_error,
        log_evidence=xp.where(drew, offset + found.log_integral, nested),
        error=xp.where(drew, xp.hypot(found.error, rounding), nested_error),
        effective_draws=found.effective_draws,
        tail_shape=found.tail_shape,
        num_temperatures=xp.zeros((), int),
        trusted=found.trusted,
        used=found.trusted,
    )


def _posterior(
    findings: Findings,
    evaluator: Evaluator,
    size: int,
    offset: Array,
    budget: Array,
    supervisor: Supervisor | None = None,
) -> tuple[Integral, Mixture, Array]:
    """What is to be measured, a first proposal, and the evaluations that went into that."""

    def log_density(positions: Array) -> tuple[Array, Array]:
        values = (supervisor or evaluator).values(positions)
        level = xp.asarray(values.log_likelihood, float)
        return xp.where(values.within_walls, level - offset + values.log_prior, -np.inf), level

    log_prior = findings.positions_log_prior
    if log_prior is None:
        log_prior = evaluator.decode(findings.positions).log_prior
    own = xp.asarray(findings.log_likelihood, float) - offset + log_prior
    fitted, held_out = halves(findings.positions, xp.asarray(findings.log_weights, float), own, size)
    coordinates, mixture = fit_proposal(evaluator, fitted)
    spent = xp.zeros(())
    if count := slopes.num_points(evaluator.model, size):
        wanted = (mixture.size == 1) & (evaluator.cost(count) + evaluator.cost(size) <= budget)
        coordinates, mixture = with_slopes(evaluator, coordinates, mixture, fitted, held_out, count, wanted)
        spent += wanted * evaluator.cost(count)
    may_go_on = None if supervisor is None else supervisor.may_go_on
    return Integral(log_density, evaluator.cost(size), coordinates, fitted, held_out, may_go_on), mixture, spent


def _share_of_target(model: Model) -> float:
    return float(np.sqrt(1 - CONSTANT_ERROR**2)) if model.layout.own_coordinates else 1.0


def _normalised(key: Array, found: Estimate, evaluator: Evaluator, size: int, target_error: Array) -> Estimate:
    """The user's own density need not be normalised, so its integral is measured in the same way and taken out."""
    if not evaluator.model.layout.own_coordinates:
        return found

    def log_density(positions: Array) -> tuple[Array, Array]:
        values = xp.asarray(evaluator.in_calls(_log_prior, positions, POSITIONS_PER_CALL), float)
        return values, values

    def constant() -> Estimate:
        draws = evaluator.draw(key, PRIOR_STREAM, 2 * size)
        fitted, held_out = halves(draws, xp.zeros(2 * size), log_density(draws)[0], size)
        coordinates, mixture = fit_proposal(evaluator, fitted)
        integral = Integral(log_density, size, coordinates, fitted, held_out)
        budget = xp.asarray(CONSTANT_BUDGET)
        return measure(key, CONSTANT_STREAM, integral, mixture, CONSTANT_ERROR * target_error, budget).estimate

    prior = xp.when(found.effective_draws > 0, constant, Estimate.none())
    return found._replace(
        log_integral=found.log_integral - prior.log_integral,
        error=xp.hypot(found.error, prior.error),
        trusted=found.trusted & prior.trusted,
    )


def _log_prior(model: Model, positions: Array) -> Array:
    within = jax.vmap(model.target().within_walls)(positions)
    return xp.where(within, jax.vmap(model.log_prior)(positions), -np.inf)
