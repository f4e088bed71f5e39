"""`run`, and the state machine that it drives."""

import os
import time
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from chmc_ns.core import xp
from chmc_ns.core.devices import is_traced
from chmc_ns.core.keys import checked_key, standard_key
from chmc_ns.core.settings import public
from chmc_ns.entry import host
from chmc_ns.entry.options import MIN_DEPTH, TARGET_ERROR, TOLERANCE, Room, configure, optional_size, plan, real_number
from chmc_ns.entry.progress import Progress
from chmc_ns.entry.publishing import fetched, placed, published
from chmc_ns.entry.supervisor import HostSupervisor
from chmc_ns.model.model import LogLikelihood, Model
from chmc_ns.model.tracing import build_model
from chmc_ns.nested import step as rounds
from chmc_ns.nested.loop import advance
from chmc_ns.nested.protocol import Kernel
from chmc_ns.nested.start import blank_state, start
from chmc_ns.nested.state import Config, Limits, State, Status
from chmc_ns.outputs.report import STOPPED
from chmc_ns.outputs.result import Result
from chmc_ns.results import finalise as finishing
from chmc_ns.results.diagnostics import Fault
from chmc_ns.results.findings import Findings, extended, trim
from chmc_ns.results.gradient import differentiable
from chmc_ns.second_stage import scouts
from chmc_ns.second_stage.refinement import NESTED_ALONE, Goal, Supervisor, second_stage
from chmc_ns.second_stage.scouts import with_scouts
from chmc_ns.second_stage.search import scouts_in_wave
from chmc_ns.storage.checkpoint import Checkpoint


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
    target_error: float | None = TARGET_ERROR,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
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
        target_error: After the nested run, importance sampling brings the error of log Z down to this, for no more
            evaluations than that run took or 100,000. None gives the nested run alone.
        max_evaluations: Never exceeded. Unless `num_live` is given, it also sizes the run.
        max_seconds: End the run after about this long, compilation included. Not under a trace.
    """
    began, key, model = time.monotonic(), checked_key(key), build_model(log_likelihood, prior, args)
    max_evaluations = optional_size("max_evaluations", max_evaluations)
    config = configure(model.dim, num_live, num_delete, kernel, batch_size, mesh, max_evaluations)
    traced = is_traced(key, model, tolerance, min_depth, target_error)
    limits, room = plan(config, model.dim, tolerance, min_depth, max_iterations, not traced, max_evaluations)
    goal = Goal(
        None if target_error is None else real_number("target_error", target_error),
        np.asarray(max_evaluations or np.inf, float),  # type: ignore[arg-type]
    )
    if traced:
        if checkpoint is not None or max_seconds is not None:
            raise ValueError(
                "checkpoint writes files and max_seconds reads a clock, which cannot be done under jit, vmap or grad. "
                "Call run outside them."
            )
        whole_run = model.compiled(_whole_run, config=config, room=room)
        return published(differentiable(key, whole_run(key, *lax.stop_gradient((model, limits, goal))), model))

    deadline = began + (np.inf if max_seconds is None else float(real_number("max_seconds", max_seconds)))
    file = None
    if checkpoint is not None:
        seconds = float(real_number("checkpoint_seconds", checkpoint_seconds, zero_allowed=True))
        file = Checkpoint(checkpoint, seconds, key, args, config.mesh)
    with Progress(progress) as bar:
        findings = _run_on_host(_blank_on_host(key, model, limits, config, room), goal, bar, file, deadline)
    return published(findings)


def _run_on_host(state: State, goal: Goal, bar: Progress, file: Checkpoint | None, deadline: float) -> Findings:
    """From a blank state. What later stages need compiles while the earlier ones run."""
    if file is not None and file.exists():
        state = placed(file.resume(state))
    else:
        host.prepare(state)
        state = _start_on_host(state)
    state.evaluator.prepare()
    scouts.prepare(state, state.config.num_scouts if goal.target_error is None else scouts_in_wave(state))
    first_round, state = int(state.iteration), host.drive(state, bar, file, deadline)

    supervisor = HostSupervisor(state, bar, file, deadline, worked=int(state.iteration) > first_round)
    findings = _finish_on_host(state, goal, supervisor)
    supervisor.save()
    if findings.status != Status.RUNNING and not supervisor.cut_short:
        return findings
    with xp.host():
        late = replace(findings, status=xp.asarray(Status.MAX_SECONDS, np.int32))
        return extended(late, 0, {Fault.NOT_CONVERGED: True})


def _whole_run(key: Array, model: Model, limits: Limits, goal: Goal, config: Config, room: Room) -> Findings:
    state, _ = advance(_start(key, model, limits, config, room))
    return _finish(state, goal)


def _start(key: Array, model: Model, limits: Limits, config: Config, room: Room) -> State:
    return config.replicate(start(blank_state(standard_key(key), model, limits, config, *room)))


def _finish(state: State, goal: Goal = NESTED_ALONE, supervisor: Supervisor | None = None) -> Findings:
    findings = finishing.finalise(state)
    if goal.target_error is None:
        findings = with_scouts(findings, state, goal.max_evaluations)
    else:
        findings = second_stage(findings, state, goal, supervisor)
    return findings if xp.on_host() else state.config.replicate(findings)


def _blank_on_host(key: Array, model: Model, limits: Limits, config: Config, room: Room) -> State:
    key = standard_key(key)
    with xp.host():
        state = blank_state(key, model, limits, config, *room)
    return placed(state)


def _start_on_host(blank: State) -> State:
    with xp.host():
        state = start(fetched(blank))
    _refuse_flaws(state)
    return placed(replace(state, store=blank.store))


def _finish_on_host(state: State, goal: Goal = NESTED_ALONE, supervisor: Supervisor | None = None) -> Findings:
    with xp.host(), xp.one_thread(not state.model.layout.calls_out):
        state = fetched(state)
        # One spare row and slot, so that the status does not become "full".
        state = replace(state, store=state.store.filled(int(state.iteration) + 1))
        return trim(_finish(state, goal, supervisor))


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
    limits, room = plan(config, model.dim, tolerance, min_depth, max_iterations, growing=False)
    if is_traced(key, model, limits):
        return model.compiled(_start, config=config, room=room)(key, model, limits)
    return _start_on_host(_blank_on_host(key, model, limits, config, room))


@public
def step(state: State) -> State:
    """Do one round. Once `state.running` is false, the state comes back unchanged."""
    return state.model.compiled(_step)(state)


def _step(state: State) -> State:
    return rounds.step(state, active=state.running)


@public
def finalise(state: State) -> Result:
    """The result of the rounds so far, as from `run` with no `target_error`."""
    if is_traced(state):
        return published(state.model.compiled(_finish)(lax.stop_gradient(state)))
    return published(_finish_on_host(state))


def _refuse_flaws(state: State) -> None:
    flaws = state.flaws
    if flaws.not_finite.any():
        name = state.model.layout.names[int(np.argmax(flaws.not_finite))]
        raise ValueError(
            f"Draws of {name} from the prior are not finite. Check that its parameters are valid "
            "and that it is proper: no infinite bound or scale."
        )
    if flaws.broken_wall:
        raise ValueError(
            "Draws from the prior break its own constraint. Make sample return only points where "
            "every entry of constraint is >= 0."
        )
    if flaws.no_density:
        raise ValueError(
            "Draws from the prior have no finite log_density. Check that the prior is proper, "
            "and that sample and log_density describe the same distribution."
        )
    if flaws.noise > 0:
        raise ValueError(f"Two values of log L differed by {float(flaws.noise):.2g}. {STOPPED[Status.NOT_REPEATABLE]}")
