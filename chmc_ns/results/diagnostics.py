"""What a verdict rests on."""

from dataclasses import dataclass, field
from enum import IntFlag

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.nested.store import Round
from chmc_ns.priors.prior import PyTree

MAX_POSITION_MEMORY = 0.4  # measured: where chains can mix, a tuned kernel leaves at most 0.3
MIN_P_VALUE = 1e-3  # so one sound run in a thousand fails each test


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
    MISREAD_MODEL = 512
    SMALL_BUDGET = 1024
    UNMIXED = 2048
    HALVES_DISAGREE = 4096
    BEYOND_THE_RUN = 8192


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
    scouted: Array | None = None  # () whether missed modes were searched for; None from format 1

    @property
    def acceptance_rate(self) -> Array:
        """Shape (rounds,): the share of trajectories accepted."""
        return jnp.asarray(self.rounds.tuning.acceptance)

    @property
    def bounce_rate(self) -> Array:
        """Shape (rounds,): the share of steps that landed outside."""
        return jnp.asarray(self.rounds.tuning.bounce_rate)


def flags(holds: dict[Fault, Array]) -> Array:
    return xp.asarray(sum(xp.where(value, fault.value, 0) for fault, value in holds.items()), np.int32)
