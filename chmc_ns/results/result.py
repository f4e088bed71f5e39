"""The `Result` that a run returns, and the small records that it holds or gives.

`finalise` makes it, later stages give updated copies, and users read it. It is a pytree of arrays, so it passes through
`jit` and `vmap`. `fields` has those arrays, and the methods here leave the printing and the exports to other modules.
"""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.core.devices import is_traced
from chmc_ns.core.keys import checked_key
from chmc_ns.core.settings import Inputs, Output, public, tried_in_float64
from chmc_ns.core.sizes import check_numbers, whole_number
from chmc_ns.core.weights import normalise, systematic
from chmc_ns.nested.quadrature import random_drop, weigh
from chmc_ns.priors.passengers import unpacked
from chmc_ns.priors.prior import PyTree
from chmc_ns.results import exports, report, tables
from chmc_ns.results.fields import Fields
from chmc_ns.results.posterior_modes import Mode, list_modes

RUNS_AT_ONCE = 64  # A method works on this many runs of a batch at a time. It is chosen to bound the memory.


class Draws(NamedTuple):
    """Posterior draws of equal weight."""

    samples: PyTree  # leaves of shape (draws, ...)
    log_likelihood: Array  # (draws,)


class Simulations(NamedTuple):
    """What a run would have given under other random shrinkages of the prior volume."""

    log_evidence: Array  # (simulations,)
    log_weights: Array  # (simulations, samples) normalised


def is_wider_than_jax(result: "Result") -> bool:
    """Tell whether the result holds 64 bits while JAX is set to 32, as that of a bare call does by default."""
    return result.positions.dtype == np.float64 and jnp.result_type(float) != np.float64


def rounded(result: "Result") -> "Result":
    """Give the result in JAX's precision, as `jit` would hand it over."""
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda x: x.astype(jax.dtypes.canonicalize_dtype(x.dtype)), result)


def _with_all_digits(method: Callable[Inputs, Output]) -> Callable[Inputs, Output]:
    """Make a method of a result that is wider than JAX work in float64, and give NumPy arrays."""

    @functools.wraps(method)
    def wrapped(*args: Inputs.args, **kwargs: Inputs.kwargs) -> Output:
        result: Any = args[0]
        if is_wider_than_jax(result) and not is_traced(args, kwargs):
            if output := tried_in_float64(lambda: [jax.tree.map(np.asarray, method(*args, **kwargs))]):
                return output[0]
            args = (rounded(result), *args[1:])  # type: ignore[assignment]
        return method(*args, **kwargs)

    return wrapped


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Result(Fields):
    """The evidence, the weighted posterior, and whether to believe them. A pytree.

    Under `jit` or `vmap` shapes are fixed, so there are extra samples of weight zero. In a batch, from `run_batch`,
    `vmap` or `stack`, each field has a leading axis of runs, which `len` counts and an index selects from.
    """

    @public
    @_with_all_digits
    def expectation(self, f: Callable[[PyTree], PyTree]) -> PyTree:
        """Give the posterior mean of `f(params)`, which may be a pytree. For a batch, give that of each run."""

        def mean(samples: PyTree, log_weights: Array) -> PyTree:
            return _weighted_mean(log_weights, jax.vmap(lambda x: f(unpacked(x)))(samples))

        return _each_run(mean, jnp.ndim(self.log_evidence), self.samples, self.log_weights)

    @public
    @_with_all_digits
    def resample(self, key: Array, n: int) -> Draws:
        """Give `n` draws of equal weight, in random order, with their log-likelihoods.

        A batch gives `n` of each run.
        """
        n, key, shape = whole_number("n", n, 0), checked_key(key), jnp.shape(self.log_evidence)
        width = sum(math.prod(x.shape[len(shape) + 1 :]) for x in jax.tree.leaves(self.samples))
        check_numbers(f"{n:,} draws", n * width * math.prod(shape), "Give a lower n.")

        def draw(key: Array, log_weights: Array, every: Draws) -> Draws:
            rows = random_rows(key, log_weights, n)
            return jax.tree.map(lambda x: x[rows], every)

        keys = jax.random.split(key, shape) if shape else key
        return _each_run(draw, len(shape), keys, self.log_weights, Draws(self.samples, self.log_likelihood))

    @public
    @_with_all_digits
    def simulate(self, key: Array, n: int) -> Simulations:
        """Give log Z and the weights under `n` random draws of the shrinkages, to marginalise over them.

        The rest of the error of log Z is added as Gaussian noise. If log Z is that of importance sampling, or the
        result has no dead points, its whole error is drawn in that way. Samples that are not the run's own keep their
        weights.
        """
        require_single(self, traceable=True)
        n = whole_number("n", n, 0)
        check_numbers(f"The weights of {n:,} simulations", n * len(self.log_weights), "Give a lower n.")
        return _simulate(jax.random.split(checked_key(key), n), self)

    @public
    @_with_all_digits
    def modes(self) -> list[Mode]:
        """List the separate peaks of the posterior, heaviest first. This cannot be called under `jit`."""
        require_single(self)
        return list_modes(self)

    def to_pandas(self, quantiles: Sequence[float] = (0.05, 0.5, 0.95)) -> Any:
        """Give a `pandas.DataFrame` with a row for each run: log Z, its verdict, and each parameter's quantiles."""
        return tables.to_pandas(self, quantiles)

    def to_anesthetic(self) -> Any:
        """Give an `anesthetic.NestedSamples` with the same log Z as the nested run.

        If the samples were repaired, it is a made-up run with this result's log Z and posterior. If they have no rows
        in the record, as after `run_batch`, it is a plain weighted `anesthetic.Samples`.
        """
        require_single(self)
        return exports.to_anesthetic(self)

    def to_getdist(self) -> Any:
        """Give the weighted samples as a `getdist.MCSamples`, with the bounds of the parameters."""
        require_single(self)
        return exports.to_getdist(self)

    def to_arviz(self, key: Array, n: int = 2000, *, pointwise: Callable[[PyTree], Array] | None = None) -> Any:
        """Give ArviZ's container, with `n` resampled draws as one chain, since ArviZ takes no weights.

        `pointwise(params)` gives the log likelihood of each datum, which `arviz.loo` needs.
        """
        require_single(self)
        samples, log_likelihood = self.resample(key, n)
        if n > (worth := round(float(self.effective_sample_size))):
            warnings.warn(
                f"n is {n:,.0f}, but the samples are worth only {worth:,} independent draws. ArviZ cannot see that, "
                "so its effective sizes will be too high and its Monte Carlo errors too low. "
                "Lower n, or call sample_posterior first.",
                stacklevel=2,
            )
        each = None if pointwise is None else self._at_each(pointwise, samples)
        return exports.to_arviz(self, samples, log_likelihood, each)

    @_with_all_digits
    def _at_each(self, f: Callable[[PyTree], PyTree], samples: PyTree) -> PyTree:
        """Evaluate `f` at each of the samples, in the precision of this result."""
        return jax.vmap(lambda x: f(unpacked(x)))(samples)

    def __repr__(self) -> str:
        return report.describe(self)


def require_result(result: Result) -> None:
    if not isinstance(result, Result):
        raise TypeError(f"Expected a Result, but got a {type(result).__name__}. Check the order of the arguments.")


def require_single(result: Result, traceable: bool = False) -> None:
    """Refuse a batch. The advice names `vmap` only if the caller is `traceable`."""
    require_result(result)
    if jnp.ndim(result.log_evidence):
        raise ValueError(
            f"This result holds a batch of runs, of shape {result.log_evidence.shape}. Take one run at a time, "
            f"such as result[0]{', or make this call inside jax.vmap' * traceable}."
        )


def random_rows(key: Array, log_weights: Array, size: int) -> Array:
    """Draw the indices of `size` samples by systematic resampling, and give them in random order."""
    offset_key, order_key = jax.random.split(key)
    return jax.random.permutation(order_key, systematic(jnp.exp(log_weights), size, jax.random.uniform(offset_key)))


def _each_run(function: Callable[..., Any], num_axes: int, *inputs: Any) -> Any:
    """Apply a function to each run of a batch that has `num_axes` leading axes."""
    if not num_axes:
        return function(*inputs)
    return jax.lax.map(lambda run: _each_run(function, num_axes - 1, *run), inputs, batch_size=RUNS_AT_ONCE)


@jax.jit
def _weighted_mean(log_weights: Array, values: PyTree) -> PyTree:
    """Average each leaf over its first axis. A sample of weight zero counts for nothing, even if it is NaN."""
    weights = jnp.exp(log_weights)
    return jax.tree.map(lambda x: jnp.where(weights > 0, jnp.moveaxis(x, 0, -1), 0) @ weights, values)


@jax.jit
def _simulate(keys: Array, result: Result) -> Simulations:
    """Make one simulation for each key, as `Result.simulate` describes."""

    def one(key: Array) -> Simulations:
        drop_key, extra_key = jax.random.split(key)
        noise = jax.random.normal(extra_key)
        if not len(result.record.draws):  # `run_batch` keeps no dead points
            return Simulations(result.log_evidence + result.log_evidence_error * noise, result.log_weights)
        log_evidence, log_weights = weigh(result.record, random_drop(drop_key, result.record))
        log_evidence += jnp.sqrt(result.diagnostics.extra_variance) * noise
        if result.refinement is not None:
            refined = result.log_evidence + result.log_evidence_error * noise
            log_evidence = jnp.where(result.refinement.used, refined, log_evidence)
        if result.rows is None:
            return Simulations(log_evidence, result.log_weights)
        own = (result.rows >= 0) & (result.log_weights > -jnp.inf)
        kept = normalise(jnp.where(own, log_weights[result.rows], -jnp.inf))
        return Simulations(
            log_evidence, jnp.where(own, kept + jnp.log(jnp.exp(result.log_weights) @ own), result.log_weights)
        )

    return jax.lax.map(one, keys)
