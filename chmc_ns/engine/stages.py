"""The stages of a run in order: the first draws, the rounds, the result, and the second stage.

Under a trace `whole_run` makes one program of them. Outside one, `host.job` calls the same stages one at a time, and
all but the rounds run on NumPy.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from chmc_ns.core import devices, xp
from chmc_ns.core.keys import standard_key
from chmc_ns.engine.plan import ENOUGH_LIVE, Room
from chmc_ns.engine.publishing import fetched, placed
from chmc_ns.model.likelihood import Likelihood
from chmc_ns.model.model import Model
from chmc_ns.nested.loop import advance
from chmc_ns.nested.start import blank_state, start
from chmc_ns.nested.state import Config, Limits, State, Status
from chmc_ns.results import finalise as finishing
from chmc_ns.results.diagnostics import Fault
from chmc_ns.results.report import STOPPED
from chmc_ns.results.result import Result
from chmc_ns.results.updates import extended, trim
from chmc_ns.second_stage import search
from chmc_ns.second_stage.stage import LARGEST_BATCH, NESTED_ALONE, Emulate, Goal, Scope, second_stage

# These were chosen by trial. A batch of draws is about the effective size of the samples, and enough for a covariance.
BATCH_PER_LIVE, BATCH_PER_DIM, SMALLEST_BATCH = 8, 80, 1000


def whole_run_in_turn(key: Array, model: Model, limits: Limits, goal: Goal, config: Config, room: Room) -> Result:
    """Do `whole_run`.

    On a CPU, `vmap` does the runs one after another. In lockstep it would pay for every lane that waits.

    On a mesh the lanes may be spread over its devices, which a loop would undo.
    """
    one = partial(whole_run, config=config, room=room)
    in_turn = devices.is_serial() and not devices.on_a_mesh(key, model)
    return (jax.custom_batching.sequential_vmap(one) if in_turn else one)(key, model, limits, goal)


def whole_run(key: Array, model: Model, limits: Limits, goal: Goal, config: Config, room: Room) -> Result:
    """Do all of a run as one traced program."""
    state, status = advance(first_state(key, model, limits, config, room))
    return finish(state, goal, status=status)


def first_state(key: Array, model: Model, limits: Limits, config: Config, room: Room) -> State:
    blank = blank_state(standard_key(key), model, limits, config, *room)
    return config.replicate(start(blank, blank.likelihood))


def scope_of(state: State, goal: Goal, likelihood: Likelihood, emulate: Emulate | None = None) -> Scope:
    """Size the second stage of a run."""
    num_live = state.config.num_live
    batch = min(max(BATCH_PER_LIVE * num_live, BATCH_PER_DIM * state.model.dim, SMALLEST_BATCH), LARGEST_BATCH)
    effort = search.effort_of(likelihood, num_live, batch, state.limits.cheap_values, goal.num_guesses)
    return Scope(batch, effort, emulate=emulate)


def finish(
    state: State,
    goal: Goal = NESTED_ALONE,
    likelihood: Likelihood | None = None,
    status: Array | None = None,
    emulate: Emulate | None = None,
) -> Result:
    """Integrate the dead points, and give the samples to the second stage."""
    likelihood = likelihood or state.likelihood
    result = finishing.finalise(state, state.status if status is None else status, likelihood)
    result = second_stage(state.key, result, likelihood, goal, scope_of(state, goal, likelihood, emulate))
    if state.config.num_live < ENOUGH_LIVE:
        unsearched = ~result.diagnostics.scouted & (result.status == Status.CONVERGED)  # type: ignore[operator]
        result = extended(result, 0, {Fault.SMALL_BUDGET: unsearched & (goal.max_evaluations < np.inf)})
    return result if xp.on_host() else state.config.replicate(result)


def blank_on_host(key: Array, model: Model, limits: Limits, config: Config, room: Room) -> State:
    """Give a state of the right shapes on the run's devices, before any point is drawn."""
    key = standard_key(key)
    with xp.host():
        state = blank_state(key, model, limits, config, *room)
    return placed(state)


def start_on_host(blank: State, likelihood: Likelihood | None = None) -> State:
    """Draw the first live points on NumPy, and refuse a model that they show to be unsound."""
    with xp.host():
        state = start(fetched(blank), likelihood or blank.likelihood)
    _refuse_flaws(state)
    return placed(replace(state, store=blank.store))


def finish_on_host(state: State, *rest: Any) -> Result:
    """Do `finish` on NumPy, and drop the padding."""
    with xp.host(), xp.one_thread(not state.model.layout.calls_out):
        state = fetched(state)
        # One spare row and slot, so that the status does not become "full".
        state = replace(state, store=state.store.filled(int(state.iteration) + 1))
        return trim(finish(state, *rest))


def _refuse_flaws(state: State) -> None:
    """Raise the error for what the first draws showed. Under a trace the run gives a status instead."""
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
