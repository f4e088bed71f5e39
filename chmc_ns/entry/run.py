"""`run` does a whole run, and `init`, `step` and `finalise` let users drive its rounds themselves.

`run` takes in the model and plans. It then makes one traced program of the stages, or hands them to the host loop.
"""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from chmc_ns.adapters.numpy_binding import leaves_of
from chmc_ns.core.devices import is_traced
from chmc_ns.core.keys import checked_key
from chmc_ns.core.settings import public
from chmc_ns.core.sizes import real_number
from chmc_ns.emulation.rounds import EmulatedHMC
from chmc_ns.engine import stages
from chmc_ns.engine.plan import MIN_DEPTH, TARGET_ERROR, TOLERANCE, Options, checked_mesh, plan
from chmc_ns.engine.publishing import published
from chmc_ns.host.dear_job import DearJob
from chmc_ns.host.job import Job
from chmc_ns.host.session import Session
from chmc_ns.host.watching import Watcher
from chmc_ns.intake import model_check
from chmc_ns.intake.opening import opened
from chmc_ns.intake.points import guesses_of
from chmc_ns.model.model import LogLikelihood
from chmc_ns.model.reference import Reference
from chmc_ns.model.tracing import build_model
from chmc_ns.nested import step as rounds
from chmc_ns.nested.protocol import Kernel
from chmc_ns.nested.state import State
from chmc_ns.priors.charts import Chart
from chmc_ns.results.gradient import differentiable
from chmc_ns.results.result import Result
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
    emulator: bool | None = None,
    callback: Callable[[Result], Any] | None = None,
    guesses: Any = None,
) -> Result:
    """Compute the evidence and the posterior. Works as it is, and inside `jit`, `vmap` and `grad`.

    Args:
        key: The source of every random draw.
        log_likelihood: `log_likelihood(params, *args)` returns a scalar. -inf and NaN mean ruled out.
        prior: A NumPyro distribution, a pytree of them, or a `Prior`. `params` has its structure.
        args: Data. New arrays of the same shapes do not recompile.
        num_live: Live points: a fixed number. By default it follows the need, up to 1,000.
        num_delete: Points replaced per round: half by default, and 1 for the classic algorithm.
        tolerance: Stop once the live points can hold no more than this share of Z.
        min_depth: Go on at least until log X = -min_depth, in case a narrow peak sits on a broad base.
        max_iterations: The most rounds. Under a trace it also sets the size of the store.
        kernel: `ConstrainedHMC()` by default.
        batch_size: The most likelihoods to evaluate at once. By default, as many as fit in a share of the memory.
        mesh: Devices to spread the chains over.
        progress: Show a bar. By default, only in a terminal or a notebook. Never under a trace.
        checkpoint: A file to save the run to, and to resume it from if it exists. One job may use it at a time.
        checkpoint_seconds: The time between saves.
        target_error: After the nested run, importance sampling brings the error of log Z down to this. It may take
            twice the evaluations of that run, or 100,000 if that is more, and as many again whenever it finds the
            samples incomplete. With None there is no importance sampling, but the run still searches for missed modes.
        max_evaluations: Never exceeded. Unless `num_live` is given, it also sizes the run.
        max_seconds: End the run after about this long, compilation included. Not under a trace.
        emulator: Move and draw on a network that learns log L, which saves calls and costs time. By default, for
            `from_numpy`, for a dear JAX likelihood, and where `max_evaluations` is too small for a plain run. Not under
            a trace.
        callback: Is given the result so far, every `checkpoint_seconds` during the nested run. Not under a trace.
        guesses: Points near modes that you know of, shaped like samples. The search for missed modes climbs from each.
            A bad guess costs a little time and biases nothing.
    """
    key, mesh = checked_key(key), checked_mesh(mesh)
    session, seconds, file = Session(max_seconds, mesh), np.inf, None
    numbers = key, tolerance, min_depth, target_error, guesses
    sizes = num_live, num_delete, tolerance, min_depth, max_iterations, kernel, batch_size, mesh
    given, varies, stored_dim = Options(*sizes, target_error, max_evaluations, emulator), None, None
    if (checkpoint is not None or callback is not None) and not is_traced(checkpoint_seconds):
        seconds = float(real_number("checkpoint_seconds", checkpoint_seconds, zero_allowed=True))
    watcher = Watcher(callback, seconds)
    if checkpoint is not None and not is_traced(key, leaves_of(args)):
        file = Checkpoint(checkpoint, key, leaves_of(args), mesh)
        given, varies, stored_dim = _as_it_began(given, file)

    wide, of_library = not (file and file.stored("precision") == "float32"), isinstance(prior, Chart)
    tracing = dict(own_density=of_library, stored_dim=stored_dim)
    with opened(log_likelihood, prior, args, wide, *numbers, **tracing) as (model, binding):
        guesses = guesses_of(guesses, model, prior, binding)
        if is_traced(model, *numbers):
            if checkpoint is not None or max_seconds is not None or callback is not None:
                raise ValueError(
                    "checkpoint writes files, and max_seconds and callback read a clock, which cannot be done under "
                    "jit, vmap or grad. Call run outside them."
                )
            config, room, limits, goal = plan(model, given, on_host=False)
            program = model.compiled(stages.whole_run_in_turn, config=config, room=room)
            result = program(key, *lax.stop_gradient((model, limits, goal._replace(guesses=guesses))))
            return published(differentiable(key, result, model, config.batch_size))

        reference = Reference(log_likelihood, prior, () if binding else args, batch_size)
        dear = binding is not None or (of_library and prior.dear)
        config, room, limits, goal = plan(model, given, True, dear, varies, model_check.cost(model, reference))
        kind = DearJob if isinstance(config.kernel, EmulatedHMC) or (binding and mesh is None) else Job
        blank = stages.blank_on_host(key, model, limits, config, room)
        job = kind(blank, goal._replace(guesses=guesses), reference, binding, session, file, watcher)
        result = job.result(session.drive(job.steps(), file, seconds if file else np.inf, progress))
    return published(result)


def _as_it_began(given: Options, file: Checkpoint) -> tuple[Options, bool | None, int | None]:
    """Fill in what a resumed run chose at its start. Also give whether its live points vary, and its dimension."""
    num_live, dim = file.stored_shape()
    if num_live is None:
        return given, None, None
    emulates = given.kernel is None and file.stored("kernel") == repr(EmulatedHMC(num_live))
    kept = given._replace(
        num_live=num_live if given.num_live is None else given.num_live,
        emulator=emulates if given.emulator is None else given.emulator,
    )
    return kept, file.varies(), dim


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
    """Give the state before the first round, for a loop of your own. The options are those of `run`."""
    key, reference = checked_key(key), Reference(log_likelihood, prior, args, batch_size)
    model = build_model(log_likelihood, prior, args, own_density=reference.of_library)
    given = Options(num_live, num_delete, tolerance, min_depth, max_iterations, kernel, batch_size, checked_mesh(mesh))
    config, room, limits, _ = plan(model, given, on_host=False)
    if is_traced(key, model, limits):
        return model.compiled(stages.first_state, config=config, room=room)(key, model, limits)
    state = stages.start_on_host(stages.blank_on_host(key, model, limits, config, room))
    model_check.check_first_draws(state, reference)
    return state


@public
def step(state: State) -> State:
    """Do one round. Once `state.running` is false, the state comes back unchanged."""
    return state.model.compiled(_step)(state)


def _step(state: State) -> State:
    return rounds.step(state, active=state.running)


@public
def finalise(state: State) -> Result:
    """Give the result of the rounds so far, as from `run` with no `target_error`."""
    if is_traced(state):
        return published(state.model.compiled(stages.finish)(lax.stop_gradient(state)))
    return published(stages.finish_on_host(state))
