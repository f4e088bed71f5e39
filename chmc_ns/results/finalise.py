"""From a state to a result: add the last live points, integrate, and judge the run."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core.weights import normalise, systematic
from chmc_ns.model.blur import BLUR_BITS
from chmc_ns.model.model import Model
from chmc_ns.nested.quadrature import Evidence, Record, integrate
from chmc_ns.nested.state import State, Status, add_counts
from chmc_ns.outputs.result import Result
from chmc_ns.results import diagnostics as checks
from chmc_ns.results.diagnostics import Diagnostics, Fault
from chmc_ns.second_stage.scouts import Sighting, find_missed_mode

PROBES = 128  # pairs of samples that are checked for lost precision, and for the modes that they cover
BLURRED = 16  # samples at which log L is computed again from coarser data


def finalise(state: State) -> Result:
    """The result of the rounds so far."""
    live = state.live
    last = Record(live.log_likelihood, live.birth, state.live_counts(), live.draws)
    record = jax.tree.map(lambda dead, alive: jnp.concatenate([dead.ravel(), alive]), state.store.record, last)
    evidence = integrate(record)

    rows, positions, family = _kept(state)
    log_weights = normalise(jnp.where(rows >= 0, evidence.log_weights[rows], -jnp.inf))
    shares = jnp.exp(log_weights) / jnp.sqrt(jnp.maximum(record.draws[rows], 1))
    family_shares = jnp.zeros_like(live.draws).at[family].add(shares)
    probes = systematic(jnp.exp(log_weights), 2 * PROBES)
    highest = evidence.log_evidence + 2 * jnp.sqrt(evidence.variance)
    missed = find_missed_mode(state.key, lax.stop_gradient(state.model), state.config, highest, positions[probes])
    shift, blurs = _shift_by_rounding(state, positions[probes[:: 2 * PROBES // BLURRED]])
    diagnostics = _diagnose(state, evidence, family_shares, _too_coarse(state.model, positions, probes), shift, missed)
    result = Result(
        log_evidence=evidence.log_evidence,
        log_evidence_error=jnp.sqrt(evidence.variance + diagnostics.extra_variance),
        information=evidence.information,
        samples=jax.vmap(state.model.parameters)(positions),
        log_weights=log_weights,
        log_likelihood=record.log_likelihood[rows],
        log_likelihood_birth=record.log_likelihood_birth[rows],
        num_evaluations=add_counts(state.totals.num_evaluations, missed.num_evaluations + blurs),
        status=state.status,
        reliable=diagnostics.faults == 0,
        diagnostics=diagnostics,
        record=record,
        rows=rows,
        positions=positions,
        positions_log_prior=jax.vmap(state.model.log_prior)(positions),
        periodic=jnp.asarray(state.model.target().periodic),
    )
    return state.config.replicate(result)


def _kept(state: State) -> tuple[Array, Array, Array]:
    """The row in the record, the position and the family of each point that has a position, in order of death.

    Empty slots come first, with row -1. They repeat the best point, so that any function of them is valid.
    """
    live, blocks, k = state.live, state.store.blocks, state.config.num_delete
    order = jnp.argsort(blocks.iteration)
    iteration, alive = blocks.iteration[order, None], jnp.arange(len(live.draws))
    dead_rows = jnp.where(iteration >= 0, iteration * k + np.arange(k), -1).ravel()
    rows = jnp.append(dead_rows, state.store.capacity * k + alive).astype(jnp.int32)
    # Two lookups and a choice fuse into one pass. Joining arrays would hold a second copy of the store.
    in_store = jnp.append(order[:, None] * k + np.arange(k), 0 * alive)
    in_live = jnp.append(jnp.full_like(dead_rows, alive[-1]), alive)
    stored = jnp.append(dead_rows >= 0, alive < 0)[:, None]
    positions = jnp.where(stored, blocks.position.reshape(-1, state.model.dim)[in_store], live.position[in_live])
    return rows, positions, jnp.append(blocks.family[order], live.family)


def _diagnose(
    state: State, evidence: Evidence, family_shares: Array, coarse: Array, shift: Array, missed: Sighting
) -> Diagnostics:
    n, k, totals = state.config.num_live, state.config.num_delete, state.totals
    rounds = state.store.all_rounds()
    ran = rounds.num_survivors > 0
    # A round matters as much as the share of Z that lies inside its contour.
    inside = jnp.where(ran, evidence.remaining[k - 1 : state.store.capacity * k : k], 0)
    weight = inside / jnp.maximum(inside.sum(), 1e-30)
    rank_memory, position_memory = weight @ rounds.rank_memory, weight @ rounds.tuning.position_memory
    noise = jnp.sqrt(jnp.sum(weight**2) / k)
    batch_share = totals.insertion_spread / jnp.maximum(totals.insertion_ranks.sum(), 1)
    p_value = checks.insertion_p_value(totals.insertion_ranks, batch_share)

    inflated = evidence.variance * (1 + checks.MEMORY_COST * jnp.clip(rank_memory, 0, 1))
    # Unless each survivor seeds equally many chains, the choice of seeds makes families unequal too.
    fraction = k / jnp.maximum(rounds.num_survivors, 1) % 1
    by_choice = jnp.sum(inside**2 * rounds.num_survivors * fraction * (1 - fraction)) / n**2
    by_choice = jnp.where(rounds.searching.any(), jnp.inf, by_choice)
    drift = checks.drift_variance(family_shares, totals.num_draws, inflated + by_choice)
    typical = jnp.nan_to_num(evidence.log_evidence + evidence.information, posinf=0, neginf=0)  # log L
    rounding = jnp.finfo(typical.dtype).eps * jnp.maximum(jnp.abs(typical), 1)
    rounding = jnp.maximum(rounding, shift)

    status = state.status
    scarce = rounds.num_survivors < min(checks.MIN_SURVIVORS, (n - k + 1) // 2)
    cramped = jnp.any((rounds.tuning.resolution < 3) & (inside > 0.3))
    faults = {
        Fault.NOT_CONVERGED: status != Status.CONVERGED,
        Fault.SHORT_CHAINS: (rank_memory > checks.MAX_RANK_MEMORY + 2 * noise)
        | (position_memory > checks.MAX_POSITION_MEMORY),
        Fault.INSERTION_RANKS: p_value < checks.MIN_P_VALUE,
        Fault.PRECISION: ((rounding > 0.05) | coarse | cramped) & (status != Status.NO_SUPPORT),
        Fault.FEW_SURVIVORS: jnp.any(scarce & (inside > 0.1)),
        Fault.MISSED_MODE: (missed.log_evidence > -np.inf) & (status == Status.CONVERGED),
    }
    return Diagnostics(
        faults=checks.flags(faults),
        insertion_ranks=totals.insertion_ranks,
        insertion_p_value=p_value,
        rank_memory=rank_memory,
        position_memory=position_memory,
        extra_variance=inflated - evidence.variance + drift + jnp.minimum(rounding, 1e9) ** 2,
        num_nan=totals.num_nan,
        nan_parameters=state.model.parameters(
            jnp.where(totals.num_nan > 0, totals.nan_position, state.live.position[-1])
        ),
        missed_log_evidence=missed.log_evidence,
        missed_parameters=state.model.parameters(missed.position),
        rounds=rounds,
        gradients=state.model.layout.gradients,
    )


def _shift_by_rounding(state: State, samples: Array) -> tuple[Array, int]:
    """How far the rounding of the data to float32 may have moved log L; and the evaluations spent."""
    if samples.dtype != jnp.float32:
        return jnp.zeros(()), 0
    target = replace(state.config, mesh=None).target(state.model, -jnp.inf)
    sharp, blurred = lax.map(
        lambda blur: target.map(partial(state.model.blurred_log_likelihood, blur), samples), jnp.array([False, True])
    )
    change = jnp.abs(blurred - sharp)
    return jnp.where(jnp.isfinite(change), change, 0).mean() / 2**BLUR_BITS, 2 * target.lanes(len(samples))


def _too_coarse(model: Model, positions: Array, rows: Array) -> Array:
    if model.layout.gradients == "none":
        return jnp.asarray(False)
    # Slopes tell a continuous parameter from a constant or a rounded one.
    direction = jnp.asarray(np.sqrt(np.arange(2, model.dim + 2)), positions.dtype)
    samples, slopes = jax.vmap(lambda z: jax.jvp(model.parameters, (z,), (direction,)))(positions[rows])
    # Where one sample has all the weight, as in a run that was cut off, it is compared with itself.
    return checks.unresolved(samples, slopes) & (jnp.mean(rows[:PROBES] == rows[PROBES:]) < 0.1)
