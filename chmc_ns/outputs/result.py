"""What a run returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.core.keys import checked_key
from chmc_ns.core.settings import public
from chmc_ns.core.weights import effective_size, normalise, systematic
from chmc_ns.nested.quadrature import Record, random_drop, weigh
from chmc_ns.outputs import exports, report
from chmc_ns.priors.prior import PyTree
from chmc_ns.results.diagnostics import Diagnostics, Fault, flags
from chmc_ns.results.posterior_modes import Mode, list_modes


class Draws(NamedTuple):
    """Posterior draws of equal weight."""

    samples: PyTree  # leaves of shape (draws, ...)
    log_likelihood: Array  # (draws,)


class Simulations(NamedTuple):
    """What a run would have given under other shrinkages."""

    log_evidence: Array  # (simulations,)
    log_weights: Array  # (simulations, samples) normalised


class Refinement(NamedTuple):
    """Both estimates of log Z, after `refine`."""

    nested_log_evidence: Array  # ()
    nested_error: Array  # ()
    log_evidence: Array  # () by importance sampling
    error: Array  # ()
    effective_draws: Array  # () Kish's size of the importance weights
    tail_shape: Array  # () their Pareto k: above 0.5 their variance is infinite
    num_temperatures: Array  # () annealing steps for each draw; 0 is plain importance sampling
    trusted: Array  # () whether the weights passed their checks
    used: Array  # () whether the result's log Z is this one


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Result:
    """The evidence, the weighted posterior, and whether to believe them. A pytree.

    Under `jit` or `vmap` shapes are fixed, so there are extra samples of weight zero.
    """

    log_evidence: Array  # ()
    log_evidence_error: Array  # () one standard deviation
    information: Array  # () H, in nats
    samples: PyTree  # like the prior, with leaves of shape (samples, ...)
    log_weights: Array  # (samples,) normalised
    log_likelihood: Array  # (samples,)
    log_likelihood_birth: Array  # (samples,) the threshold that each was drawn above
    num_evaluations: Array  # () likelihood calls, a value with its gradient as one
    status: Array  # () a `Status`
    reliable: Array  # () true if no check failed
    diagnostics: Diagnostics
    record: Record  # every dead point, also those whose positions were dropped
    rows: Array | None  # (samples,) each sample's row in the record; None after `sample_posterior`
    positions: Array  # (samples, dim) the samples in the sampler's coordinates
    periodic: Array  # (dim,) which of those are angles
    refinement: Refinement | None = None
    positions_log_prior: Array | None = None  # (samples,) in the sampler's coordinates; None from format 1

    @property
    def effective_sample_size(self) -> Array:
        """How many independent draws the weighted samples are worth, by Kish's formula."""
        return effective_size(self.log_weights)

    @public
    def expectation(self, f: Callable[[PyTree], PyTree]) -> PyTree:
        """The posterior mean of `f(params)`, which may be a pytree."""
        require_single(self)
        return _weighted_mean(self.log_weights, jax.vmap(f)(self.samples))

    @public
    def resample(self, key: Array, n: int) -> Draws:
        """`n` draws of equal weight, in random order, with their log-likelihoods."""
        require_single(self)
        offset_key, order_key = jax.random.split(checked_key(key))
        rows = jax.random.permutation(
            order_key, systematic(jnp.exp(self.log_weights), n, jax.random.uniform(offset_key))
        )
        return jax.tree.map(lambda x: x[rows], Draws(self.samples, self.log_likelihood))

    @public
    def simulate(self, key: Array, n: int) -> Simulations:
        """log Z and the weights under `n` random draws of the shrinkages, to marginalise over them."""
        require_single(self)
        return _simulate(jax.random.split(checked_key(key), n), self)

    @public
    def modes(self) -> list[Mode]:
        """The separate peaks of the posterior, heaviest first. Not for use under `jit`."""
        require_single(self)
        return list_modes(self)

    def to_anesthetic(self) -> Any:
        """An `anesthetic.NestedSamples` with the same log Z as the nested run."""
        require_single(self)
        return exports.to_anesthetic(self)

    def to_getdist(self) -> Any:
        """A `getdist.MCSamples`."""
        require_single(self)
        return exports.to_getdist(self)

    def to_arviz(self, key: Array, n: int = 2000) -> Any:
        """ArviZ's container, with `n` resampled draws as one chain, since it takes no weights."""
        return exports.to_arviz(self, *self.resample(key, n))

    def __repr__(self) -> str:
        return report.describe(self)


def extended(result: Result, evaluations: Array, checks: dict[Fault, Array]) -> Result:
    """The result with the cost and the checks of a later stage added."""
    faults = result.diagnostics.faults | flags(checks)
    return replace(
        result,
        num_evaluations=result.num_evaluations + evaluations.astype(result.num_evaluations.dtype),
        reliable=faults == 0,
        diagnostics=replace(result.diagnostics, faults=faults),
    )


def require_single(result: Result) -> None:
    if not isinstance(result, Result):
        raise TypeError(f"Expected a Result, but got a {type(result).__name__}. Check the order of the arguments.")
    if jnp.ndim(result.log_evidence):
        raise ValueError(
            f"This result holds a batch of runs, of shape {result.log_evidence.shape}. Work on it "
            "inside jax.vmap, or take one run: jax.tree.map(lambda x: x[0], result)."
        )


@jax.jit
def _weighted_mean(log_weights: Array, values: PyTree) -> PyTree:
    weights = jnp.exp(log_weights)
    return jax.tree.map(lambda x: jnp.where(weights > 0, jnp.moveaxis(x, 0, -1), 0) @ weights, values)


@jax.jit
def _simulate(keys: Array, result: Result) -> Simulations:
    def one(key: Array) -> Simulations:
        drop_key, extra_key = jax.random.split(key)
        noise = jax.random.normal(extra_key)
        log_evidence, log_weights = weigh(result.record, random_drop(drop_key, result.record))
        log_evidence += jnp.sqrt(result.diagnostics.extra_variance) * noise
        if result.refinement is not None:
            refined = result.log_evidence + result.log_evidence_error * noise
            log_evidence = jnp.where(result.refinement.used, refined, log_evidence)
        if result.rows is None:
            return Simulations(log_evidence, result.log_weights)
        kept = jnp.where(result.log_weights > -jnp.inf, log_weights[result.rows], -jnp.inf)
        return Simulations(log_evidence, normalise(kept))

    return jax.lax.map(one, keys)


def trim(result: Result) -> Result:
    """Drop the padding of a single result, outside a trace."""
    assert result.rows is not None
    real = np.asarray(result.record.draws) > 0
    rows = np.asarray(result.rows)
    kept = (rows >= 0) & real[rows]
    ran = np.asarray(result.diagnostics.rounds.num_survivors) > 0

    def select(mask: np.ndarray, tree: PyTree) -> PyTree:
        if mask.all():
            return tree
        # NumPy, because JAX would compile anew for each length.
        index = np.flatnonzero(mask)
        return jax.device_put(jax.tree.map(lambda x: np.take(np.asarray(x), index, axis=0), tree))

    per_sample = "samples", "log_weights", "log_likelihood", "log_likelihood_birth", "positions", "positions_log_prior"
    return replace(
        result,
        record=select(real, result.record),
        rows=jax.device_put((np.cumsum(real, dtype=np.int32) - 1)[rows[kept]]),
        diagnostics=replace(result.diagnostics, rounds=select(ran, result.diagnostics.rounds)),
        **select(kept, {name: getattr(result, name) for name in per_sample}),
    )
