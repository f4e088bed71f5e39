"""What can be done with finished runs: pool them, sharpen log Z, and draw more samples."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core import xp
from chmc_ns.core.devices import is_traced
from chmc_ns.core.keys import checked_key
from chmc_ns.core.settings import public
from chmc_ns.entry.options import optional_size, real_number, whole_number
from chmc_ns.entry.publishing import condensed, published
from chmc_ns.entry.same_model import PROBES, model_of
from chmc_ns.model.model import LogLikelihood
from chmc_ns.outputs.result import Result
from chmc_ns.priors.names import name_of
from chmc_ns.results.diagnostics import Fault
from chmc_ns.results.findings import extended, require_single, trim
from chmc_ns.results.merge import pool
from chmc_ns.second_stage import posterior_draws, refinement
from chmc_ns.second_stage.importance import BATCH

MIN_BUDGET = 300_000


@public
def merge(results: Sequence[Result]) -> Result:
    """Pool independent runs of one model, as if they had been one run with all their live points."""
    if isinstance(results, Result):
        if results.log_evidence.ndim != 1:
            raise TypeError("merge takes a list of results, or one batch of them from jax.vmap over keys.")
        results = [jax.tree.map(lambda x, i=i: x[i], results) for i in range(len(results.log_evidence))]
    results = list(results)
    if not results:
        raise ValueError("results is empty. Give merge at least one result.")
    for result in results:
        require_single(result)
        if result.rows is None or result.refinement is not None:
            raise ValueError("Only nested runs can be pooled. Call merge before refine and sample_posterior.")
        if _parameters(result) != _parameters(results[0]):
            raise ValueError(
                f"The runs have unlike parameters: {_parameters(results[0])[0]} and {_parameters(result)[0]}. "
                "Merge only runs of one model, with one prior and one precision."
            )
    if is_traced(results):
        return published(jax.jit(pool)(results))
    _refuse_repeats(results)
    with jax.enable_x64(True) if results[0].log_evidence.dtype == np.float64 else nullcontext():
        with xp.host():
            pooled = trim(pool(xp.fetch(results)))
        return published(pooled)


def _parameters(result: Result) -> tuple[dict[str, str], int]:
    leaves = jax.tree.leaves_with_path(result.samples)
    return {name_of(path): f"{x.dtype}{list(x.shape[1:])}" for path, x in leaves}, result.positions.shape[1]


def _refuse_repeats(results: list[Result]) -> None:
    """A run that is counted twice shrinks the error bar and adds nothing."""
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

    The samples stay as they are. If the importance weights fail their checks, log Z does too, and
    `result.refinement` says why. If the two estimates disagree, the result is not reliable.

    Args:
        key, log_likelihood, prior, args, batch_size: As for `run`.
        result: A finished run of the same model.
        target_error: Stop at this error of log Z.
        max_evaluations: Or at this cost: by default three times the run's, and at least 300,000.
    """
    key, batch_size = checked_key(key), optional_size("batch_size", batch_size)
    model, other = model_of(result, log_likelihood, prior, args, batch_size)
    result = extended(result, jnp.asarray(PROBES), {Fault.OTHER_MODEL: other})
    if max_evaluations is None:
        budget = jnp.maximum(3.0 * result.num_evaluations, MIN_BUDGET)
    else:
        budget = jnp.asarray(whole_number("max_evaluations", max_evaluations, BATCH), float)
    nested = (result.log_evidence, result.log_evidence_error) if result.refinement is None else result.refinement[:2]
    inputs = (
        condensed(result),
        nested,
        model,
        real_number("target_error", target_error),
        budget,
    )
    program = model.compiled(refinement.estimate, batch_size=batch_size)
    return published(refinement.refined(result, *program(key, *lax.stop_gradient(inputs))))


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
    """The same result with new samples: of equal weight, nearly independent, and as many as asked for.

    Args:
        key, log_likelihood, prior, args, batch_size: As for `run`.
        result: A finished run of the same model.
        effective_sample_size: How many independent draws the samples are to be worth.
    """
    key, batch_size = checked_key(key), optional_size("batch_size", batch_size)
    model, other = model_of(result, log_likelihood, prior, args, batch_size)
    result = extended(result, jnp.asarray(PROBES), {Fault.OTHER_MODEL: other})
    size = whole_number("effective_sample_size", effective_sample_size, 1)
    inputs = condensed(result), result.log_evidence, model
    program = model.compiled(posterior_draws.draw, size=size, batch_size=batch_size)
    return published(posterior_draws.with_draws(result, program(key, *lax.stop_gradient(inputs))))
