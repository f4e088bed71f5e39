"""What a run returns."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from chmc_ns.core.keys import checked_key
from chmc_ns.core.settings import public
from chmc_ns.core.sizes import check_numbers, whole_number
from chmc_ns.core.weights import effective_size, normalise, systematic
from chmc_ns.nested.quadrature import random_drop, weigh
from chmc_ns.outputs import exports, report
from chmc_ns.priors.passengers import unpacked
from chmc_ns.priors.prior import PyTree
from chmc_ns.results.findings import Findings, require_single
from chmc_ns.results.posterior_modes import Mode, list_modes


class Draws(NamedTuple):
    """Posterior draws of equal weight."""

    samples: PyTree  # leaves of shape (draws, ...)
    log_likelihood: Array  # (draws,)


class Simulations(NamedTuple):
    """What a run would have given under other shrinkages."""

    log_evidence: Array  # (simulations,)
    log_weights: Array  # (simulations, samples) normalised


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Result(Findings):
    """The evidence, the weighted posterior, and whether to believe them. A pytree.

    Under `jit` or `vmap` shapes are fixed, so there are extra samples of weight zero.
    """

    @property
    def effective_sample_size(self) -> Array:
        """How many independent draws the weighted samples are worth, by Kish's formula."""
        return effective_size(self.log_weights)

    @public
    def expectation(self, f: Callable[[PyTree], PyTree]) -> PyTree:
        """The posterior mean of `f(params)`, which may be a pytree."""
        require_single(self)
        return _weighted_mean(self.log_weights, jax.vmap(lambda x: f(unpacked(x)))(self.samples))

    @public
    def resample(self, key: Array, n: int) -> Draws:
        """`n` draws of equal weight, in random order, with their log-likelihoods."""
        require_single(self)
        n = whole_number("n", n, 0)
        width = sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(self.samples))
        check_numbers(f"{n:,} draws", n * width, "Give a lower n.")
        offset_key, order_key = jax.random.split(checked_key(key))
        rows = jax.random.permutation(
            order_key, systematic(jnp.exp(self.log_weights), n, jax.random.uniform(offset_key))
        )
        return jax.tree.map(lambda x: x[rows], Draws(self.samples, self.log_likelihood))

    @public
    def simulate(self, key: Array, n: int) -> Simulations:
        """log Z and the weights under `n` random draws of the shrinkages, to marginalise over them."""
        require_single(self)
        n = whole_number("n", n, 0)
        check_numbers(f"The weights of {n:,} simulations", n * len(self.log_weights), "Give a lower n.")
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

    def to_arviz(self, key: Array, n: int = 2000, *, pointwise: Callable[[PyTree], Array] | None = None) -> Any:
        """ArviZ's container, with `n` resampled draws as one chain, since it takes no weights.

        `pointwise(params)` gives the log likelihood of each datum, which `arviz.loo` needs.
        """
        samples, log_likelihood = self.resample(key, n)
        if n > (worth := round(float(self.effective_sample_size))):
            warnings.warn(
                f"n is {n:,.0f}, but the samples are worth only {worth:,} independent draws. ArviZ cannot see that, "
                "so its effective sizes will be too high and its Monte Carlo errors too low. "
                "Lower n, or call sample_posterior first.",
                stacklevel=2,
            )
        each = None if pointwise is None else jax.vmap(lambda x: pointwise(unpacked(x)))(samples)
        return exports.to_arviz(self, samples, log_likelihood, each)

    def __repr__(self) -> str:
        return report.describe(self)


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
        return Simulations(log_evidence, jnp.where(result.repaired, result.log_weights, normalise(kept)))

    return jax.lax.map(one, keys)
