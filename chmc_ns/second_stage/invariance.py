"""Evaluate a few posterior samples again, after changes that should not matter.

If log L changes when the data are made coarser, float32 is too coarse for the model. If the density stays the same when
exchangeable components are put in order, it has a symmetry that the fitted density can be folded by. `stage` makes
both checks before it fits that density. One batch serves both, so that the likelihood is compiled once.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.target import Target
from chmc_ns.core.weights import evenly
from chmc_ns.density.symmetry import Fold, as_shares, candidate_folds
from chmc_ns.model.blur import COARSER, blurred
from chmc_ns.model.likelihood import Likelihood, real
from chmc_ns.model.model import Model

PROBES = 16  # samples that are evaluated again
# A change of the log density below this counts as none. It is derived: so small a change moves log Z by less than a
# third of its usual error.
SYMMETRIC = 3e-3


class Invariance(NamedTuple):
    """What the checks found, and what they cost."""

    rounding: Array  # () how far the rounding of the data may have moved log L
    fold: Fold | None  # the one that shrinks the samples most, or the identity; None if the model can have no symmetry
    spent: Array  # () evaluations


def num_probes(model: Model) -> int:
    """Count the points of the check: the probes as they are, and again for each candidate symmetry."""
    return PROBES * (1 + len(model.target().labellings))


def check_invariance(likelihood: Likelihood, samples: Array, log_likelihood: Array, budget: Array) -> Invariance:
    """Measure how far rounding moves log L, and find the best symmetry to fold by.

    The samples have equal weights, and `log_likelihood` holds their stored values. Nothing is evaluated unless it could
    tell something, and the `budget` of evaluations can pay for it.
    """
    model, rows = likelihood.model, evenly(PROBES + 2, len(samples))[1:-1]
    target, probes, price = model.target(), [xp.take(samples, rows)], likelihood.cost(num_probes(model))
    blurs = any(model.data[place].dtype == np.float32 for place in model.program.reads("log_likelihood"))
    blurs |= real() == np.float32 and bool(model.program.converts("log_likelihood"))
    wanted: Array | bool = blurs
    if target.labellings:
        periodic = np.pad(target.periodic, (0, len(target.sticks)))
        folds, gains = candidate_folds(as_shares(samples, target.sticks), target.labellings, periodic)
        probes += [_row(folds, row, target).inverse(probes[0])[0] for row in range(len(target.labellings))]
        wanted |= gains.max() > 0
    elif not blurs:
        return Invariance(xp.zeros(()), None, xp.zeros(()))

    def changes() -> tuple[Array, Array]:
        """Give the estimate of the rounding, and whether each candidate fold is a symmetry at every probe."""
        values = (replace(likelihood, model=blurred(model)) if blurs else likelihood).values(xp.vstack(probes))
        log_prior, level, within = (x.reshape(-1, PROBES) for x in values)
        change = xp.abs(level[0] - xp.take(log_likelihood, rows))
        same = within & (xp.abs(level - level[0] + (log_prior - log_prior[0])) < SYMMETRIC)
        return xp.asarray(xp.where(change < np.inf, change, 0).mean() * blurs / COARSER, float), same[1:].all(1)

    wanted &= price <= budget
    rounding, symmetric = xp.when(wanted, changes, (xp.zeros(()), xp.zeros(len(probes) - 1, bool)))
    fold = None
    if target.labellings:
        fold = _row(folds, xp.argmax(xp.where(xp.append(symmetric, True), gains, -np.inf)), target)
    if xp.on_host() and fold is not None and not fold.log_copies:
        fold = None  # the identity would cost every draw a sort
    return Invariance(rounding, fold, xp.asarray(wanted * price, float))


def _row(folds: Fold, index: Array | int, target: Target) -> Fold:
    return jax.tree.map(lambda x: xp.row(x, index), folds)._replace(sticks=target.sticks)
