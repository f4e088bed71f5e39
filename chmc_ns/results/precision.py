"""Whether floats are fine enough for log L, for the data, and for the width and the edges of the posterior."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.weights import evenly
from chmc_ns.model.evaluator import Evaluator, real
from chmc_ns.model.model import Model
from chmc_ns.nested.state import Status
from chmc_ns.results.diagnostics import Fault
from chmc_ns.results.result import Result
from chmc_ns.results.saturation import saturation
from chmc_ns.results.updates import extended

PAIRS = 128  # of samples whose parameters are compared
MOST_EQUAL = 0.3  # share of those in which a continuous parameter may have the same value
MOST_SAME = 0.1  # if more pairs than this are one sample twice, as in a run that was cut off, they tell nothing
MAX_ROUNDING = 0.05  # nats
MAX_SATURATION = 0.01  # share of Z: about the smallest error that a run reports at default settings
HUGE_ROUNDING = 1e9  # nats: keeps the variance finite


def with_precision(result: Result, evaluator: Evaluator, rows: Array, from_data: Array, spare: Array) -> Result:
    """The result with rounding in its error, and a fault if floats are too coarse.

    Args:
        rows: Those of samples of equal weight.
        from_data: How far the rounding of the data may have moved log L.
        spare: The number of evaluations that the budget has left.
    """
    typical = xp.abs(result.log_evidence + result.information)  # log L
    rounding = xp.maximum(
        float(np.finfo(real()).eps) * xp.where(typical < np.inf, xp.maximum(typical, 1), 1), from_data
    )

    # Whether a continuous parameter takes only a few values over the posterior.
    coarse, few = xp.asarray(False), xp.take(rows, evenly(2 * PAIRS, len(rows)))
    if evaluator.model.layout.gradients != "none":
        distinct = xp.mean(few[:PAIRS] == few[PAIRS:]) < MOST_SAME
        equal = evaluator.call(share_equal, xp.take(result.positions, few), batch_size=evaluator.batch_size)
        coarse = distinct & (equal > MOST_EQUAL)
    at_edges, spent = saturation(evaluator, result.positions, xp.exp(result.log_weights), spare)

    imprecise = (rounding > MAX_ROUNDING) | (at_edges > MAX_SATURATION) | coarse
    variance = xp.minimum(rounding, HUGE_ROUNDING) ** 2
    widened = replace(
        result,
        log_evidence_error=xp.sqrt(result.log_evidence_error**2 + variance),
        diagnostics=replace(result.diagnostics, extra_variance=result.diagnostics.extra_variance + variance),
    )
    return extended(widened, spent, {Fault.PRECISION: imprecise & (result.status != Status.NO_SUPPORT)})


def share_equal(model: Model, positions: Array, batch_size: int | None) -> Array:
    """The largest share, for any continuous parameter, of pairs of these samples in which it has one value."""
    # Slopes tell a continuous parameter from a constant or a rounded one. No slopes cancel along this direction.
    direction = jnp.asarray(np.sqrt(np.arange(2, model.dim + 2)), positions.dtype)
    target = replace(model.target(), batch_size=batch_size)
    samples, slopes = target.map(lambda z: jax.jvp(model.parameters, (z,), (direction,)), positions)
    equal = [
        ((values[:PAIRS] == values[PAIRS:]) & (slope[:PAIRS] != 0)).reshape(PAIRS, -1)
        for values, slope in zip(jax.tree.leaves(samples), jax.tree.leaves(slopes), strict=True)
        if jnp.issubdtype(values.dtype, jnp.floating)
    ]
    return jnp.hstack([jnp.zeros((PAIRS, 1), bool), *equal]).mean(0).max()
