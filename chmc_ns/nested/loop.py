"""The one loop that drives every run."""

from typing import Any

import jax
from jax import Array, lax

from chmc_ns.nested.state import State
from chmc_ns.nested.step import step


@jax.custom_batching.custom_vmap
def any_lane(flag: Array) -> Array:
    """Whether the flag holds in any lane of any enclosing vmap.

    A loop with a batched condition would copy its whole state, store included, in every pass.
    """
    return flag


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_lane(flag.any()), False


def advance(state: State, until: Array | int) -> State:
    """Step until the run stops, or has done `until` rounds."""
    return lax.while_loop(lambda state: any_lane(state.running & (state.iteration < until)), step, state)
