"""Check whether floats are fine enough for log L, for the data, and for the width and the edges of the posterior.

`second_stage.stage` calls `with_precision` on the result of the nested run. The rounding of log L joins the error
of log Z, and too much rounding of any sort is the fault `PRECISION`.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.weights import evenly
from chmc_ns.model.likelihood import Likelihood, real
from chmc_ns.model.model import Model
from chmc_ns.nested.state import Status
from chmc_ns.results.diagnostics import Fault
from chmc_ns.results.result import Result
from chmc_ns.results.saturation import saturation
from chmc_ns.results.updates import extended

PAIRS = 128  # The number of pairs of samples whose parameters are compared.
MOST_EQUAL = 0.3  # The largest share of those pairs in which a continuous parameter may have the same value.
MOST_SAME = 0.1  # If a larger share of pairs are one sample twice, as in a run that was cut off, they tell nothing.
MAX_ROUNDING = 0.05  # The largest rounding of log L that a reliable run may have, in nats.
# The largest share of Z that saturation may move. It is about the smallest error that a run reports at default
# settings.
MAX_SATURATION = 0.01
HUGE_ROUNDING = 1e9  # The rounding is capped at this many nats, which keeps the variance finite.


def with_precision(result: Result, likelihood: Likelihood, rows: Array, from_data: Array, spare: Array) -> Result:
    """Add the rounding of log L to the result's error, and a fault if floats are too coarse.

    Args:
        rows: The indices of a resample of equal weight, among the result's samples.
        from_data: How far the rounding of the data may have moved log L.
        spare: The number of evaluations that the budget has left.
    """
    typical = xp.abs(result.log_evidence + result.information)  # log Z + H is the posterior mean of log L.
    rounding = xp.maximum(
        float(np.finfo(real()).eps) * xp.where(typical < np.inf, xp.maximum(typical, 1), 1), from_data
    )

    # A continuous parameter that takes only a few values over the posterior is too narrow for its floats.
    coarse, few = xp.asarray(False), xp.take(rows, evenly(2 * PAIRS, len(rows)))
    if likelihood.model.layout.gradients != "none" or "cube" in likelihood.model.program.functions:
        distinct = xp.mean(few[:PAIRS] == few[PAIRS:]) < MOST_SAME
        equal = likelihood.call(share_equal, xp.take(result.positions, few), batch_size=likelihood.batch_size)
        coarse = distinct & (equal > MOST_EQUAL)
    at_edges, spent = saturation(likelihood, result.positions, xp.exp(result.log_weights), spare)

    imprecise = (rounding > MAX_ROUNDING) | (at_edges > MAX_SATURATION) | coarse
    variance = xp.minimum(rounding, HUGE_ROUNDING) ** 2
    widened = replace(
        result,
        log_evidence_error=xp.sqrt(result.log_evidence_error**2 + variance),
        diagnostics=replace(result.diagnostics, extra_variance=result.diagnostics.extra_variance + variance),
    )
    return extended(widened, spent, {Fault.PRECISION: imprecise & (result.status != Status.NO_SUPPORT)})


def share_equal(model: Model, positions: Array, batch_size: int | None) -> Array:
    """Give the largest share of pairs of these samples in which one continuous parameter has the same value.

    Only what the likelihood reads counts. Its slope tells a continuous parameter from one that is rounded by design,
    which has none, and from a constant such as the diagonal of a correlation matrix, whose slope is only rounding
    and has either sign.
    """
    direction = jnp.asarray(np.sqrt(np.arange(2, model.dim + 2)), positions.dtype)  # No slopes cancel along it.
    direction = jax.lax.optimization_barrier(direction)  # or XLA spends seconds on constant slopes in many dimensions
    target, function = replace(model.target(), batch_size=batch_size), model.program.functions["log_likelihood"]
    found = target.map(lambda z: jax.jvp(model.likelihood_input, (z,), (direction,)), positions)
    shares, read = [jnp.zeros(1)], set(function.reads())
    for slot, values, slopes in zip(function.arguments, *map(jax.tree.leaves, found), strict=True):
        if slot in read and jnp.issubdtype(values.dtype, jnp.floating):
            steady = (slopes >= 0).all(0) | (slopes <= 0).all(0)
            shares.append(jnp.ravel(steady * ((values[:PAIRS] == values[PAIRS:]) & (slopes[:PAIRS] != 0)).mean(0)))
    return jnp.concatenate(shares).max()
