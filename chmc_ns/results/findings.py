"""The numbers that a run ends with."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.nested.quadrature import Record
from chmc_ns.nested.state import add_counts
from chmc_ns.priors.prior import PyTree
from chmc_ns.results.diagnostics import Diagnostics, Fault, flags

PER_SAMPLE = "samples", "log_weights", "log_likelihood", "log_likelihood_birth", "positions", "positions_log_prior"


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
class Findings:
    """The fields of a `Result`, which adds its methods."""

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


Kind = TypeVar("Kind", bound=Findings)


def extended(result: Kind, evaluations: Any, checks: dict[Fault, Any]) -> Kind:
    """The result with the cost and the checks of a later stage added."""
    faults = result.diagnostics.faults | flags(checks)
    return replace(
        result,
        num_evaluations=add_counts(result.num_evaluations, evaluations),
        reliable=faults == 0,
        diagnostics=replace(result.diagnostics, faults=faults),
    )


def require_single(result: Findings) -> None:
    if not isinstance(result, Findings):
        raise TypeError(f"Expected a Result, but got a {type(result).__name__}. Check the order of the arguments.")
    if jnp.ndim(result.log_evidence):
        raise ValueError(
            f"This result holds a batch of runs, of shape {result.log_evidence.shape}. Work on it "
            "inside jax.vmap, or take one run: jax.tree.map(lambda x: x[0], result)."
        )


def trim(result: Kind) -> Kind:
    """Drop the padding of a single result, on the host."""
    assert result.rows is not None
    real = result.record.draws > 0
    kept = (result.rows >= 0) & real[result.rows]
    ran = result.diagnostics.rounds.num_survivors > 0

    def select(mask: Array, tree: PyTree) -> PyTree:
        return tree if mask.all() else jax.tree.map(lambda x: x[mask], tree)

    return replace(
        result,
        record=select(real, result.record),
        rows=(np.cumsum(real, dtype=np.int32) - 1)[result.rows[kept]],  # type: ignore[arg-type]
        diagnostics=replace(result.diagnostics, rounds=select(ran, result.diagnostics.rounds)),
        **select(kept, {name: getattr(result, name) for name in PER_SAMPLE}),
    )
