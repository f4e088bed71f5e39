"""A second estimate of log Z, by importance sampling from what the run found."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from chmc_ns.model.keys import fast_key
from chmc_ns.model.model import Model
from chmc_ns.results.diagnostics import Fault, flags
from chmc_ns.results.importance import Estimate, normalising_constant
from chmc_ns.results.proposal import FIT_DRAWS, Proposal
from chmc_ns.results.result import Refinement, Result

AGREEMENT = 4.0  # combined errors


def refine(
    key: Array, result: Result, model: Model, target_error: Array, budget: Array, batch_size: int | None
) -> Result:
    nested, nested_error = (
        (result.log_evidence, result.log_evidence_error) if result.refinement is None else result.refinement[:2]
    )
    key, prior_key = jax.random.split(key)
    # Weights near 1 keep their digits when log L is huge.
    offset = jnp.nan_to_num(nested, posinf=0, neginf=0)
    target = replace(model.posterior(offset), batch_size=batch_size)
    proposal = Proposal.fit(result.positions, result.log_weights, target.periodic)
    anneal = model.layout.gradients != "none"
    share = 0.8 if model.layout.own_coordinates else 1.0
    sums, temperatures, spent = normalising_constant(
        fast_key(key), target, proposal, share * target_error, budget, anneal
    )
    estimate, variance, trusted = offset + sums.log_mean, sums.error**2, sums.trusted
    if model.layout.own_coordinates:
        constant = _prior_constant(prior_key, model, 0.3 * target_error).sums
        estimate, variance, trusted = (
            estimate - constant.log_mean,
            variance + constant.error**2,
            trusted & constant.trusted,
        )

    error = jnp.sqrt(variance + (jnp.finfo(offset.dtype).eps * offset) ** 2)
    disagree = trusted & ~(jnp.abs(estimate - nested) <= AGREEMENT * jnp.hypot(error, nested_error))
    used = trusted & ~disagree & (error < nested_error)
    earlier = result.diagnostics.faults & ~Fault.REFINEMENT_DISAGREES.value
    faults = earlier | flags({Fault.REFINEMENT_DISAGREES: disagree})
    return replace(
        result,
        log_evidence=jnp.where(used, estimate, nested),
        log_evidence_error=jnp.where(used, error, nested_error),
        num_evaluations=result.num_evaluations + spent.astype(result.num_evaluations.dtype),
        reliable=faults == 0,
        diagnostics=replace(result.diagnostics, faults=faults),
        refinement=Refinement(
            nested,
            nested_error,
            estimate,
            error,
            sums.effective,
            sums.tail_shape,
            temperatures,
            trusted,
            used,
        ),
    )


def _prior_constant(key: Array, model: Model, target_error: Array) -> Estimate:
    """The user's own density need not be normalised. Measuring its integral takes no likelihoods."""
    draw_key, key = jax.random.split(key)
    target = model.target()
    draws = jax.vmap(model.draw)(jax.random.split(draw_key, FIT_DRAWS))
    proposal = Proposal.fit(draws, jnp.zeros(FIT_DRAWS), target.periodic)
    return normalising_constant(fast_key(key), target, proposal, target_error, jnp.asarray(1e7), anneal=False)
