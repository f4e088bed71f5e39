"""The checks that a run makes on itself."""

from dataclasses import dataclass, field
from enum import IntFlag

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.nested.store import Round
from chmc_ns.priors.prior import PyTree

MAX_RANK_MEMORY = 0.27
MAX_POSITION_MEMORY = 0.4
MIN_P_VALUE = 1e-3
MIN_SURVIVORS = 8
# Rank memory r multiplies the variance of log Z by about 1 + MEMORY_COST * r. See benchmarks/calibration.py.
MEMORY_COST = 2.3


class Fault(IntFlag):
    """Reasons not to trust a result. Several can hold at once."""

    NOT_CONVERGED = 1
    SHORT_CHAINS = 2
    INSERTION_RANKS = 4
    PRECISION = 8
    FEW_SURVIVORS = 16
    RUNS_DISAGREE = 32
    REFINEMENT_DISAGREES = 64
    MISSED_MODE = 128
    OTHER_MODEL = 256


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Diagnostics:
    """What the verdict rests on."""

    faults: Array  # () the sum of the `Fault` flags that hold
    insertion_ranks: Array  # (bins,) where new points fell among the survivors
    insertion_p_value: Array  # () that this histogram is uniform
    rank_memory: Array  # () correlation of likelihood rank between seeds and new points
    position_memory: Array  # () the same for the slowest coordinate
    extra_variance: Array  # () of log Z, beyond the shrinkages': chain memory, mode drift and rounding
    num_nan: Array  # () evaluations that gave NaN, which counts as zero likelihood
    nan_parameters: PyTree  # one point that did, if `num_nan` > 0
    missed_log_evidence: Array  # () a lower bound on the evidence in a peak that the samples lack, or -inf
    missed_parameters: PyTree  # the top of that peak, if there is one
    rounds: Round  # fields of shape (rounds,)
    gradients: str = field(metadata={"static": True})  # "reverse", "forward" or "none"

    @property
    def acceptance_rate(self) -> Array:
        """Shape (rounds,): the share of trajectories accepted."""
        return jnp.asarray(self.rounds.tuning.acceptance)

    @property
    def bounce_rate(self) -> Array:
        """Shape (rounds,): the share of steps that landed outside."""
        return jnp.asarray(self.rounds.tuning.bounce_rate)


def flags(holds: dict[Fault, Array]) -> Array:
    return sum((jnp.where(value, fault.value, 0) for fault, value in holds.items()), jnp.int32(0)).astype(jnp.int32)


def insertion_p_value(histogram: Array, batch_share: Array) -> Array:
    """The insertion-rank test of Fowlie, Handley and Su (arXiv:2006.03371), by Kolmogorov and Smirnov.

    A round ranks all its new points against the same survivors, so it is a two-sample test.
    `batch_share` is the number of further new points per survivor.
    """
    total = jnp.maximum(histogram.sum(), 1)
    uniform = np.arange(1, len(histogram) + 1) / len(histogram) * histogram.sum()
    distance = jnp.max(jnp.abs(jnp.cumsum(histogram) - uniform)) / total
    return jnp.minimum(2 * jnp.exp(-2 * distance**2 * total / (1 + batch_share)), 1)


def drift_variance(family_shares: Array, num_draws: Array, expected: Array) -> Array:
    """Variance of log Z that the family tree shows beyond what is `expected`.

    Each first draw founds a family, and the families are nearly independent estimates of Z. If a mode
    that chains cannot enter was settled by a few of them, those few hold an outsize share.
    """
    concentration = jnp.minimum(jnp.sum(family_shares**2) - 1 / num_draws, 0.99)
    seen = -jnp.log1p(-concentration)
    # In a deep run few families are left by chance alone, and they say nothing.
    clear = (expected < 0.3) & (seen > expected * (1.2 + 3 * jnp.sqrt(expected)))
    return jnp.where(clear, seen - expected, 0)


def unresolved(samples: PyTree, slopes: PyTree) -> Array:
    """Whether a continuous parameter takes only a few values over the posterior: its floats are too coarse."""

    def repeats(values: Array, slope: Array) -> Array:
        if not jnp.issubdtype(values.dtype, jnp.floating):
            return jnp.zeros(1)
        half = len(values) // 2
        same = (values[:half] == values[half:]) & (slope[:half] != 0)
        return jnp.ravel(same.mean(0))

    return jnp.concatenate(jax.tree.leaves(jax.tree.map(repeats, samples, slopes))).max(initial=0) > 0.3
