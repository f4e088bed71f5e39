"""`evidence_from_draws`: the evidence from the draws of any sampler, with no nested run."""

from typing import Any

import jax
import numpy as np
from jax import Array

from chmc_ns.adapters.numpy_binding import leaves_of
from chmc_ns.core import xp
from chmc_ns.core.devices import is_traced
from chmc_ns.core.keys import checked_key, standard_key, substream
from chmc_ns.core.settings import public
from chmc_ns.core.sizes import real_number, whole_number
from chmc_ns.engine.plan import TARGET_ERROR
from chmc_ns.engine.publishing import published
from chmc_ns.host.derived import with_derived
from chmc_ns.intake import model_check, points
from chmc_ns.intake.density import as_model
from chmc_ns.intake.opening import opened
from chmc_ns.intake.positions import positions_of
from chmc_ns.model.likelihood import Likelihood
from chmc_ns.model.model import LogLikelihood
from chmc_ns.model.reference import Reference
from chmc_ns.priors.charts import Chart
from chmc_ns.results.result import Result
from chmc_ns.second_stage import from_draws

SMALLEST_BUDGET = 4000  # derived: eight of the smallest batches
NOT_TRACEABLE = "evidence_from_draws works on the host, so it cannot be used under jit, vmap or grad. Call it outside."


@public
def evidence_from_draws(
    key: Array,
    draws: Any,
    log_likelihood: LogLikelihood,
    prior: Any = None,
    *,
    args: tuple[Any, ...] = (),
    target_error: float = TARGET_ERROR,
    max_evaluations: int | None = None,
    batch_size: int | None = None,
) -> Result:
    """Compute the evidence from posterior draws that another sampler made. It does not work under a trace.

    It searches for modes that the chains missed, and puts them back. Draws that are not of this posterior give the
    right answer or a result that is not reliable.

    Args:
        key, batch_size: As for `run`.
        draws: In the model's own parameters, in the order in which they were drawn, and without warm-up: a dictionary
            by name, an array with a column for each parameter, or ArviZ's container. They may have an axis of chains.
        log_likelihood, prior, args: The model, as for `run`. With no prior, the function is the whole log density of
            unbounded parameters, in JAX or in NumPy, and log Z is the log of its integral.
        target_error: Stop at this error of log Z.
        max_evaluations: Never exceeded. By default a pass takes up to 400,000, and only wrong draws need several.
    """
    key, target = checked_key(key), real_number("target_error", target_error)
    if callable(draws):
        raise TypeError("draws is a function. The order is (key, draws, log_likelihood, prior).")
    if is_traced(key, draws, leaves_of(args), target):
        raise ValueError(NOT_TRACEABLE)
    if max_evaluations is not None:
        max_evaluations = whole_number("max_evaluations", max_evaluations, SMALLEST_BUDGET, most=np.inf)
    if prior is None:
        draws = points.as_tree(draws)
        draws = points.by_chain(draws, points.axes_without_a_model(draws))
        log_likelihood, prior, args = as_model(log_likelihood, jax.tree.map(np.concatenate, draws), args)

    with opened(log_likelihood, prior, args, True, own_density=isinstance(prior, Chart)) as (model, binding):
        if is_traced(model):
            raise ValueError(NOT_TRACEABLE)
        values = points.by_chain(*points.matched("draws", draws, model, prior, binding))
        key, reference = standard_key(key), Reference(log_likelihood, prior, () if binding else args, batch_size)
        budget = max_evaluations and max_evaluations - model_check.cost(model, reference)
        with xp.host(), xp.one_thread(not model.layout.calls_out):
            likelihood = Likelihood(model, model.batch_size(batch_size))
            chains = positions_of(substream(key, 0), likelihood, values)
            found = with_derived(
                from_draws.evidence(substream(key, 1), chains, likelihood, target, budget), model, binding
            )
        found = model_check.check_posterior(found, model, reference)
    return published(found)
