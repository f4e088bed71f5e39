"""`run_batch`: one model fitted to each object of a catalogue, a chunk at a time."""

import os
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from chmc_ns.catalogue.job import Job
from chmc_ns.catalogue.objects import catalogue_of
from chmc_ns.core.devices import is_traced
from chmc_ns.core.keys import checked_key
from chmc_ns.core.settings import public
from chmc_ns.core.sizes import real_number
from chmc_ns.engine.plan import TARGET_ERROR, TOLERANCE, Options, checked_mesh
from chmc_ns.engine.publishing import OUTSIDE, UnreliableWarning
from chmc_ns.host.session import Session
from chmc_ns.model.model import LogLikelihood
from chmc_ns.nested.protocol import Kernel
from chmc_ns.results.report import flagged
from chmc_ns.results.result import Result
from chmc_ns.storage.folder import Folder, saved_precision


@public
def run_batch(
    key: Array,
    log_likelihood: LogLikelihood | None,
    prior: Any,
    *,
    args: tuple[Any, ...],
    in_axes: Any = 0,
    num_samples: int = 1000,
    num_live: int | None = None,
    num_delete: int | None = None,
    tolerance: float = TOLERANCE,
    min_depth: float | None = None,
    max_iterations: int | None = None,
    kernel: Kernel | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 0.0,
    target_error: float | None = TARGET_ERROR,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    guesses: Any = None,
) -> Result:
    """Compute the evidence and the posterior of each object of a catalogue, as a batch in NumPy arrays.

    Each object is first run with few live points. One that is flagged, misses the target or shows several modes is
    run again with more. The options that are not listed here are those of `run`, and hold for each object.

    Args:
        log_likelihood: `log_likelihood(params, *args)`, with one object's part of `args`.
        prior: As for `run`, or a function of one object's `args` that returns its prior. If `log_likelihood` is None,
            the function returns both, as `from_numpyro` does.
        args: Data, with a row for each object.
        in_axes: Which axis of each argument runs over the objects, or None for one that they share, as in `jax.vmap`.
        num_samples: Posterior draws of equal weight that are kept for each object.
        num_live, num_delete: Those of the first attempt: by default 100 live points, or more above 14 dimensions.
        min_depth: By default 0 in the first attempt, and 15 in the second.
        mesh: Devices to spread the objects over.
        checkpoint: A folder to save the finished objects in, and to resume from if it exists.
        checkpoint_seconds: The least time between saves. By default each chunk is saved.
        max_evaluations: Of one object, over both attempts.
        max_seconds: Start no further chunk after this long. Objects that are unfinished then are not reliable.
        guesses: As for `run`, with the leading axes (objects, guesses), or with one axis if all objects share them.
            Fill a short list with NaN.
    """
    key, mesh = checked_key(key), checked_mesh(mesh)
    _refuse_traced(key, args)
    session, catalogue = Session(max_seconds, mesh), catalogue_of(log_likelihood, prior, args, in_axes)
    given = Options(
        num_live,
        num_delete,
        tolerance,
        min_depth,
        max_iterations,
        kernel,
        batch_size,
        None,
        target_error,
        max_evaluations,
    )
    saved = None if checkpoint is None else saved_precision(checkpoint, session.team)
    # The draws of a catalogue fill the memory, so float32 stays wherever it is enough.
    wide = jax.enable_x64.value or (saved == "float64" if saved else catalogue.needs_float64())
    with jax.enable_x64(wide):
        # To trace an object with its data known also checks its indices.
        _refuse_traced([catalogue.model(number) for number in catalogue.outermost()])
        job, folder, seconds = Job(key, catalogue, given, num_samples, mesh, guesses), None, np.inf
        if checkpoint is not None:
            seconds = float(real_number("checkpoint_seconds", checkpoint_seconds, zero_allowed=True))
            folder = Folder(checkpoint, session.team, job.table, job.settings(), job.summary)
        session.drive(job.steps(session, folder), folder, seconds, progress)
        results = job.results()
    if not results.reliable.all():
        words = f"{np.sum(~results.reliable):,} of {len(results):,} objects are not reliable."
        warnings.warn(" ".join([words, *flagged(results)]), UnreliableWarning, stacklevel=OUTSIDE - 1)
    return results


def _refuse_traced(*inputs: Any) -> None:
    if is_traced(inputs):
        raise ValueError("run_batch works on the host, so not under jit, vmap or grad. There, use jax.vmap over run.")
