"""What can be done with finished runs: pool them, sharpen log Z, and draw more samples."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core import xp
from chmc_ns.core.devices import POINTS_PER_CORE, is_traced
from chmc_ns.core.keys import checked_key, standard_key
from chmc_ns.core.settings import public
from chmc_ns.core.sizes import check_numbers, optional_size, real_number, whole_number
from chmc_ns.engine.publishing import published
from chmc_ns.host.derived import with_derived
from chmc_ns.intake.later_model import PROBES, is_other_model, reopened
from chmc_ns.model.likelihood import Likelihood
from chmc_ns.model.model import LogLikelihood, Model
from chmc_ns.priors.names import name_of
from chmc_ns.results.diagnostics import Fault
from chmc_ns.results.merge import pool
from chmc_ns.results.result import Result, is_wider_than_jax, require_single, rounded
from chmc_ns.results.updates import extended, trim
from chmc_ns.second_stage import large, posterior_draws
from chmc_ns.second_stage.stage import LARGEST_BATCH, Goal, Scope, second_stage

USUAL_BUDGET, MIN_BUDGET = 3.0, 300_000  # of refine: times the run's evaluations, and at least
SMALLEST_BUDGET, BATCHES = 1024, 8  # that may be given; and the batches that a small one is cut into


@public
def merge(results: Sequence[Result]) -> Result:
    """Pool independent runs of one model, as if they had been one run with all their live points and draws."""
    if isinstance(results, Result):
        if results.log_evidence.ndim != 1:
            raise TypeError("merge takes a list of results, or one batch of them from jax.vmap over keys.")
        results = [results[index] for index in range(len(results))]
    results = list(results)
    if not results:
        raise ValueError("results is empty. Give merge at least one result.")
    for result in results:
        require_single(result)
    # A run under a trace, or from an older file, may be in float32 beside others in float64.
    if is_traced(results) or any(result.positions.dtype == np.float32 for result in results):
        results = [rounded(result) if is_wider_than_jax(result) else result for result in results]
    for result in results:
        if result.rows is None:
            raise ValueError("Only nested runs can be pooled. Call merge before sample_posterior, on results of run.")
        if _parameters(result) != _parameters(results[0]):
            raise ValueError(
                f"The runs have unlike parameters: {_parameters(results[0])[0]} and {_parameters(result)[0]}. "
                "Merge only runs of one model, with one prior and one precision."
            )
    if is_traced(results):
        return published(jax.jit(pool)(results))
    _refuse_repeats(results)
    with jax.enable_x64(True) if results[0].log_evidence.dtype == np.float64 else nullcontext(), xp.host():
        pooled = trim(pool(xp.fetch(results)))
    return published(pooled)


def _parameters(result: Result) -> tuple[dict[str, str], int]:
    leaves = jax.tree.leaves_with_path(result.samples)
    return {name_of(path): f"{x.dtype}{list(x.shape[1:])}" for path, x in leaves}, result.positions.shape[1]


def _refuse_repeats(results: list[Result]) -> None:
    """Refuse runs that share samples. One that is counted twice shrinks the error bar and adds nothing."""
    seen: set[bytes] = set()
    for result in results:
        kept = np.asarray(result.log_weights) > -np.inf
        own = {row.tobytes() for row in np.asarray(result.positions)[kept][-2000:]}
        if len(own & seen) > max(len(own) // 10, 20):
            raise ValueError("The runs share samples, so they are not independent. Give each run its own key.")
        seen |= own


@public
def refine(
    key: Array,
    result: Result,
    log_likelihood: LogLikelihood,
    prior: Any,
    *,
    args: tuple[Any, ...] = (),
    target_error: float = 0.01,
    max_evaluations: int | None = None,
    batch_size: int | None = None,
) -> Result:
    """Measure log Z again, by importance sampling from a fit to the run's posterior.

    The samples stay as they are. The new estimate replaces log Z only if it passes its checks and has the smaller
    error; `result.refinement` holds both. If the two estimates disagree, the result is not reliable.

    Args:
        key, log_likelihood, prior, args, batch_size: As for `run`.
        result: A finished run of the same model.
        target_error: Stop at this error of log Z.
        max_evaluations: Or at this cost: by default three times the run's, and at least 300,000.
    """
    key, batch_size = checked_key(key), optional_size("batch_size", batch_size)
    with reopened(result, log_likelihood, prior, args, key, target_error) as (result, model, _):
        other = is_other_model(result, model, batch_size)
        target, batch_size = real_number("target_error", target_error), model.batch_size(batch_size)
        size = LARGEST_BATCH
        if max_evaluations is not None:
            max_evaluations = whole_number("max_evaluations", max_evaluations, SMALLEST_BUDGET, most=np.inf)
            # The batch must fit, and leave room to adapt.
            size = min(size, max(max_evaluations // BATCHES // POINTS_PER_CORE, 2) * POINTS_PER_CORE)
        limit = np.asarray(max_evaluations or np.inf, float)
        inputs = key, *lax.stop_gradient((model, result, target, limit, other))
        if is_traced(inputs):
            refined = model.compiled(_refine, batch_size=batch_size, size=size)(*inputs)
            # Adding zero keeps the run's derivative of log Z.
            slope = jnp.nan_to_num(result.log_evidence - lax.stop_gradient(result.log_evidence))
            return published(replace(refined, log_evidence=refined.log_evidence + slope))
        with xp.host(), xp.one_thread(not model.layout.calls_out):
            refined = _refine(key, model, xp.fetch(result), target, limit, False, batch_size, size)
    return published(refined)


def _refine(
    key: Array, model: Model, result: Result, target: Array, limit: Any, other: Any, batch_size: int | None, size: int
) -> Result:
    """Do the second stage again. The check for the same model has had its share of the budget."""
    budget = xp.where(limit < np.inf, limit - PROBES, xp.maximum(USUAL_BUDGET * result.num_evaluations, MIN_BUDGET))
    result = extended(result, PROBES, {Fault.OTHER_MODEL: other})
    goal = Goal(target, result.num_evaluations + budget)
    likelihood = Likelihood(model, batch_size, usual_size=size)
    if model.dim > large.FROM_DIM and xp.on_host() and not len(result.record.draws):
        return large.second_stage(standard_key(key), result, likelihood, goal)
    return second_stage(standard_key(key), result, likelihood, goal, Scope(size, again=True))


@public
def sample_posterior(
    key: Array,
    result: Result,
    log_likelihood: LogLikelihood,
    prior: Any,
    *,
    args: tuple[Any, ...] = (),
    effective_sample_size: int = 10_000,
    batch_size: int | None = None,
) -> Result:
    """Give the result with new samples: of equal weight, nearly independent, and as many as asked for.

    Args:
        key, log_likelihood, prior, args, batch_size: As for `run`.
        result: A finished run of the same model.
        effective_sample_size: How many independent draws the samples are to be worth.
    """
    key, batch_size = checked_key(key), optional_size("batch_size", batch_size)
    with reopened(result, log_likelihood, prior, args, key) as (result, model, binding):
        other = is_other_model(result, model, batch_size)
        size = whole_number("effective_sample_size", effective_sample_size, 1)
        batch_size = model.batch_size(batch_size)
        check_numbers("The samples", size * model.dim, "Lower effective_sample_size.")
        inputs = key, *lax.stop_gradient((model, result, other))
        if is_traced(inputs):
            # The run's own log Z keeps its derivative.
            drawn = model.compiled(_sample, batch_size=batch_size, size=size)(*inputs)
            return published(replace(drawn, log_evidence=result.log_evidence))
        with xp.host(), xp.one_thread(not model.layout.calls_out):
            drawn = with_derived(_sample(key, model, xp.fetch(result), False, batch_size, size), model, binding)
    return published(drawn)


def _sample(key: Array, model: Model, result: Result, other: Any, batch_size: int | None, size: int) -> Result:
    result = extended(result, PROBES, {Fault.OTHER_MODEL: other})
    return posterior_draws.draw(standard_key(key), result, Likelihood(model, batch_size), size)
