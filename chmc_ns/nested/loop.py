"""The compiled loop that repeats `step` until a run stops.

Under a trace, `engine.stages` runs it to the end. Outside one, `host.job` runs it in short stretches, and between them
shows progress and saves.
"""

from collections.abc import Callable

from jax import Array, lax

from chmc_ns.core.devices import any_lane
from chmc_ns.nested.state import State, Status
from chmc_ns.nested.step import step


def advance(state: State, go_on: Callable[[State], Array] | None = None) -> tuple[State, Array]:
    """Step until the run stops, and give the state and its status.

    The loop pauses sooner if `go_on(state)` is false. That is for a single run, whose rounds need no masking. Under
    vmap the loop goes on while any lane runs, and the lanes that have stopped stay as they are.
    """

    def going(carry: tuple[State, Array]) -> Array:
        state, status = carry
        return any_lane(status == Status.RUNNING) if go_on is None else (status == Status.RUNNING) & go_on(state)

    def one_round(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, status = carry
        state = step(state, active=go_on is not None or status == Status.RUNNING)
        return state, state.status

    return lax.while_loop(going, one_round, (state, state.status))
