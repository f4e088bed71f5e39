"""The posterior of a result, as the later stages see it: an integrand, a fitted density, and two halves of samples."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.density.fit import Density, fit_density
from chmc_ns.density.samples import Resampled, resample
from chmc_ns.density.symmetry import Fold, fit_fold, num_probes
from chmc_ns.model.evaluator import Evaluator, Values, real
from chmc_ns.results.result import Result
from chmc_ns.second_stage import halves
from chmc_ns.second_stage.integral import Integral, Samples

MOST_MEMORY = 0.9  # measured: more does not count against the samples, since rare hops between islands mix them


class Supervisor(Protocol):
    """What the host can do that a traced program cannot."""

    def values(self, positions: Array) -> Values:
        """As the evaluator's, but they may come from a checkpoint."""

    def may_go_on(self, doing: str) -> bool:
        """Asked before each piece of work."""


class Fitted(NamedTuple):
    density: Density
    fold: Fold | None  # the first transform of the density, if the model may have a symmetry
    pooled: Resampled  # from both halves
    pooled_u: Array  # (size, dim) in the mixture's coordinates
    samples: Samples
    spent: Array  # () evaluations


def integral_of(result: Result, evaluator: Evaluator, size: int, supervisor: Supervisor | None = None) -> Integral:
    """For batches of this size. Densities are taken over the run's Z, so that they keep their digits."""
    offset = xp.where(xp.isfinite(result.log_evidence), result.log_evidence, 0).astype(real())

    def log_density(positions: Array) -> tuple[Array, Array]:
        values = (supervisor or evaluator).values(positions)
        level = xp.asarray(values.log_likelihood, float)
        return xp.where(values.within_walls, level - offset + values.log_prior, -np.inf), level

    harmless = xp.asarray(xp.row(result.positions, xp.argmax(result.log_weights)), float)
    may_go_on: Callable[[str], bool] | None = None if supervisor is None else supervisor.may_go_on
    return Integral(log_density, evaluator.cost(size), harmless, evaluator, offset, may_go_on)


def fit_posterior(result: Result, integral: Integral, size: int, budget: Array | None, curves: bool = True) -> Fitted:
    """With a `budget` to look for a symmetry, the density may be folded."""
    evaluator = integral.evaluator
    assert evaluator is not None
    target, pooled = evaluator.model.target(), resample(result.positions, xp.asarray(result.log_weights, float), size)
    fold, spent = None, xp.zeros(())
    if target.labellings and budget is not None:
        price, tables = evaluator.cost(num_probes(target.labellings)), target.labellings
        fold, probed = fit_fold(pooled.positions, tables, target.periodic, lambda x: integral.at(x)[0], price <= budget)
        spent += probed * price
    apart = None if result.added is None else result.added[pooled.rows]
    curved = ~target.discrete if curves else None
    density = fit_density(pooled, target.periodic, curved, evaluator.hierarchy, apart, fold=fold)

    fitted, held_out = halves.split(result, size)
    u, log_det = density.transform.inverse(xp.vstack([pooled.positions, fitted.positions, held_out.positions]))
    log_prior = result.positions_log_prior
    log_prior = evaluator.decode(result.positions).log_prior if log_prior is None else log_prior
    own = (xp.asarray(result.log_likelihood, float) - integral.offset + log_prior)[held_out.rows] + log_det[-size:]
    # Samples that remember their seeds are worth less, as those of any autoregressive chain are.
    memory = xp.clip(result.diagnostics.position_memory, 0, MOST_MEMORY)
    independent = held_out.effective_size * (1 - memory) / (1 + memory)
    samples = Samples(u[size:-size], fitted.effective_size, u[-size:], independent, own, xp.zeros(()))
    return Fitted(density, fold, pooled, u[:size], samples, spent)
