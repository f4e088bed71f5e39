"""`run`, and the state machine that it drives."""

import os
import warnings
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from chmc_ns.core.devices import is_traced
from chmc_ns.core.keys import checked_key
from chmc_ns.core.settings import public
from chmc_ns.entry import host
from chmc_ns.entry.options import MIN_DEPTH, TOLERANCE, configure, plan, real_number
from chmc_ns.model.compiling import compiled
from chmc_ns.model.model import LogLikelihood, Model
from chmc_ns.model.tracing import build_model
from chmc_ns.nested import step as rounds
from chmc_ns.nested.loop import advance
from chmc_ns.nested.protocol import Kernel
from chmc_ns.nested.start import start
from chmc_ns.nested.state import Config, Limits, State, Status
from chmc_ns.outputs.report import STOPPED, problems
from chmc_ns.outputs.result import Result, trim
from chmc_ns.results import finalise as finishing
from chmc_ns.results.gradient import differentiable
from chmc_ns.storage.checkpoint import Checkpoint

OUTSIDE = 5  # frames from a warning up to the user's own code


class UnreliableWarning(UserWarning):
    """A result failed one of its checks."""


@public
def run(
    key: Array,
    log_likelihood: LogLikelihood,
    prior: Any,
    *,
    args: tuple[Any, ...] = (),
    num_live: int | None = None,
    num_delete: int | None = None,
    tolerance: float = TOLERANCE,
    min_depth: float = MIN_DEPTH,
    max_iterations: int | None = None,
    kernel: Kernel | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_seconds: float = 60.0,
) -> Result:
    """Compute the evidence and the posterior. Works as it is, and inside `jit`, `vmap` and `grad`.

    Args:
        key: The source of every random draw.
        log_likelihood: `log_likelihood(params, *args)` returns a scalar. -inf and NaN mean ruled out.
        prior: A NumPyro distribution, a pytree of them, or a `Prior`. `params` has its structure.
        args: Data. New arrays of the same shapes do not recompile.
        num_live: Live points: 1,000 by default, and 500 above 500 dimensions. The error goes as 1 / sqrt(num_live).
        num_delete: Points replaced per round: half by default, and 1 for the classic algorithm.
        tolerance: Stop once the live points can hold no more than this share of Z.
        min_depth: Go on at least until log X = -min_depth, in case a narrow peak sits on a broad base.
        max_iterations: The most rounds. Under a trace it also sets the size of the store.
        kernel: `ConstrainedHMC()` by default.
        batch_size: The most likelihoods to evaluate at once, when each needs much memory.
        mesh: Devices to spread the chains over.
        progress: Show a bar. By default, only in a terminal or a notebook. Never under a trace.
        checkpoint: A file to save the run to, and to resume it from if it exists.
        checkpoint_seconds: The time between saves.
    """
    key, model = checked_key(key), build_model(log_likelihood, prior, args)
    config = configure(model.dim, num_live, num_delete, kernel, batch_size, mesh)
    traced = is_traced(key, model, tolerance, min_depth)
    limits, capacity, slots = plan(config, model.dim, tolerance, min_depth, max_iterations, growing=not traced)
    shape: dict[str, Any] = dict(config=config, capacity=capacity, slots=slots)
    if traced:
        if checkpoint is not None:
            raise ValueError(
                "checkpoint writes files, which cannot be done under jit, vmap or grad. Call run outside them."
            )
        result = compiled(_whole_run, model, **shape)(key, *lax.stop_gradient((model, limits)))
        return differentiable(jax.random.fold_in(key, 1), result, model)

    file = None
    if checkpoint is not None:
        seconds = float(real_number("checkpoint_seconds", checkpoint_seconds, True))
        file = Checkpoint(checkpoint, seconds, key, args, config.mesh)
    begin = compiled(start, model, **shape)
    if file is not None and file.exists():
        state = file.resume(jax.eval_shape(begin, key, model, limits), model, limits)
    else:
        state = begin(key, model, limits)
        _check_start(state)
    return judged(_finish(host.drive(state, progress, file)))


def _whole_run(key: Array, model: Model, limits: Limits, config: Config, capacity: int, slots: int) -> Result:
    state = start(key, model, limits, config, capacity, slots)
    return finishing.finalise(advance(state, capacity))


@public
def init(
    key: Array,
    log_likelihood: LogLikelihood,
    prior: Any,
    *,
    args: tuple[Any, ...] = (),
    num_live: int | None = None,
    num_delete: int | None = None,
    tolerance: float = TOLERANCE,
    min_depth: float = MIN_DEPTH,
    max_iterations: int | None = None,
    kernel: Kernel | None = None,
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> State:
    """The state before the first round, for a loop of your own. The options are those of `run`."""
    key, model = checked_key(key), build_model(log_likelihood, prior, args)
    config = configure(model.dim, num_live, num_delete, kernel, batch_size, mesh)
    limits, capacity, slots = plan(config, model.dim, tolerance, min_depth, max_iterations, growing=False)
    state = compiled(start, model, config=config, capacity=capacity, slots=slots)(key, model, limits)
    if not is_traced(state):
        _check_start(state)
    return state


@public
def step(state: State) -> State:
    """Do one round. Once `state.running` is false, the state comes back unchanged."""
    return compiled(rounds.step, state.model)(state)


@public
def finalise(state: State) -> Result:
    """The result of the rounds so far."""
    return judged(_finish(state))


def _finish(state: State) -> Result:
    result = compiled(finishing.finalise, state.model)(state)
    del state  # its store can be a gigabyte
    return result if is_traced(result) or result.reliable.ndim else trim(result)


def judged(result: Result) -> Result:
    """Warn, outside a trace, if the result is not reliable."""
    if not is_traced(result) and not result.reliable.ndim and not result.reliable:
        warnings.warn(
            "This result is not reliable. " + " ".join(problems(result)), UnreliableWarning, stacklevel=OUTSIDE
        )
    return result


def _check_start(state: State) -> None:
    if np.asarray(state.totals.noise) > 0:
        raise ValueError(
            f"Two values of log L differed by {float(state.totals.noise):.2g}. {STOPPED[Status.NOT_REPEATABLE]}"
        )
    *coordinates, no_density, broken = np.asarray(state.totals.invalid)
    if any(coordinates):
        name = state.model.layout.names[int(np.argmax(coordinates))]
        raise ValueError(
            f"Draws of {name} from the prior are not finite. Check that its parameters are valid "
            "and that it is proper: no infinite bound or scale."
        )
    if broken:
        raise ValueError(
            "Draws from the prior break its own constraint. Make sample return only points where "
            "every entry of constraint is >= 0."
        )
    if no_density:
        raise ValueError(
            "Draws from the prior have no finite log_density. Check that the prior is proper, "
            "and that sample and log_density describe the same distribution."
        )
