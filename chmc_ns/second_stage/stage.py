"""The second stage: fit a density to some samples, search for the modes that they lack, estimate log Z, and judge.

It is given a result for its samples, and a likelihood, and knows nothing of where either came from. `run`, `run_batch`,
`refine`, `reweight` and `evidence_from_draws` all call `second_stage`. docs/method.md has the equations.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.keys import substream
from chmc_ns.density.fit import Density, fit_density
from chmc_ns.density.gaussian import Gaussian
from chmc_ns.density.samples import Resampled
from chmc_ns.density.symmetry import Fold
from chmc_ns.model.encoding import Encoder, Values
from chmc_ns.model.likelihood import POSITIONS_PER_CALL, Likelihood, real
from chmc_ns.model.model import Model
from chmc_ns.results.diagnostics import MAX_POSITION_MEMORY, Fault
from chmc_ns.results.fields import Refinement
from chmc_ns.results.precision import with_precision
from chmc_ns.results.result import Result
from chmc_ns.results.updates import extended, with_estimates
from chmc_ns.second_stage import halves
from chmc_ns.second_stage.adaptation import is_unfilled
from chmc_ns.second_stage.annealing import FROM_DIM, anneal
from chmc_ns.second_stage.estimator import ENDLESS_TAIL, Estimate, inheriting
from chmc_ns.second_stage.importance import measure
from chmc_ns.second_stage.integral import Integral, Measured, Samples
from chmc_ns.second_stage.invariance import Invariance, check_invariance
from chmc_ns.second_stage.multistart import Peaks
from chmc_ns.second_stage.peaks import flag_missed
from chmc_ns.second_stage.posterior import Fitted, Sets, fit_posterior, integral_of, sets_of, sets_of_draws
from chmc_ns.second_stage.repair import Repair, compare_modes, with_draws
from chmc_ns.second_stage.search import Clues, Effort, Search, search

HOPELESS = int(Fault.NOT_CONVERGED | Fault.PRECISION)  # faults that no second stage can mend
# These are streams of the run's key, far from those of its prior and its rounds.
SEARCH_STREAM, DRAW_STREAM, ANNEAL_STREAM, CONSTANT_STREAM, REPAIR_STREAM, TRAINING_STREAM = (
    -(2**27) * i for i in range(1, 7)
)
LATER_PASSES = -(2**27) * 7
# These were chosen by trial.
BUDGET, MIN_BUDGET = 2, 100_000  # what the stage may spend: times the evaluations so far, and at least
LARGEST_BATCH = 8000  # draws
CONSTANT_BUDGET = 1e6  # evaluations of a prior whose constant is unknown. They cost no likelihoods.
CONSTANT_ERROR = 0.4  # this share of the target error goes to that constant, and the rest of its square to the evidence
MOST_PASSES = 5  # measured: samples that lay four widths up the side of a peak took three
# There is no later pass if the draws lack over NEARLY_ALL of what the samples hold, since it would forget that part.
# It is dropped if its log Z is lower by LOST errors.
NEARLY_ALL, LOST = 0.02, 2
FEWEST_SAMPLES = 1000  # chosen: effective samples that are enough to plot. With fewer, draws are always wanted.


class Goal(NamedTuple):
    """What the user asks of the stage. These are numbers that a compiled program is given."""

    target_error: Array | None  # () None for no importance sampling
    max_evaluations: Array  # () of the result and the stage together, or inf
    min_budget: Array | float = float(MIN_BUDGET)  # () of the stage, if `max_evaluations` sets none
    guesses: Values | None = None  # points near modes, in the user's own parameters

    @property
    def num_guesses(self) -> int:
        return len(next(iter(self.guesses.values()))) if self.guesses else 0


NESTED_ALONE = Goal(None, np.inf)  # type: ignore[arg-type]


Measure = Callable[[Array, Integral, Density, Samples, Array, Array], Measured]  # as `importance.measure`
# This gives a measure that trains an emulator on the samples of a result, and on the modes that the search added.
Emulate = Callable[[Result, Fold | None, list[Gaussian]], Measure]


class Scope(NamedTuple):
    """What the caller asks of the stage."""

    batch: int  # draws at a time
    effort: Effort | None = None  # None for no search
    again: bool = False  # whether the samples have been judged before, so that only log Z is to be measured
    emulate: Emulate | None = None


class _Outcome(NamedTuple):
    """What the stage has found, before it is judged."""

    estimate: Estimate
    num_temperatures: Array  # ()
    repair: Repair
    peaks: Peaks
    searched: Array  # () whether any wave of the search was made
    searched_share: Array  # ()
    doubtful: Array  # () whether there may well be more modes
    spent: Array  # ()
    charged: Array  # () the part of that which counts against the budget
    passes: Array  # ()
    goes_on: Array  # () whether another pass is wanted

    @staticmethod
    def none(scope: Scope, dim: int) -> "_Outcome":
        zero, none = xp.zeros(()), xp.asarray(0, int)
        peaks = Peaks.none(*((1, 1) if scope.effort is None else (scope.effort.num_climbers, dim)))
        found = Estimate.none(), none, Repair.none(scope.batch, dim), peaks
        return _Outcome(*found, zero > 0, zero + 1, zero > 0, zero, zero, none, zero > 0)


def second_stage(key: Array, result: Result, likelihood: Likelihood, goal: Goal, scope: Scope) -> Result:
    """Give the result with a better log Z, and with its missed modes put back or flagged.

    A result that did not converge, or whose floats are too coarse, gets only the check of its precision. If the draws
    show that the samples lacked much of a ridge or a peak, the stage makes another pass from the draws, since
    coordinates that were fitted to those samples fail where the posterior goes on.
    """
    integral, dim = integral_of(result, likelihood, scope.batch), likelihood.model.dim
    sets = sets_of(result, integral, scope.batch)
    result, invariance = _checked(result, sets, likelihood, goal, scope)
    budget = budget_of(result, goal)
    stage = _Stage(key, result, likelihood, sets, integral, invariance.fold, goal, scope, budget)

    def one_pass(carry: tuple[_Outcome, Sets]) -> tuple[_Outcome, Sets]:
        last, sets = carry
        first = last.passes == 0
        # The usual budget is no reason to leave a part of the posterior unmeasured, so it starts again then.
        before = xp.where(last.estimate.incomplete & ~stage.budget_is_strict, 0, last.charged)
        own_key = xp.choose(first, key, substream(key, LATER_PASSES + last.passes))
        own = stage._replace(key=own_key, sets=sets, budget=budget - before)
        fitted, held = own.fit()
        outcome = own.estimate(fitted, held, own.search(fitted, held, first, nothing.peaks), nothing, last.passes)
        outcome = xp.choose(first, outcome, _after_later_pass(last, outcome))
        return outcome, xp.when(outcome.goes_on, lambda: sets_of_draws(outcome.repair, integral), sets)

    nothing = _Outcome.none(scope, dim)
    sound = xp.asarray(scope.again or result.diagnostics.faults & HOPELESS == 0)
    outcome = xp.while_loop(lambda carry: carry[0].goes_on, one_pass, (nothing._replace(goes_on=sound), sets))[0]
    return stage.judge(outcome, invariance.rounding)


def budget_of(result: Result, goal: Goal) -> Array:
    """Give the evaluations that the stage may spend."""
    left = goal.max_evaluations - result.num_evaluations
    return xp.where(xp.isfinite(left), left, xp.maximum(BUDGET * result.num_evaluations, goal.min_budget))


def _after_later_pass(first: _Outcome, second: _Outcome) -> _Outcome:
    """Take the estimate and the draws of the later pass, unless it has clearly lost some of the evidence."""
    old, new = first.estimate, inheriting(second.estimate, first.estimate)
    better = new.trusted & (new.log_integral > old.log_integral - LOST * xp.hypot(old.error, new.error))
    taken = first._replace(estimate=new, num_temperatures=second.num_temperatures, repair=second.repair)
    kept, spent, charged = xp.choose(better, taken, first), first.spent + second.spent, first.charged + second.charged
    return kept._replace(spent=spent, charged=charged, passes=second.passes, goes_on=better & second.goes_on)


def _checked(result: Result, sets: Sets, likelihood: Likelihood, goal: Goal, scope: Scope) -> tuple[Result, Invariance]:
    """Test the precision and the symmetries of the model at some of the samples."""
    levels, spare = xp.take(result.log_likelihood, sets.pooled.rows), goal.max_evaluations - result.num_evaluations
    invariance = check_invariance(likelihood, sets.pooled.positions, levels, spare)
    result = extended(result, invariance.spent, {})
    if not scope.again:
        result = with_precision(result, likelihood, sets.pooled.rows, invariance.rounding, spare - invariance.spent)
    return result, invariance


class _Stage(NamedTuple):
    """The four steps of the stage, and what they share."""

    key: Array
    result: Result
    likelihood: Likelihood
    sets: Sets
    integral: Integral
    fold: Fold | None
    goal: Goal
    scope: Scope
    budget: Array  # () in evaluations

    @property
    def chains_are_slow(self) -> Array:
        """Whether the samples come from chains that remember their positions, and so cannot mend a lopsided run."""
        return self.result.diagnostics.position_memory > MAX_POSITION_MEMORY

    @property
    def budget_is_strict(self) -> Array:
        """Whether the user gave the budget. If not, the values of the search's scan come on top of it."""
        return xp.isfinite(self.goal.max_evaluations)

    def fit(self) -> tuple[Fitted, Array]:
        """Fit the density. Also give the share of the posterior that each half of the samples has in each mode."""
        options = self.fold, self.goal.target_error is not None, self.scope.emulate is not None
        fitted = fit_posterior(self.sets, self.likelihood, self.result.diagnostics.position_memory, *options)
        mixture = fitted.density.mixture
        return fitted, halves.by_half(mixture.gaussians(fitted.pooled_u)[1], self.sets.half, mixture.room)

    def search(self, fitted: Fitted, held: Array, first: Array, no_peaks: Peaks) -> Search:
        """Add the modes that the samples lack to the mixture, in the `first` pass."""
        result, sets, effort = self.result, self.sets, self.scope.effort
        if effort is None:
            return Search.none(no_peaks, fitted.density, fitted.plain)
        integral = integral_of(result, effort.likelihood, self.scope.batch, fitted.log_constant)
        integral = replace(integral, may_go_on=self.integral.may_go_on)
        of_samples, of_dead = sets.log_density[np.array([0, 3])] - fitted.log_constant
        samples = sets.pooled.positions, of_samples, fitted.pooled_u, fitted.pooled_log_density - fitted.log_constant
        dead = sets.dead.positions, of_dead
        key, budget = substream(self.key, SEARCH_STREAM), xp.where(first, self.budget, 0)
        rest = held, self.chains_are_slow, result.num_evaluations, self._guessed(key)
        clues = Clues(fitted.density, fitted.plain, *samples, *dead, *rest)
        return search(key, integral, clues, effort, budget, self.budget_is_strict)

    def _guessed(self, key: Array) -> Array:
        """Give the positions of the user's guesses. One that is NaN only fills a place, so it becomes a sample."""
        samples, guesses = self.sets.pooled.positions, self.goal.guesses
        if not guesses:
            return samples[:0]
        encoder = Encoder.of(key, self.likelihood, tuple(guesses))
        table = encoder.table(guesses)
        return xp.where(xp.isfinite(table).all(1)[:, None], encoder.encode(xp.nan_to_num(table)).positions, samples[0])

    def estimate(self, fitted: Fitted, held: Array, found: Search, outcome: _Outcome, passes: Array) -> _Outcome:
        """Measure log Z by importance sampling, and compare the modes' shares of the draws with the samples'."""
        result, target_error, shares, first = self.result, self.goal.target_error, held.sum(0), passes == 0
        spent, charged = found.climbed + found.scanned, found.climbed + self.budget_is_strict * found.scanned
        outcome = outcome._replace(peaks=found.peaks, searched=found.waves > 0, searched_share=found.share)
        if target_error is not None and fitted.samples is not None:
            poor = ~first | (result.diagnostics.faults & Fault.UNMIXED.value > 0)
            wanted = (result.log_evidence_error > target_error) | (result.effective_sample_size < FEWEST_SAMPLES)
            wanted |= (found.mixture.size > fitted.density.mixture.size) | poor | self.scope.again
            inputs = self.key, self.integral, fitted.density._replace(mixture=found.mixture), fitted.samples
            allowed = xp.where(wanted, self.budget - charged, 0)
            measured, temperatures = _measure(*inputs, target_error, allowed, self._emulated(fitted, found))
            spent, charged = spent + measured.spent, charged + measured.spent
            outcome = outcome._replace(estimate=measured.estimate, num_temperatures=temperatures)
            if not self.scope.again:
                stream = substream(self.key, REPAIR_STREAM)
                own = fitted.pooled_u, result.effective_sample_size, self.sets.apart
                repair, drawn = compare_modes(stream, measured, *own, self.fold, poor)
                # Another sampler's draws cannot vouch for a heavy tail once they have proved to be wrong.
                refuted = first & repair.needed & (result.log_evidence_error == np.inf)
                incomplete = measured.estimate.incomplete | refuted & (measured.estimate.tail_shape > ENDLESS_TAIL)
                affordable = 2 * charged < self.budget
                goes_on = first & repair.needed & is_unfilled(measured) & affordable
                goes_on |= incomplete & (passes + 1 < MOST_PASSES) & (affordable | ~self.budget_is_strict)
                goes_on &= (measured.estimate.unreached < NEARLY_ALL) & (self.scope.emulate is None)
                outcome = outcome._replace(
                    estimate=measured.estimate._replace(incomplete=incomplete), repair=repair, goes_on=goes_on
                )
                shares = xp.where(measured.estimate.trusted, drawn, shares)
        doubtful = self.chains_are_slow & halves.are_doubtful(held, shares, found.confirmed) & (not self.scope.again)
        return outcome._replace(doubtful=doubtful, spent=spent, charged=charged, passes=passes + 1)

    def _emulated(self, fitted: Fitted, found: Search) -> Measure | None:
        if self.scope.emulate is None:
            return None
        added = [found.plain.gaussian(index) for index in range(fitted.plain.mixture.size, found.plain.size)]
        return self.scope.emulate(self.result, self.fold, added)

    def judge(self, outcome: _Outcome, rounding: Array) -> Result:
        """Take the better estimate, repair the samples, and flag a peak that they still lack."""
        faults = {Fault.HALVES_DISAGREE: outcome.doubtful, Fault.INCOMPLETE: outcome.estimate.incomplete}
        result = extended(self.result, outcome.spent, faults)
        if self.goal.target_error is not None:
            both = side_by_side(result, outcome.estimate, outcome.num_temperatures, self.integral, rounding)
            if self.scope.again:
                return with_estimates(result, both, result.repaired)
            result = with_draws(with_estimates(result, both, outcome.repair.needed), outcome.repair, self.likelihood)
        if self.scope.effort is None:
            return result
        diagnostics = replace(result.diagnostics, scouted=outcome.searched, searched_share=outcome.searched_share)
        result = replace(result, diagnostics=diagnostics)
        samples = xp.choose(outcome.repair.needed, outcome.repair.positions, self.sets.pooled.positions)
        return flag_missed(result, samples, outcome.peaks, self.integral.offset, self.likelihood)


def _measure(
    key: Array,
    integral: Integral,
    density: Density,
    samples: Samples,
    target_error: Array,
    budget: Array,
    emulated: Measure | None = None,
) -> tuple[Measured, Array]:
    """Estimate Z by plain weights, and by annealing where that is cheaper. Also give the number of temperatures."""
    likelihood, temperatures = integral.likelihood, xp.asarray(0, int)
    assert likelihood is not None
    unnormalised, anneals = not likelihood.model.layout.normalised, likelihood.model.dim >= FROM_DIM
    aim = target_error * float(np.sqrt(1 - unnormalised * CONSTANT_ERROR**2))
    method = partial(measure, anneals=anneals) if emulated is None else emulated
    measured = method(substream(key, DRAW_STREAM), integral, density, samples, aim, budget)
    if anneals and emulated is None:
        measured, temperatures = anneal(substream(key, ANNEAL_STREAM), integral, density, measured, aim, budget)
    if unnormalised:
        found, constant = measured.estimate, partial(prior_constant, substream(key, CONSTANT_STREAM), likelihood)
        prior = xp.when(
            found.effective_draws > 0, partial(constant, len(samples.fitted), target_error), Estimate.none()
        )
        log_ratio, error = found.log_integral - prior.log_integral, xp.hypot(found.error, prior.error)
        found = found._replace(log_integral=log_ratio, error=error, trusted=found.trusted & prior.trusted)
        measured = measured._replace(estimate=found)
    return measured, temperatures


def side_by_side(
    result: Result, found: Estimate, temperatures: Array, integral: Integral, from_data: Array
) -> Refinement:
    """Set the new estimate beside the nested one, unless the result has an earlier one that is better.

    The rounding of log L and of the data moves both alike.
    """
    before, drew = result.refinement, found.effective_draws > 0
    nested, nested_error = (result.log_evidence, result.log_evidence_error) if before is None else before[:2]
    rounding = xp.maximum(float(np.finfo(real()).eps) * xp.abs(integral.offset), from_data)
    both = Refinement(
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
    if before is None:
        return both
    return xp.choose(before.trusted & ~(both.trusted & (both.error < before.error)), before, both)


def prior_constant(key: Array, likelihood: Likelihood, size: int, target_error: Array) -> Estimate:
    """Measure the integral of a prior whose density need not be normalised, in the same way as that of a posterior."""

    def log_density(positions: Array) -> tuple[Array, Array]:
        values = xp.asarray(likelihood.in_calls(_log_prior, positions, POSITIONS_PER_CALL), float)
        return values, values

    draws, count = xp.asarray(likelihood.draw(key, -1, 2 * size), float), xp.asarray(size, float)
    target, fitted = likelihood.model.target(), Resampled(draws[:size], xp.arange(size), count)
    density, u, log_det, _ = fit_density(fitted, target.periodic, ~target.discrete, others=draws[size:])
    samples = Samples(u[:size], count, u[size:], count, (log_density(draws)[0] + log_det)[size:], *xp.zeros(2))
    integral, aim = Integral(log_density, size, draws[0]), CONSTANT_ERROR * target_error
    return measure(key, integral, density, samples, aim, xp.asarray(CONSTANT_BUDGET)).estimate


def _log_prior(model: Model, positions: Array) -> Array:
    within = jax.vmap(model.target().within_walls)(positions)
    return xp.where(within, jax.vmap(model.log_prior)(positions), -np.inf)
