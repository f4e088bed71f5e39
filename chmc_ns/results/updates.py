"""The changes that later stages make to a result.

The second stage and the checks in `entry` add their cost and their faults with `extended`, and `with_estimates` chooses
between the two estimates of log Z. `trim` drops the padding from a result that is made outside a trace.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.nested.state import Status, add_counts
from chmc_ns.priors.prior import PyTree
from chmc_ns.results.diagnostics import MAX_POSITION_MEMORY, Fault, flags
from chmc_ns.results.fields import Refinement
from chmc_ns.results.result import Result

# These fields of `Result` have a leading axis of samples, and must be selected or joined together. `rows` has one too,
# but it points into the record, so callers treat it apart.
PER_SAMPLE = [
    "samples",
    "log_weights",
    "log_likelihood",
    "log_likelihood_birth",
    "positions",
    "positions_log_prior",
    "added",
    "half",
]
# The two estimates of log Z disagree beyond this many combined errors. Derived: one sound run in 16,000 differs by
# more.
AGREEMENT = 4.0


def extended(result: Result, evaluations: Any, checks: dict[Fault, Any]) -> Result:
    """Add a later stage's evaluations to a result, and the faults among `checks` whose conditions hold."""
    faults = result.diagnostics.faults | flags(checks)
    return replace(
        result,
        num_evaluations=add_counts(result.num_evaluations, evaluations),
        reliable=faults == 0,
        diagnostics=replace(result.diagnostics, faults=faults),
    )


def with_estimates(result: Result, both: Refinement, repaired: Array) -> Result:
    """Give the result with the better estimate of log Z, and with a fault if the two estimates disagree.

    A trusted estimate of importance sampling is used if it agrees and has the smaller error, and always if the samples
    were `repaired`. Otherwise the nested one stands.

    A run that had its modes wrong, or whose chains were slow to reach them, can be lower than it knows, so a higher
    second estimate is no fault there. In any case the log of an unbiased estimate is low by half of its variance, which
    matters after a very long descent.
    """
    gap, limit = both.log_evidence - both.nested_log_evidence, AGREEMENT * xp.hypot(both.error, both.nested_error)
    may_be_low = repaired | (result.diagnostics.position_memory > MAX_POSITION_MEMORY)
    disagree = both.trusted & ~((gap >= -limit) & (may_be_low | (gap <= limit + both.nested_error**2 / 2)))
    used = both.trusted & (repaired | ~disagree & (both.error < both.nested_error))
    # Samples that come with no estimate of their own are unmeasured until one is used.
    unmeasured = ~used & (both.nested_error == np.inf) & (result.status == Status.CONVERGED)
    result = replace(
        result, diagnostics=replace(result.diagnostics, faults=result.diagnostics.faults & ~Fault.UNMEASURED.value)
    )
    return replace(
        extended(result, 0, {Fault.REFINEMENT_DISAGREES: disagree, Fault.UNMEASURED: unmeasured}),
        log_evidence=xp.where(used, both.log_evidence, both.nested_log_evidence),
        log_evidence_error=xp.where(used, both.error, both.nested_error),
        refinement=both._replace(used=used),
    )


def information_of(result: Result) -> Array:
    """Give H as the posterior mean of log L, less log Z. It is then as good as the samples and the best log Z."""
    weights = xp.exp(result.log_weights)
    return weights @ xp.where(weights > 0, result.log_likelihood - result.log_evidence, 0)


def trim(result: Result) -> Result:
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
