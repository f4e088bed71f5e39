"""The faults that make a result unreliable, and the figures that its checks rest on.

`verdict` fills in the `Diagnostics` when the nested run ends, and later stages add their own faults. Users read them as
`result.diagnostics`, and `report` has the advice for each fault.
"""

from dataclasses import dataclass, field
from enum import IntFlag

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.nested.store import Round
from chmc_ns.priors.prior import PyTree

# Chains count as unmixed above this rank correlation between the positions of seeds and new points. Measured: where
# chains can mix, a tuned kernel leaves at most MIXED_MEMORY.
MAX_POSITION_MEMORY, MIXED_MEMORY = 0.4, 0.3
MOST_MEMORY = 0.9  # Measured: more does not count against the samples, since rare hops between islands mix them.
MIN_P_VALUE = 1e-3  # A statistical test fails below this, so one sound run in a thousand fails each.


class Fault(IntFlag):
    """Reasons not to trust a result. Several can hold at once."""

    NOT_CONVERGED = 1  # The run ended for another reason than its stop rule, which `status` gives.
    SHORT_CHAINS = 2  # New points remember the likelihoods of their seeds.
    INSERTION_RANKS = 4  # The insertion-rank test failed.
    PRECISION = 8  # Floats are too coarse for the likelihood, its data or the posterior.
    FEW_SURVIVORS = 16  # Too few points were found above a plateau.
    RUNS_DISAGREE = 32  # Merged runs differ by more than their errors allow.
    REFINEMENT_DISAGREES = 64  # Nested sampling and importance sampling differ by more than their errors allow.
    MISSED_MODE = 128  # The search found a peak that the samples lack.
    OTHER_MODEL = 256  # A later stage was given another model than the run had.
    MISREAD_MODEL = 512  # The traced model does not give the densities that the user's own code gives.
    SMALL_BUDGET = 1024  # The budget paid for few live points and no search for missed modes.
    UNMIXED = 2048  # Chains stayed near their seeds, and the samples descend from few families.
    HALVES_DISAGREE = 4096  # Much of the posterior is in modes that only one half of the run found.
    BEYOND_THE_RUN = 8192  # A reweighted posterior may lie where the run had few samples.
    INCOMPLETE = 16384  # Importance sampling touched a part of the posterior that it could not measure.
    UNMEASURED = 32768  # Another sampler's draws gave no estimate of log Z that passed its checks.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Diagnostics:
    """The faults of a result, and the figures that its checks rest on."""

    faults: Array  # () the sum of the `Fault` flags that hold
    insertion_ranks: Array  # (bins,) where new points fell among the survivors
    insertion_p_value: Array  # () of the test that this histogram is uniform
    rank_memory: Array  # () correlation of likelihood rank between seeds and new points
    position_memory: Array  # () the same for the slowest coordinate
    extra_variance: Array  # () of log Z, beyond the shrinkages': chain memory, mode drift and rounding
    num_nan: Array  # () evaluations that gave NaN, which counts as zero likelihood
    nan_parameters: PyTree  # one point that did, if `num_nan` > 0
    missed_log_evidence: Array  # () a lower bound on the evidence in a peak that the samples lack, or -inf
    missed_parameters: PyTree  # the top of that peak, if there is one
    rounds: Round  # fields of shape (rounds,)
    gradients: str = field(metadata={"static": True})  # "reverse", "forward" or "none"
    scouted: Array | None = None  # () whether missed modes were searched for; None in files of format 1
    searched_share: Array | None = None  # () the least of the prior that its draws would touch; None before format 4

    @property
    def acceptance_rate(self) -> Array:
        """Shape (rounds,): the share of trajectories accepted."""
        return jnp.asarray(self.rounds.tuning.acceptance)

    @property
    def bounce_rate(self) -> Array:
        """Shape (rounds,): the share of steps that landed outside."""
        return jnp.asarray(self.rounds.tuning.bounce_rate)


def slowness(position_memory: Array) -> Array:
    """Give 0 for chains that mix and 1 for chains that do not, with a ramp between."""
    return xp.clip((position_memory - MIXED_MEMORY) / (MAX_POSITION_MEMORY - MIXED_MEMORY), 0, 1)


def autocorrelation_time(position_memory: Array) -> Array:
    """Give the number of samples that are worth one independent draw, in an autoregressive chain with this memory."""
    memory = xp.clip(position_memory, 0, MOST_MEMORY)
    return (1 + memory) / (1 - memory)


def flags(holds: dict[Fault, Array]) -> Array:
    """Give the sum of the flags of the faults that hold, as an int32. The conditions may be traced."""
    return xp.asarray(sum(xp.where(value, fault.value, 0) for fault, value in holds.items()), np.int32)
