"""Whether floats are fine enough for log L, for the data, and for the width and the edges of the posterior."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.weights import systematic
from chmc_ns.model.blur import COARSER, blurred
from chmc_ns.model.evaluator import Evaluator, real
from chmc_ns.model.model import Model
from chmc_ns.nested.quadrature import Evidence
from chmc_ns.results.saturation import saturation

PAIRS = 128  # of samples whose parameters are compared
MOST_EQUAL = 0.3  # share of those in which a continuous parameter may have the same value
MOST_SAME = 0.1  # if more pairs than this are one sample twice, as in a run that was cut off, they tell nothing
BLURRED = 16  # samples at which log L is computed again from coarser data


class Precision(NamedTuple):
    rounding: Array  # () how far rounding may have moved log L
    coarse: Array  # () whether a continuous parameter takes only a few values over the posterior
    saturation: Array  # () the share by which Z may be off, where parameters have rounded to their bounds
    num_evaluations: Array  # ()


def check_precision(
    evaluator: Evaluator, evidence: Evidence, positions: Array, log_weights: Array, log_likelihood: Array, spare: Array
) -> Precision:
    """`spare` is the number of evaluations that the budget has left."""
    model, rows = evaluator.model, systematic(xp.exp(log_weights), 2 * PAIRS)
    typical = xp.nan_to_num(evidence.log_evidence + evidence.information, posinf=0, neginf=0)  # log L
    rounding, spent = float(np.finfo(real()).eps) * xp.maximum(xp.abs(typical), 1), 0

    if real() == np.float32 and model.program.reads("log_likelihood"):
        few = rows[:: 2 * PAIRS // BLURRED]
        again = replace(evaluator, model=blurred(model)).values(positions[few]).log_likelihood
        change = xp.abs(again - log_likelihood[few])
        rounding = xp.maximum(rounding, xp.where(xp.isfinite(change), change, 0).mean() / COARSER)
        spent = evaluator.cost(BLURRED)

    coarse = xp.asarray(False)
    if model.layout.gradients != "none":
        distinct = xp.mean(rows[:PAIRS] == rows[PAIRS:]) < MOST_SAME
        coarse = distinct & (evaluator.call(share_equal, positions[rows]) > MOST_EQUAL)
    at_edges, more = saturation(evaluator, positions, xp.exp(log_weights), spare - spent)
    return Precision(rounding, coarse, at_edges, spent + more)


def share_equal(model: Model, positions: Array) -> Array:
    """The largest share, for any continuous parameter, of pairs of these samples in which it has one value."""
    # Slopes tell a continuous parameter from a constant or a rounded one. No slopes cancel along this direction.
    direction = jnp.asarray(np.sqrt(np.arange(2, model.dim + 2)), positions.dtype)
    samples, slopes = jax.vmap(lambda z: jax.jvp(model.parameters, (z,), (direction,)))(positions)
    equal = [
        ((values[:PAIRS] == values[PAIRS:]) & (slope[:PAIRS] != 0)).reshape(PAIRS, -1)
        for values, slope in zip(jax.tree.leaves(samples), jax.tree.leaves(slopes), strict=True)
        if jnp.issubdtype(values.dtype, jnp.floating)
    ]
    return jnp.hstack([jnp.zeros((PAIRS, 1), bool), *equal]).mean(0).max()
