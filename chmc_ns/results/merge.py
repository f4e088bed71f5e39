"""Pool independent runs of one model into one run, with their live points combined.

The public `merge`, in `entry.afterwards`, calls `pool`. The dead points are joined and integrated again, and the
estimates of importance sampling are averaged by inverse variance. Runs that disagree give the result a fault.
"""

import functools
import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.weights import normalise
from chmc_ns.nested.quadrature import Record, integrate
from chmc_ns.nested.state import add_counts
from chmc_ns.results.diagnostics import MIN_P_VALUE, Diagnostics, Fault, flags
from chmc_ns.results.fields import Refinement
from chmc_ns.results.result import Result
from chmc_ns.results.updates import PER_SAMPLE, information_of, with_estimates

TINY_ERROR = 1e-30  # This stands in for an error of zero, as a constant likelihood has, so that it can be divided by.


def pool_records(records: Sequence[Record]) -> tuple[Record, Array]:
    """Give the pooled record, and the row in it of each row of the records laid end to end.

    At each likelihood the live counts of the runs add up.
    """
    joined = _join(records)
    firsts, births = zip(*map(_births, records), strict=True)
    order = xp.lexsort((joined.log_likelihood, joined.draws > 0))
    pooled = jax.tree.map(lambda x: x[order], joined)
    # Points born at a threshold are alive only strictly above it, also for another run's ties.
    level = xp.where(pooled.draws > 0, pooled.log_likelihood, -np.inf)
    born = xp.append(0, xp.cumsum(xp.concatenate(births)[order]))[xp.searchsorted(level, level)]
    count = pooled.draws.astype(np.int32)
    num_live = sum(firsts) + born - (xp.cumsum(count) - count)
    # In a record that was rounded to float32, points can tie with the threshold that they were born above.
    num_live = xp.maximum(num_live, pooled.num_live)
    return pooled._replace(num_live=num_live.astype(level.dtype)), xp.argsort(order)


def _births(record: Record) -> tuple[Array, Array]:
    """Give the first live count of a record, and how many points were born after each row."""
    real = record.draws > 0
    order = xp.argsort(~real, stable=True)
    num_live, count = (xp.where(real, x, 0)[order].astype(np.int32) for x in (record.num_live, record.draws))
    return num_live[0], xp.put(xp.zeros_like(count), order, xp.append(num_live[1:], 0) - (num_live - count))


def _join(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *parts: xp.concatenate(parts), *trees)


def pool(results: Sequence[Result]) -> Result:
    """Merge single results of one model into one, which has the samples, the cost and the faults of them all."""
    record, destination = pool_records([result.record for result in results])
    evidence = integrate(record)
    starts = np.cumsum([0] + [len(result.record.draws) for result in results[:-1]])
    own_rows = [xp.asarray(result.rows) for result in results]
    rows = _join(
        [xp.where(own >= 0, destination[own + start], -1) for own, start in zip(own_rows, starts, strict=True)]
    )
    order = xp.argsort(rows, stable=True)
    rows = rows[order].astype(np.int32)

    def gather(name: str) -> Any:
        parts = [getattr(result, name) for result in results]
        return None if any(part is None for part in parts) else jax.tree.map(lambda x: x[order], _join(parts))

    # Each run counts by what its samples are worth. If draws took the place of the samples in some, only those count.
    repaired, worth = _stack([(result.repaired, result.effective_sample_size) for result in results])
    worth = xp.where(repaired == repaired.any(), worth, 0)
    each = _join([result.log_weights + xp.log(own) for own, result in zip(worth, results, strict=True)])[order]
    of_runs = normalise(xp.where(rows >= 0, evidence.log_weights[rows], -np.inf))
    log_weights = normalise(xp.where(rows >= 0, of_runs + xp.logsumexp(xp.where(rows >= 0, each, -np.inf)), each))

    per_sample: dict[str, Any] = {name: gather(name) for name in PER_SAMPLE} | {"log_weights": log_weights}

    both = _stack([_estimates(result) for result in results])
    diagnostics = _pool_diagnostics(results, _shares(both.nested_error))
    statuses, faults = _stack([(result.status, result.diagnostics.faults) for result in results])
    nested_error = xp.sqrt(evidence.variance + diagnostics.extra_variance)
    pooled = replace(
        results[0],
        log_evidence=evidence.log_evidence,
        log_evidence_error=nested_error,
        information=evidence.information,
        source_size=worth.sum(),
        num_evaluations=functools.reduce(add_counts, [result.num_evaluations for result in results]),
        status=statuses[xp.argmax(faults & Fault.NOT_CONVERGED.value)],
        reliable=diagnostics.faults == 0,
        diagnostics=diagnostics,
        record=record,
        rows=rows,
        ranges=next((result.ranges for result in results if result.ranges is not None), None),
        **per_sample,
    )
    if all(result.refinement is None for result in results):
        return pooled
    pooled = with_estimates(pooled, _pool_estimates(both, evidence.log_evidence, nested_error), repaired.any())
    return replace(pooled, information=information_of(pooled))


def _stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *parts: xp.stack(parts), *trees)


def _shares(errors: Array) -> Array:
    """Give weights that sum to 1, in proportion to the inverse variances."""
    precision = (xp.maximum(errors.min(), TINY_ERROR) / xp.maximum(errors, TINY_ERROR)) ** 2
    return precision / precision.sum()


def _estimates(result: Result) -> Refinement:
    """Give both estimates of a run. If it had no second stage, the nested one stands in for the other, untrusted."""
    if result.refinement is not None:
        return result.refinement
    nested, zero, no = (result.log_evidence, result.log_evidence_error), xp.zeros(()), xp.asarray(False)
    return Refinement(*nested, *nested, zero, zero, xp.zeros((), int), no, no)


def _pool_estimates(both: Refinement, nested: Array, nested_error: Array) -> Refinement:
    """Average the runs' estimates of importance sampling by inverse variance.

    Only the trusted ones count, if there are any. `nested` and `nested_error` are those of the pooled record.
    """
    trusted = both.trusted.any()
    counted = both.trusted | ~trusted
    share, first = _shares(xp.where(counted, both.error, np.inf)), both.log_evidence[xp.argmax(counted)]
    return Refinement(
        nested_log_evidence=nested,
        nested_error=nested_error,
        log_evidence=first + share @ xp.where(counted, both.log_evidence - first, 0),
        error=xp.sqrt(share**2 @ xp.where(counted, both.error**2, 0)),
        effective_draws=xp.where(counted, both.effective_draws, 0).sum(),
        tail_shape=xp.where(counted, both.tail_shape, 0).max(),
        num_temperatures=both.num_temperatures.max(),
        trusted=trusted,
        used=trusted,
    )


def _disagree(results: Sequence[Result]) -> Array:
    """Tell whether the runs' values of log Z differ by more than their errors allow, by a chi-square test."""
    estimates, errors = _stack([(result.log_evidence, result.log_evidence_error) for result in results])
    misses = estimates - estimates[0] - _shares(errors) @ (estimates - estimates[0])
    p_value = xp.special("gammaincc")((len(results) - 1) / 2, xp.sum((misses / errors) ** 2) / 2)
    return (len(results) > 1) & (p_value < MIN_P_VALUE)


def _pool_diagnostics(results: Sequence[Result], share: Array) -> Diagnostics:
    """Combine the diagnostics of the runs, where `share` is the weight of each.

    A fault of any run is kept. The insertion p-value is the smallest, times the number of runs.
    """
    unlike: dict[str, Any] = dict(rounds=None, gradients="", scouted=None, searched_share=None)
    each = _stack([replace(result.diagnostics, **unlike) for result in results])
    searched = [x for result in results if (x := result.diagnostics.searched_share) is not None]
    scouted = [result.diagnostics.scouted for result in results if result.diagnostics.scouted is not None]
    return replace(
        results[0].diagnostics,
        faults=functools.reduce(operator.or_, each.faults, flags({Fault.RUNS_DISAGREE: _disagree(results)})),
        insertion_ranks=each.insertion_ranks.sum(0),
        insertion_p_value=xp.minimum(len(results) * each.insertion_p_value.min(), 1),
        rank_memory=share @ each.rank_memory,
        position_memory=share @ each.position_memory,
        extra_variance=share**2 @ each.extra_variance,
        num_nan=each.num_nan.sum(),
        nan_parameters=jax.tree.map(lambda x: x[xp.argmax(each.num_nan)], each.nan_parameters),
        missed_log_evidence=each.missed_log_evidence.max(),
        missed_parameters=jax.tree.map(lambda x: x[xp.argmax(each.missed_log_evidence)], each.missed_parameters),
        rounds=_join([result.diagnostics.rounds for result in results]),
        scouted=xp.stack(scouted).any() if scouted else None,
        searched_share=1 / xp.maximum(sum(xp.where(x < 1, 1 / x, 0) for x in searched), 1.0) if searched else None,
    )
