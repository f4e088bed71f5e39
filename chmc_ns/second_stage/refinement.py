"""The second stage: climbs look for what the run missed, and importance sampling measures log Z again."""

from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.keys import substream
from chmc_ns.density.fit import Density, fit_density
from chmc_ns.density.samples import Resampled, resample
from chmc_ns.density.symmetry import Fold, fit_fold, num_probes
from chmc_ns.model.evaluator import POSITIONS_PER_CALL, Evaluator, Values, real
from chmc_ns.model.model import Model
from chmc_ns.nested.state import State
from chmc_ns.results.diagnostics import MAX_POSITION_MEMORY, Fault
from chmc_ns.results.result import Refinement, Result
from chmc_ns.results.updates import extended, with_estimates
from chmc_ns.second_stage import halves, multistart
from chmc_ns.second_stage.annealing import anneal
from chmc_ns.second_stage.estimator import Estimate
from chmc_ns.second_stage.importance import Integral, Measured, Samples, measure
from chmc_ns.second_stage.multistart import Peaks
from chmc_ns.second_stage.repair import Repair, compare_modes, repaired
from chmc_ns.second_stage.search import Search, search, wave_size

HOPELESS = int(Fault.NOT_CONVERGED | Fault.PRECISION)
# Of the run's key, far from those of its prior and its rounds.
SEARCH_STREAM, DRAW_STREAM, ANNEAL_STREAM, CONSTANT_STREAM, REPAIR_STREAM = (-(2**27) * i for i in range(1, 6))

# All are measured.
BUDGET, MIN_BUDGET = 1.5, 100_000  # what the stage may spend: times the evaluations of the run, and at least
# A batch is about the effective size of a run's samples, and enough for a covariance.
BATCH_PER_LIVE, BATCH_PER_DIM, SMALLEST_BATCH, LARGEST_BATCH = 8, 80, 1000, 8000
CONSTANT_BUDGET = 1e6  # evaluations of a prior whose constant is unknown. They cost no likelihoods.
CONSTANT_ERROR = 0.4  # of the target goes to that constant, and the rest of its square to the evidence
MOST_MEMORY = 0.9  # that counts against the samples: beyond it, rare hops between islands mix them
FOLD_POINTS = 500  # that show whether folding pays
THOROUGH_SEARCH = 600  # climbs, where modes were seen only once, or where a budget paid for few live points


class Goal(NamedTuple):
    target_error: Array | None  # () None for no importance sampling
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
    num_temperatures: Array  # ()
    repair: Repair
    peaks: Peaks
    doubtful: Array  # () whether there may well be more modes
    spent: Array  # ()


def second_stage(result: Result, state: State, goal: Goal, supervisor: Supervisor | None = None) -> Result:
    """Of a run that has just ended. One that did not converge, or whose floats are too coarse, gets none."""
    key, evaluator, dim, num_live = state.key, state.evaluator, state.model.dim, state.config.num_live
    size = int(np.clip(max(BATCH_PER_LIVE * num_live, BATCH_PER_DIM * dim), SMALLEST_BATCH, LARGEST_BATCH))
    integral, diagnostics = _posterior(result, evaluator, size, supervisor), result.diagnostics
    left = goal.max_evaluations - result.num_evaluations
    budget = xp.where(xp.isfinite(left), left, xp.maximum(BUDGET * result.num_evaluations, MIN_BUDGET))
    # Chains that forget where they were can mend a lopsided run. Those that do not must show that it is not one.
    remembers, unmixed = diagnostics.position_memory > MAX_POSITION_MEMORY, diagnostics.faults & Fault.UNMIXED.value > 0
    zero, no_peaks = xp.zeros(()), Peaks.none(wave_size(state), dim)
    nothing = _Outcome(Estimate.none(), xp.asarray(0, int), Repair.none(size, dim), no_peaks, zero > 0, zero)

    def work() -> _Outcome:
        fold, probed = _fold(result, integral, budget)
        density, pooled = fitted_density(result, evaluator, size, fold, curves=goal.target_error is not None)
        once = remembers * halves.seen_once(halves.shares_by_half(result, density, pooled))
        found = Search.none(state, density.mixture)
        if multistart.can_climb(state.model):
            thorough = (once.sum() > halves.MOST_SEEN_ONCE) | (left < MIN_BUDGET)
            stream = substream(key, SEARCH_STREAM)
            found = search(stream, state, result, integral, density, thorough * THOROUGH_SEARCH, budget - probed)
        doubtful, spent = halves.are_doubtful(once, found, density.mixture.size), probed + found.spent
        if goal.target_error is None:
            return nothing._replace(peaks=found.peaks, doubtful=doubtful, spent=spent)

        wanted = (result.log_evidence_error > goal.target_error) | (found.mixture.size > density.mixture.size) | unmixed
        density, allowed = density._replace(mixture=found.mixture), xp.where(wanted, budget - spent, 0)
        measured, temperatures, own = _measure(key, result, integral, density, size, goal.target_error, allowed)
        repair = compare_modes(substream(key, REPAIR_STREAM), measured, own, fold, unmixed)
        return _Outcome(measured.estimate, temperatures, repair, found.peaks, doubtful, spent + measured.spent)

    done = xp.when(diagnostics.faults & HOPELESS == 0, work, nothing)
    result = extended(result, done.spent, {Fault.HALVES_DISAGREE: done.doubtful})
    if goal.target_error is not None:
        both = _both(result.log_evidence, result.log_evidence_error, done.estimate, done.num_temperatures, integral)
        result = repaired(with_estimates(result, both, done.repair.needed), done.repair, evaluator)
    return multistart.flag_missed(result, done.peaks, integral.offset, evaluator)


def refine(key: Array, result: Result, evaluator: Evaluator, target_error: Array, budget: Array, size: int) -> Result:
    """Importance sampling alone, from any result. An earlier estimate of this kind stays if it is the better."""
    integral, before = _posterior(result, evaluator, size), result.refinement
    fold, probed = _fold(result, integral, budget)
    density = fitted_density(result, evaluator, size, fold)[0]
    measured, temperatures, _ = _measure(key, result, integral, density, size, target_error, budget - probed)
    nested = (result.log_evidence, result.log_evidence_error) if before is None else before[:2]
    both = _both(*nested, measured.estimate, temperatures, integral)
    if before is not None:
        both = xp.choose(before.trusted & ~(both.trusted & (both.error < before.error)), before, both)
    return with_estimates(extended(result, probed + measured.spent, {}), both, result.repaired)


def fitted_density(
    result: Result, evaluator: Evaluator, size: int, fold: Fold | None = None, curves: bool = True
) -> tuple[Density, Resampled]:
    """The density of a result's posterior, and the draws that it was fitted to."""
    pooled = resample(result.positions, xp.asarray(result.log_weights, float), size)
    apart = None if result.added is None else result.added[pooled.rows]
    return _fit(pooled, evaluator, curves, apart=apart, fold=fold), pooled


def offset_of(result: Result) -> Array:
    """Densities are taken over the run's Z, so that they keep their digits when log L is huge."""
    return xp.where(xp.isfinite(result.log_evidence), result.log_evidence, 0).astype(real())


def log_posterior(values: Values, offset: Array) -> Array:
    return xp.where(values.within_walls, xp.asarray(values.log_likelihood, float) - offset + values.log_prior, -np.inf)


def _fit(samples: Resampled, evaluator: Evaluator, curves: bool = True, **options: Any) -> Density:
    target = evaluator.model.target()
    return fit_density(samples, target.periodic, ~target.discrete if curves else None, evaluator.hierarchy, **options)


def _fold(result: Result, integral: Integral, budget: Array) -> tuple[Fold | None, Array]:
    """By a symmetry of the posterior, if the model may have one; and the evaluations that it took to tell."""
    assert integral.evaluator is not None
    target, points = integral.evaluator.model.target(), resample(result.positions, result.log_weights, FOLD_POINTS)[0]
    if not target.labellings:
        return None, xp.zeros(())
    price = integral.evaluator.cost(num_probes(target.labellings))
    fold, probed = fit_fold(points, target.labellings, target.periodic, lambda x: integral.at(x)[0], price <= budget)
    return fold, probed * float(price)


def _posterior(result: Result, evaluator: Evaluator, size: int, supervisor: Supervisor | None = None) -> Integral:
    offset = offset_of(result)

    def log_density(positions: Array) -> tuple[Array, Array]:
        values = (supervisor or evaluator).values(positions)
        return log_posterior(values, offset), xp.asarray(values.log_likelihood, float)

    harmless = xp.asarray(xp.row(result.positions, xp.argmax(result.log_weights)), float)
    return Integral(log_density, evaluator.cost(size), harmless, evaluator, offset, supervisor and supervisor.may_go_on)


def _samples(density: Density, fitted: Resampled, held_out: Resampled, log_density: Array) -> Samples:
    """`log_density` is the integrand's, at the samples that the halves were drawn from."""
    u, log_det = density.transform.inverse(xp.vstack([fitted.positions, held_out.positions]))
    size = len(fitted.rows)
    own = log_density[held_out.rows] + log_det[size:]
    return Samples(u[:size], fitted.effective_size, u[size:], held_out.effective_size, own, xp.zeros(()))


def _measure(
    key: Array, result: Result, integral: Integral, density: Density, size: int, target_error: Array, budget: Array
) -> tuple[Measured, Array, Array]:
    """The estimate of Z, its number of temperatures, and the run's own samples in the mixture's coordinates."""
    evaluator, log_prior = integral.evaluator, result.positions_log_prior
    assert evaluator is not None
    log_prior = evaluator.decode(result.positions).log_prior if log_prior is None else log_prior
    own = xp.asarray(result.log_likelihood, float) - integral.offset + log_prior
    fitted, held_out, share = halves.split(result, size)
    # Samples that remember their seeds are worth less, as those of any autoregressive chain are.
    memory = xp.clip(result.diagnostics.position_memory, 0, MOST_MEMORY)
    held_out = held_out._replace(effective_size=held_out.effective_size * (1 - memory) / (1 + memory))
    samples = _samples(density, fitted, held_out, own)

    unnormalised = evaluator.model.layout.own_coordinates
    aim = target_error * float(np.sqrt(1 - unnormalised * CONSTANT_ERROR**2))
    measured = measure(substream(key, DRAW_STREAM), integral, density, samples, aim, budget)
    measured, temperatures = anneal(substream(key, ANNEAL_STREAM), integral, density, measured, aim, budget)
    if unnormalised:
        stream, found = substream(key, CONSTANT_STREAM), measured.estimate
        prior = xp.when(
            found.effective_draws > 0, lambda: _constant(stream, evaluator, size, target_error), Estimate.none()
        )
        log_ratio, error = found.log_integral - prior.log_integral, xp.hypot(found.error, prior.error)
        found = found._replace(log_integral=log_ratio, error=error, trusted=found.trusted & prior.trusted)
        measured = measured._replace(estimate=found)
    # Multiples of the golden ratio take from each half in proportion to its weight, all along it.
    from_held_out = np.arange(size) * (1 + 5**0.5) / 2 % 1 < share
    return measured, temperatures, xp.where(from_held_out[:, None], samples.held_out, samples.fitted)


def _both(nested: Array, nested_error: Array, found: Estimate, temperatures: Array, integral: Integral) -> Refinement:
    drew, rounding = found.effective_draws > 0, float(np.finfo(real()).eps) * xp.abs(integral.offset)
    return Refinement(
        nested_log_evidence=nested,
        nested_error=nested_error,
        log_evidence=xp.where(drew, integral.offset + found.log_integral, nested),
        error=xp.where(drew, xp.hypot(found.error, rounding), nested_error),
        effective_draws=found.effective_draws,
        tail_shape=found.tail_shape,
        num_temperatures=temperatures,
        trusted=found.trusted,
        used=found.trusted,
    )


def _constant(key: Array, evaluator: Evaluator, size: int, target_error: Array) -> Estimate:
    """The user's own density need not be normalised, so its integral is measured in the same way and taken out."""

    def log_density(positions: Array) -> tuple[Array, Array]:
        values = xp.asarray(evaluator.in_calls(_log_prior, positions, POSITIONS_PER_CALL), float)
        return values, values

    draws, even = xp.asarray(evaluator.draw(key, -1, 2 * size), float), xp.ones(()) * size
    fitted, held_out = (Resampled(draws[rows], xp.asarray(rows), even) for rows in np.arange(2 * size).reshape(2, size))
    density = _fit(fitted, evaluator)
    samples, budget = _samples(density, fitted, held_out, log_density(draws)[0]), xp.asarray(CONSTANT_BUDGET)
    return measure(key, Integral(log_density, size, draws[0]), density, samples, CONSTANT_ERROR * target_error, budget)[
        0
    ]


def _log_prior(model: Model, positions: Array) -> Array:
    within = jax.vmap(model.target().within_walls)(positions)
    return xp.where(within, jax.vmap(model.log_prior)(positions), -np.inf)
