"""Pool independent runs into one with their live points combined."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.weights import normalise
from chmc_ns.nested.quadrature import Record, integrate
from chmc_ns.results.diagnostics import MIN_P_VALUE, Fault, flags
from chmc_ns.results.findings import Findings


def pool_records(records: Sequence[Record]) -> tuple[Record, Array]:
    """The pooled record, and where each row of the joined records went.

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
    return pooled._replace(num_live=num_live.astype(level.dtype)), xp.argsort(order)


def _births(record: Record) -> tuple[Array, Array]:
    """The first live count, and how many points were born after each row."""
    real = record.draws > 0
    order = xp.argsort(~real, stable=True)
    num_live, count = (xp.where(real, x, 0)[order].astype(np.int32) for x in (record.num_live, record.draws))
    return num_live[0], xp.put(xp.zeros_like(count), order, xp.append(num_live[1:], 0) - (num_live - count))


def _join(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *parts: xp.concatenate(parts), *trees)


def pool(results: Sequence[Findings]) -> Findings:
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
        return jax.tree.map(lambda x: x[order], _join([getattr(result, name) for result in results]))

    def stack(get: Any) -> Any:
        return jax.tree.map(lambda *x: xp.stack(x), *map(get, results))

    estimates, errors = stack(lambda r: (r.log_evidence, r.log_evidence_error))
    share = errors**-2 / xp.sum(errors**-2)
    misses = estimates - estimates[0] - share @ (estimates - estimates[0])
    disagree = (len(results) > 1) & (
        xp.special("gammaincc")((len(results) - 1) / 2, xp.sum((misses / errors) ** 2) / 2) < MIN_P_VALUE
    )

    each = stack(lambda r: replace(r.diagnostics, rounds=None, gradients=""))
    diagnostics = replace(
        results[0].diagnostics,
        faults=xp.bitwise_or.reduce(each.faults) | flags({Fault.RUNS_DISAGREE: disagree}),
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
    )
    priors_known = all(result.positions_log_prior is not None for result in results)
    statuses = stack(lambda r: r.status)
    return replace(
        results[0],
        log_evidence=evidence.log_evidence,
        log_evidence_error=xp.sqrt(evidence.variance + diagnostics.extra_variance),
        information=evidence.information,
        log_weights=normalise(xp.where(rows >= 0, evidence.log_weights[rows], -np.inf)),
        num_evaluations=stack(lambda r: r.num_evaluations).sum(),
        status=statuses[xp.argmax(each.faults & Fault.NOT_CONVERGED.value)],
        reliable=diagnostics.faults == 0,
        diagnostics=diagnostics,
        record=record,
        rows=rows,
        **{name: gather(name) for name in ("samples", "positions", "log_likelihood", "log_likelihood_birth")},
        positions_log_prior=gather("positions_log_prior") if priors_known else None,
    )
