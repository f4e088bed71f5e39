"""The arrays that a result holds.

`Result` adds its methods to these. The modules that those methods call read only the fields, so imports run one way.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.devices import is_traced
from chmc_ns.core.weights import effective_size
from chmc_ns.model.ranges import Ranges
from chmc_ns.nested.quadrature import Record
from chmc_ns.priors.prior import PyTree
from chmc_ns.results.diagnostics import Diagnostics


class Refinement(NamedTuple):
    """The two estimates of log Z, by nested sampling and by importance sampling, with the checks on the second."""

    nested_log_evidence: Array  # ()
    nested_error: Array  # ()
    log_evidence: Array  # () by importance sampling
    error: Array  # ()
    effective_draws: Array  # () Kish's size of the importance weights
    tail_shape: Array  # () their Pareto k. Above 0.5, more of the error rests on the run's samples.
    num_temperatures: Array  # () 0 unless the draws were annealed
    trusted: Array  # () whether the weights passed their checks
    used: Array  # () whether the result's log Z is this one


@dataclass(frozen=True, repr=False)
class Fields:
    """The arrays of one run, or of a batch with leading axes of runs, and what follows from them alone."""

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
    rows: Array | None  # (samples,) each one's row in the record, or -1; None if they are not the run's own
    positions: Array  # (samples, dim) the samples in the sampler's coordinates
    periodic: Array  # (dim,) which of those are angles
    refinement: Refinement | None = None  # both estimates of log Z; None if there was no second stage
    positions_log_prior: Array | None = None  # (samples,) in the sampler's coordinates; None from format 1
    added: Array | None = None  # (samples,) whether each lies in a mode that the run missed; None from format 1
    ranges: Ranges | None = None  # the bounds and periods of the parameters; None from formats 1 and 2
    half: Array | None = None  # (samples,) which half of the run each descends from; None from formats 1 and 2
    source_size: Array | None = None  # () a limit on the effective size, for samples that are not independent

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        if not np.ndim(self.log_evidence):
            raise TypeError("This is a single result, not a batch, so it has no length and no index.")
        return len(self.log_evidence)

    def __getitem__(self, index: Any) -> Self:
        """Give the runs of a batch that a number, a slice, a list or a mask selects."""
        len(self)  # refuses a single result
        parts = index if isinstance(index, tuple) else (index,)
        if any(part is ... or isinstance(part, str) for part in parts):
            raise TypeError(f"The index is {index!r:.40}. Give a number, a slice, a list or a mask of runs.")
        if not any(isinstance(part, jax.core.Tracer) for part in jax.tree.leaves(index)):
            index = tuple(part if part is None or isinstance(part, slice) else _as_index(part) for part in parts)
            np.broadcast_to(0, self.log_evidence.shape)[index]  # raises past the end, where JAX would give the last run
        return jax.tree.map(lambda x: x[index], self)

    @property
    def repaired(self) -> Array:
        """Whether draws of the second stage have taken the place of the run's samples."""
        if self.rows is None:
            return xp.asarray(self.added is not None and self.added.any(-1))
        with xp.host(not is_traced(self.rows, self.log_weights)):  # JAX would compile for each length of result
            return xp.all((xp.asarray(self.rows) < 0) | (xp.asarray(self.log_weights) == -np.inf), axis=-1)

    @property
    def effective_sample_size(self) -> Array:
        """How many independent draws the samples are worth, given their weights and their common ancestors."""
        with xp.host(isinstance(self.log_weights, np.ndarray)):
            size = effective_size(self.log_weights)
            return size if self.source_size is None else xp.minimum(size, self.source_size)


def _as_index(part: Any) -> np.ndarray | int:
    """Turn one part of an index into an int or a NumPy array. An empty list becomes an array of integers."""
    part = np.asarray(part)
    return int(part) if part.shape == () and part.dtype.kind in "iu" else part if part.size else part.astype(int)
