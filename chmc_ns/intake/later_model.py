"""Take in a model for a finished result, and check at a few of its samples that it is the model of the run.

`refine`, `sample_posterior` and `polish` do both. `reweight` does only the first, since its model is meant to differ.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.adapters.numpy_binding import Binding
from chmc_ns.core.devices import is_traced
from chmc_ns.core.weights import systematic
from chmc_ns.intake.density import as_model
from chmc_ns.intake.opening import opened
from chmc_ns.model.likelihood import real
from chmc_ns.model.model import LogLikelihood, Model
from chmc_ns.priors.names import by_name
from chmc_ns.priors.prior import PyTree
from chmc_ns.results.result import Result, is_wider_than_jax, require_single, rounded
from chmc_ns.storage.same_model import Gaps, Probes, compare

PROBES = 32  # half by posterior weight, and half from all that were kept, which reach further out


class Stored(NamedTuple):
    """Each field has a leading axis of samples."""

    positions: Array
    samples: PyTree
    log_prior: Array | None
    log_likelihood: Array


class Reopened(NamedTuple):
    """A result, and a model for it in the same precision."""

    result: Result
    model: Model
    binding: Binding | None  # of NumPy functions


@contextmanager
def reopened(
    result: Result, log_likelihood: LogLikelihood, prior: Any, args: Any, *inputs: Any, own_density: bool = False
) -> Iterator[Reopened]:
    """Trace a model in the precision of the result. Where float64 cannot be had, as under a trace, round the result."""
    require_single(result, traceable=True)
    wide, dim = result.positions.dtype == np.float64, result.positions.shape[1]
    if prior is None and not is_traced(result):
        log_likelihood, prior, args = as_model(log_likelihood, result.samples, args)
    options = dict(own_density=own_density, stored_dim=dim)
    with opened(log_likelihood, prior, args, wide, result, *inputs, **options) as (model, binding):
        if dim != model.dim:
            raise ValueError(f"The result has {dim} dimensions and this prior {model.dim}. Give the run's prior.")
        if not wide and real() == np.float64:
            raise ValueError("The result is in float32. Make this call inside `with jax.enable_x64(False):`.")
        yield Reopened(rounded(result) if is_wider_than_jax(result) else result, model, binding)


def is_other_model(result: Result, model: Model, batch_size: int | None) -> Array:
    """Tell whether the model differs from the run's. Outside a trace, a difference is an error."""
    measure = model.compiled(gaps_of, batch_size=model.batch_size(batch_size))
    gaps = measure(*lax.stop_gradient((model, _probes(result))))
    if is_traced(gaps):
        return (gaps.parameters > 0) | (gaps.log_prior > 0) | (gaps.log_likelihood > 0)
    if gaps.parameters > 0:
        raise ValueError("The prior is not that of the run: it gives other parameters. Give the run's prior.")
    if gaps.log_prior > 0:
        raise ValueError(
            f"The prior is not that of the run: its log density differs by up to {float(gaps.log_prior):.2g}. "
            "Give the run's prior, or start a new run."
        )
    if gaps.log_likelihood > 0:
        raise ValueError(
            f"The likelihood or its args are not those of the run: log L differs by up to "
            f"{float(gaps.log_likelihood):.2g}. Give the run's own, or start a new run."
        )
    return jnp.asarray(False)


def _probes(result: Result) -> Stored:
    """Choose the samples at which the model is compared."""
    stored = Stored(result.positions, result.samples, result.positions_log_prior, result.log_likelihood)
    if is_traced(result):
        shares = jnp.exp(result.log_weights)
        chosen = jnp.append(systematic(shares, PROBES // 2), systematic(1.0 * (shares > 0), PROBES // 2))
        return jax.tree.map(lambda x: jnp.asarray(x)[chosen], stored)
    # NumPy, because JAX would compile anew for each length.
    weights, quantiles = np.exp(np.asarray(result.log_weights, float)), (np.arange(PROBES // 2) + 0.5) / (PROBES // 2)
    rows = np.concatenate([np.searchsorted(np.cumsum(w), quantiles * w.sum()) for w in (weights, weights > 0)])
    return jax.tree.map(lambda x: np.asarray(x)[rows], stored)


def gaps_of(model: Model, stored: Stored, batch_size: int | None) -> Gaps:
    """Evaluate the model at the stored samples, and compare its values with theirs."""

    def evaluate(z: Array) -> Stored:
        return Stored(z, model.parameters(z), model.log_prior(z), model.log_likelihood(z))

    fresh = lax.map(evaluate, stored.positions, batch_size=min(batch_size or PROBES, PROBES))
    # A loaded result may hold a dictionary in place of a class, with its leaves in another order.
    old, new = by_name(stored.samples), by_name(fresh.samples)
    if model.layout.calls_out:  # the likelihood may have added derived values
        old = {name: x for name, x in old.items() if name in new}
    if {name: x.shape for name, x in old.items()} != {name: x.shape for name, x in new.items()}:
        return Gaps(jnp.zeros(()), jnp.full((), np.inf), jnp.zeros(()))

    def probes(part: Stored, leaves: dict[str, Array]) -> Probes:
        columns = [leaves[name].astype(float).reshape(PROBES, -1) for name in old]
        return Probes(part.log_prior, jnp.hstack([jnp.zeros((PROBES, 0)), *columns]), part.log_likelihood)

    return compare(probes(stored, old), probes(fresh, new), jnp)
