"""Turn the state of a run into a `Result`: add the last live points, integrate, and judge the run.

`engine.stages` calls this when the loop has ended, and `host.watching` for a result of the rounds so far. The second
stage starts from what it gives.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.weights import effective_size, normalise
from chmc_ns.model.likelihood import Likelihood
from chmc_ns.model.ranges import find_ranges
from chmc_ns.nested.quadrature import Record, integrate
from chmc_ns.nested.state import State
from chmc_ns.results.diagnostics import autocorrelation_time, slowness
from chmc_ns.results.result import Result
from chmc_ns.results.verdict import diagnose


class _Kept(NamedTuple):
    """The points that have a position, in order of death. Each field has a leading axis of them."""

    rows: Array  # in the record, or -1 for an empty slot of the store
    positions: Array
    family: Array


def finalise(state: State, status: Array, likelihood: Likelihood) -> Result:
    """Give the result of the rounds so far, before the second stage and the checks that need its samples."""
    live = state.live
    last = Record(live.log_likelihood, live.birth, state.live_counts(), live.draws)
    record = jax.tree.map(lambda dead, alive: xp.concatenate([dead.ravel(), alive]), state.store.record, last)
    evidence = integrate(record)

    kept = _kept(state, record)
    rows = xp.where(kept.rows >= 0, kept.rows, len(record.draws) - 1)
    log_weights = normalise(xp.where(kept.rows >= 0, xp.take(evidence.log_weights, rows), -np.inf))
    log_likelihood, birth, _, draws = (xp.take(column, rows) for column in record)
    # A point that stands for many draws shares its weight among as many families.
    shares = xp.exp(log_weights) / xp.sqrt(xp.maximum(draws, 1))
    family_shares = xp.sum_by(kept.family, shares, state.config.num_live)
    diagnostics = diagnose(state, status, evidence, family_shares)
    samples, log_prior = likelihood.decode(kept.positions)
    # Slow chains forget the rare places last. On ridges, modes and mixtures that squared their autocorrelation time.
    memory = diagnostics.position_memory
    worth = effective_size(log_weights) / autocorrelation_time(memory) ** (1 + slowness(memory))
    return Result(
        log_evidence=evidence.log_evidence,
        log_evidence_error=xp.sqrt(evidence.variance + diagnostics.extra_variance),
        information=evidence.information,
        samples=samples,
        log_weights=log_weights,
        log_likelihood=log_likelihood,
        log_likelihood_birth=birth,
        num_evaluations=state.totals.num_evaluations,
        status=status,
        reliable=diagnostics.faults == 0,
        diagnostics=diagnostics,
        record=record,
        rows=kept.rows,
        positions=kept.positions,
        periodic=xp.asarray(state.model.target().periodic),
        positions_log_prior=log_prior,
        added=xp.zeros(len(log_prior), bool),
        half=kept.family % 2 == 1,
        ranges=find_ranges(likelihood, kept.positions, samples),
        source_size=worth,
    )


def _kept(state: State, record: Record) -> _Kept:
    """Gather the dead points whose positions the store kept, and then the live points."""
    live, blocks, k = state.live, state.store.blocks, state.config.num_delete
    slots = xp.argsort(blocks.iteration)  # the empty ones come first
    rounds = xp.take(blocks.iteration, slots)[:, None]
    dead_rows = xp.where(rounds >= 0, rounds * k + np.arange(k), -1).ravel()
    live_rows = state.store.capacity * k + np.arange(state.config.num_live)
    # Empty slots repeat the latest, so that any function of their positions is valid.
    places = (xp.where(rounds >= 0, slots[:, None], slots[-1:]) * k + np.arange(k)).ravel()
    family = xp.take(blocks.family, slots).ravel()
    # On the host shapes need not be fixed, so drop the padding, which may be most rows of a deep run.
    if xp.on_host():
        real = (dead_rows >= 0) & (record.draws[dead_rows] > 0)
        dead_rows, places, family = dead_rows[real], places[real], family[real]
    return _Kept(
        rows=xp.append(dead_rows, live_rows).astype(np.int32),
        positions=xp.take_and_append(blocks.position.reshape(-1, state.model.dim), places, live.position),
        family=xp.append(family, live.family),
    )
