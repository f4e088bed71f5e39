"""The one loop that drives every run."""

from collections.abc import Callable

from jax import Array, lax

from chmc_ns.core.devices import any_lane
from chmc_ns.nested.state import State, Status
from chmc_ns.nested.step import step


def advance(state: State, go_on: Callable[[State], Array] | None = None) -> tuple[State, Array]:
    """Step until the run stops, and give its status too.

    `go_on` can pause it sooner. It is for a single run, whose rounds need no masking.
    """

    def going(carry: tuple[State, Array]) -> Array:
        state, status = carry
        return any_lane(status == Status.RUNNING) if go_on is None else (status == Status.RUNNING) & go_on(state)

    def one_round(carry: tuple[State, Array]) -> tuple[State, Array]:
        state, status = carry
        state = step(state, active=go_on is not None or status == Status.RUNNING)
        return state, state.status

    return lax.while_loop(going, one_round, (state, state.status))
