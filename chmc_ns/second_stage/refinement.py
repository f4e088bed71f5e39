"""A second estimate of log Z, by importance sampling from what the run found."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from chmc_ns.core.keys import standard_key
from chmc_ns.model.model import Model
from chmc_ns.results.condensed import DRAWS, Condensed
from chmc_ns.results.diagnostics import Fault
from chmc_ns.results.findings import Findings, Refinement, extended
from chmc_ns.second_stage.importance import Estimate, normalising_constant
from chmc_ns.second_stage.proposal import Proposal

AGREEMENT = 4.0  # combined errors


def estimate(
    key: Array,
    posterior: Condensed,
    nested: tuple[Array, Array],
    model: Model,
    target_error: Array,
    budget: Array,
    batch_size: int | None,
) -> tuple[Refinement, Array]:
    """Both estimates, given the nested log Z and its error; and the evaluations spent."""
    key, prior_key = jax.random.split(standard_key(key))
    # Weights near 1 keep their digits when log L is huge.
    offset = jnp.nan_to_num(nested[0], posinf=0, neginf=0)
    target = replace(model.posterior(offset), batch_size=batch_size)
    share = 0.8 if model.layout.own_coordinates else 1.0
    proposal, anneal = Proposal.fit(posterior, target.periodic), model.layout.gradients != "none"
    sums, temperatures, spent = normalising_constant(key, target, proposal, share * target_error, budget, anneal)
    value, variance, trusted = offset + sums.log_mean, sums.error**2, sums.trusted
    if model.layout.own_coordinates:
        constant = _prior_constant(prior_key, model, 0.3 * target_error).sums
        value, variance, trusted = value - constant.log_mean, variance + constant.error**2, trusted & constant.trusted

    error = jnp.sqrt(variance + (jnp.finfo(offset.dtype).eps * offset) ** 2)
    both = Refinement(*nested, value, error, sums.effective, sums.tail_shape, temperatures, trusted, trusted)
    return both._replace(used=trusted & ~_disagree(both) & (error < both.nested_error)), spent


def _disagree(both: Refinement) -> Array:
    limit = AGREEMENT * jnp.hypot(both.error, both.nested_error)
    return both.trusted & ~(jnp.abs(both.log_evidence - both.nested_log_evidence) <= limit)


def refined(result: Findings, both: Refinement, spent: Array) -> Findings:
    # Adding zero keeps the run's derivative of log Z.
    slope = jnp.nan_to_num(result.log_evidence - jax.lax.stop_gradient(result.log_evidence))
    return replace(
        extended(result, spent, {Fault.REFINEMENT_DISAGREES: _disagree(both)}),
        log_evidence=jnp.where(both.used, both.log_evidence, both.nested_log_evidence) + slope,
        log_evidence_error=jnp.where(both.used, both.error, both.nested_error),
        refinement=both,
    )


def _prior_constant(key: Array, model: Model, target_error: Array) -> Estimate:
    """The user's own density need not be normalised. Measuring its integral takes no likelihoods."""
    draw_key, key = jax.random.split(key)
    target = model.target()
    draws = jax.vmap(model.draw)(jax.random.split(draw_key, DRAWS))
    proposal = Proposal.fit(Condensed(draws, jnp.arange(DRAWS), jnp.asarray(DRAWS)), target.periodic)
    return normalising_constant(key, target, proposal, target_error, jnp.asarray(1e7), anneal=False)
