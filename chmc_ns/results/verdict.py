"""The checks that a nested run makes on itself, and the variance that they add to log Z.

`finalise` calls `diagnose` once it has integrated the record. Memory here is the rank correlation between seeds and the
new points that their chains end at. "The error of the nested run" in docs/method.md explains the parts of the variance.
"""

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.nested.quadrature import Evidence
from chmc_ns.nested.state import State, Status
from chmc_ns.nested.store import Round
from chmc_ns.results.diagnostics import MAX_POSITION_MEMORY, MIN_P_VALUE, Diagnostics, Fault, flags

# Chains are too short above this memory of the likelihood, about twice what the kernel aims for.
MAX_RANK_MEMORY = 0.27
# Rank memory r multiplies the variance of log Z by about 1 + MEMORY_COST * r. This was measured on a Gaussian in 10
# dimensions, and benchmarks/calibration.py checks it.
MEMORY_COST = 2.3
# The variance of log Z that a unit of memory beyond the limit adds while X halves. It was measured on period searches.
ISLAND_COST = 1.0
MIN_RESOLUTION = 3  # The narrowest width of the region must span this many spacings of floats.
MIN_SURVIVORS = 8  # With fewer survivors to start chains from, a round says too little of the volume above a plateau.
# The shares of Z that must lie inside a round's contour for a fault to count: the first for a region that is too narrow
# for its floats, and the second for too few survivors.
MUCH_OF_Z, SOME_OF_Z = 0.3, 0.1
# Above this variance of log Z a run is so deep that few families are left by chance alone, and they say nothing.
SHALLOW = 0.3
# The variance that the families show is significant if it exceeds the expected variance v by a factor of DRIFT_MARGIN +
# DRIFT_NOISE * sqrt(v).
DRIFT_MARGIN, DRIFT_NOISE = 1.2, 3
# Fewer effective families than this cannot show how far a run with unmixed chains is off. It was chosen by trial.
FEWEST_FAMILIES = 5
MAX_CONCENTRATION = 0.99  # This cap on the sum of squared shares keeps the variance finite when one family is left.


def diagnose(state: State, status: Array, evidence: Evidence, family_shares: Array) -> Diagnostics:
    """Judge a nested run: find its faults, and the variance that memory and drift add to that of the shrinkages.

    `family_shares` holds each family's share of the posterior, where a family is the descendants of one first live
    point.
    """
    n, k, totals = state.config.num_live, state.config.num_delete, state.totals
    rounds = state.store.all_rounds()
    # A round matters as much as the share of Z that lies inside its contour.
    inside = xp.where(rounds.num_survivors > 0, evidence.remaining[k - 1 : state.store.capacity * k : k], 0)
    weight = inside / xp.maximum(inside.sum(), np.finfo(np.float32).tiny)
    rank_memory, position_memory = weight @ rounds.rank_memory, weight @ rounds.tuning.position_memory
    num_new = _num_new(state, rounds)
    memory_noise = xp.sqrt(xp.sum(weight**2 / num_new))
    batch_share = totals.insertion_spread / xp.maximum(totals.insertion_ranks.sum(), 1)
    p_value = insertion_p_value(totals.insertion_ranks, batch_share)

    from_memory = evidence.variance * MEMORY_COST * xp.clip(rank_memory, 0, 1)
    expected = evidence.variance + from_memory + _variance_from_seeding(rounds, inside, num_new)
    # Rounds whose memory is clearly over the limit show islands of unlike heights. If chains were late to reach the
    # highest, log Z is low.
    excess = xp.maximum(rounds.rank_memory - MAX_RANK_MEMORY - 2 / xp.sqrt(num_new), 0)
    from_memory += ISLAND_COST * float(-np.log2(1 - k / n)) * inside**2 @ excess
    unmixed = position_memory > MAX_POSITION_MEMORY
    from_drift = drift_variance(family_shares, totals.num_draws, expected, unmixed)

    scarce = rounds.num_survivors < min(MIN_SURVIVORS, (n - k + 1) // 2)
    cramped = xp.any((rounds.tuning.resolution < MIN_RESOLUTION) & (inside > MUCH_OF_Z))
    faults = {
        Fault.NOT_CONVERGED: status != Status.CONVERGED,
        Fault.SHORT_CHAINS: rank_memory > MAX_RANK_MEMORY + 2 * memory_noise,
        Fault.UNMIXED: unmixed & (xp.sum(family_shares**2) > 1 / FEWEST_FAMILIES),
        Fault.INSERTION_RANKS: p_value < MIN_P_VALUE,
        Fault.PRECISION: cramped & (status != Status.NO_SUPPORT),
        Fault.FEW_SURVIVORS: xp.any(scarce & (inside > SOME_OF_Z)),
    }
    best = state.live.position[-1]
    nan_parameters = state.likelihood.parameters(xp.where(totals.num_nan > 0, totals.nan_position, best))
    return Diagnostics(
        faults=flags(faults),
        insertion_ranks=totals.insertion_ranks,
        insertion_p_value=p_value,
        rank_memory=rank_memory,
        position_memory=position_memory,
        extra_variance=from_memory + from_drift,
        num_nan=totals.num_nan,
        nan_parameters=nan_parameters,
        missed_log_evidence=xp.full((), -np.inf, float),  # until the search has been made
        missed_parameters=nan_parameters,
        scouted=xp.asarray(False),
        searched_share=xp.ones(()),
        rounds=rounds,
        gradients=state.model.layout.gradients,
    )


def insertion_p_value(histogram: Array, batch_share: Array) -> Array:
    """Give the p-value of the insertion-rank test of Fowlie, Handley and Su (arXiv:2006.03371).

    It is a Kolmogorov-Smirnov test that the histogram of ranks is uniform. A round ranks all its new points against the
    same survivors, so it is scaled as a two-sample test. `batch_share` is the number of further new points per
    survivor.
    """
    total = xp.maximum(histogram.sum(), 1)
    uniform = np.arange(1, len(histogram) + 1) / len(histogram) * histogram.sum()
    distance = xp.max(xp.abs(xp.cumsum(histogram) - uniform)) / total
    return xp.minimum(2 * xp.exp(-2 * distance**2 * total / (1 + batch_share)), 1)


def drift_variance(family_shares: Array, num_draws: Array, expected: Array, unmixed: Array | bool = False) -> Array:
    """Give the variance of log Z that the family tree shows beyond what is `expected`.

    Each of the `num_draws` first draws founds a family, and the families are nearly independent estimates of Z. If a
    mode that chains cannot enter was settled by a few of them, those few hold an outsize share (Lee and Whiteley 2018).
    The excess must be significant, unless chains are `unmixed`: then there is no reason to expect less, so any excess
    counts.
    """
    concentration = xp.minimum(xp.sum(family_shares**2) - 1 / num_draws, MAX_CONCENTRATION)
    seen = -xp.log1p(-concentration)
    clear = (expected < SHALLOW) & (seen > expected * (DRIFT_MARGIN + DRIFT_NOISE * xp.sqrt(expected)))
    return xp.where(clear | unmixed & (seen > expected), seen - expected, 0)


def _num_new(state: State, rounds: Round) -> Array:
    """Count the points that each round added, from the live counts on either side of it. The shape is (rounds,).

    The last round has no later count, so it takes the number that the next round would add.
    """
    config, record = state.config, state.store.record
    if config.block is None:
        return xp.full(len(rounds.num_survivors), config.num_delete, float)
    before = xp.append(record.num_live[1:].max(1), 0)
    num_new = xp.where(before > 0, before - rounds.num_survivors, state.num_new)
    return xp.clip(num_new, config.block, config.num_delete)


def _variance_from_seeding(rounds: Round, inside: Array, num_new: Array) -> Array:
    """Give the variance that the families show only because the survivors seed unequal numbers of chains.

    It is infinite if the run searched a plateau, so that no drift is counted then.
    """
    fraction, num_live = num_new / xp.maximum(rounds.num_survivors, 1) % 1, num_new + rounds.num_survivors
    variance = xp.sum(inside**2 * rounds.num_survivors * fraction * (1 - fraction) / num_live**2)
    return xp.where(rounds.searching.any(), np.inf, variance)
