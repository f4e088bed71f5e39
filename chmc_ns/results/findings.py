"""The numbers that a run ends with."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.model.ranges import Ranges
from chmc_ns.nested.quadrature import Record
from chmc_ns.nested.state import add_counts
from chmc_ns.priors.prior import PyTree
from chmc_ns.results.diagnostics import Diagnostics, Fault, flags

PER_SAMPLE: tuple[str, ...] = (
    "samples",
    "log_weights",
    "log_likelihood",
    "log_likelihood_birth",
    "positions",
    "positions_log_prior",
)
PER_SAMPLE += ("added",)
AGREEMENT = 4.0  # combined errors by which the two estimates may differ


class Refinement(NamedTuple):
    """Both estimates of log Z."""

    nested_log_evidence: Array  # ()
    nested_error: Array  # ()
    log_evidence: Array  # () by importance sampling
    error: Array  # ()
    effective_draws: Array  # () Kish's size of the importance weights
    tail_shape: Array  # () their Pareto k. Above 0.5, more of the error rests on the run's samples.
    num_temperatures: Array  # () 0, but in files of format 1, where draws could be annealed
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
    rows: (
        Array | None
    )  # (samples,) each sample's row in the record, or -1 if it has none; None after `sample_posterior`
    positions: Array  # (samples, dim) the samples in the sampler's coordinates
    periodic: Array  # (dim,) which of those are angles
    refinement: Refinement | None = None
    positions_log_prior: Array | None = None  # (samples,) in the sampler's coordinates; None from format 1
    added: Array | None = None  # (samples,) whether each lies in a mode that the run missed; None from format 1
    ranges: Ranges | None = None  # the bounds and periods of the parameters; None from formats 1 and 2

    @property
    def repaired(self) -> Array:
        """Whether draws of the second stage have taken the place of the run's samples."""
        if self.rows is None:
            return xp.asarray(self.added is not None and self.added.any(-1))
        return xp.any((self.rows < 0) & (self.log_weights > -np.inf), axis=-1)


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


def with_estimates(result: Kind, both: Refinement, repaired: Array) -> Kind:
    """The result with the better of the two, or with the nested one and a fault if they disagree.

    A run that had its modes wrong is too low by more than it knows.
    """
    gap, limit = both.log_evidence - both.nested_log_evidence, AGREEMENT * xp.hypot(both.error, both.nested_error)
    disagree = both.trusted & ~((gap >= -limit) & (repaired | (gap <= limit)))
    used = both.trusted & (repaired | ~disagree & (both.error < both.nested_error))
    return replace(
        extended(result, 0, {Fault.REFINEMENT_DISAGREES: disagree}),
        log_evidence=xp.where(used, both.log_evidence, both.nested_log_evidence),
        log_evidence_error=xp.where(used, both.error, both.nested_error),
        refinement=both._replace(used=used),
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
    kept = np.where(result.rows >= 0, real[result.rows], result.log_weights > -np.inf)
    rows = result.rows[kept]
    ran = result.diagnostics.rounds.num_survivors > 0

    def select(mask: Any, tree: PyTree) -> PyTree:
        return tree if mask.all() else jax.tree.map(lambda x: x[mask], tree)

    return replace(
        result,
        record=select(real, result.record),
        rows=np.where(rows >= 0, np.cumsum(real, dtype=np.int32)[rows] - 1, -1),  # type: ignore[arg-type]
        diagnostics=replace(result.diagnostics, rounds=select(ran, result.diagnostics.rounds)),
        **select(kept, {name: getattr(result, name) for name in PER_SAMPLE}),
    )
