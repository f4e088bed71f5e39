"""One round: remove the worst points, replace them by chains from the survivors, and record what happened.

`loop.py` repeats `step`, and `host.dear_job` calls it round by round. `emulation.rounds` calls `open_round` and
`close_round` itself, to run chains of its own between them.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.core import lanes, xp
from chmc_ns.core.keys import fast_key, substream
from chmc_ns.core.target import Move
from chmc_ns.nested.insertion import Insertion, insert
from chmc_ns.nested.population import next_num_new
from chmc_ns.nested.removal import Removal, remove_worst
from chmc_ns.nested.replacement import Seeds, choose_seeds, run_chains
from chmc_ns.nested.state import State, Totals, add_counts
from chmc_ns.nested.store import Block, Round

UNTESTED_BELOW = 0.01  # share of Z still to come: later rounds only confirm the depth, so their ranks are not tested


class Opening(NamedTuple):
    """What a round has settled before its chains run."""

    key: Array  # () for the chains
    removal: Removal
    seeds: Seeds
    tie_breakers: Array  # (num_live,)


def step(state: State, active: Array | bool = True) -> State:
    """Do one round. If not `active`, as in a lane of vmap that has stopped, the state comes back unchanged."""
    # The state is pinned as replicated. Otherwise the compiler would shard the store over the devices like the chains,
    # and gather all of it in every round.
    state = replace(state.config.replicate(state.arrays()), model=state.model)
    opening = open_round(state)
    with lanes.only_if(lambda: active):
        kernel_state, move = run_chains(opening.key, state, opening.removal.threshold, opening.seeds.rows)
    return close_round(state, opening, kernel_state, move, active)


def open_round(state: State) -> Opening:
    """Choose the points that die and the seeds of the chains, and draw the round's random numbers."""
    key = substream(state.key, state.iteration)
    uniform = jax.random.uniform(fast_key(substream(key, 0)), (state.config.num_live + 1,), jnp.float32)
    removal = remove_worst(state)
    seeds = choose_seeds(state.live, removal, state.num_new, uniform[0].astype(float))
    return Opening(substream(key, 1), removal, seeds, uniform[1:])


def close_round(state: State, opening: Opening, kernel_state: Any, move: Move, active: Array | bool = True) -> State:
    """Insert the ends of the chains among the live points, and give the state after the round."""
    insertion = insert(state, opening.removal, opening.seeds, move.points, opening.tie_breakers)
    return _record(state, opening.removal, kernel_state, move, insertion, active)


def _record(
    state: State, removal: Removal, kernel_state: Any, move: Move, insertion: Insertion, active: Array | bool
) -> State:
    """Write the round into the state and its store, unless the run is not `active`."""
    k = state.config.num_delete
    changes: dict[str, Any] = dict(
        iteration=state.iteration + 1,
        log_evidence=jnp.logaddexp(state.log_evidence, removal.log_weight),
        log_volume=removal.log_volume,
        threshold=removal.threshold,
        newborn=state.num_new + jnp.where(removal.threshold == state.threshold, state.newborn, 0),
        num_new=next_num_new(state, insertion.live, move),
        live=insertion.live,
        kernel_state=kernel_state,
        totals=_totals(state, removal, move, insertion),
    )
    changes = xp.choose(active, changes, {name: getattr(state, name) for name in changes})

    rank_memory = jnp.where(removal.searching, 0, insertion.rank_memory)
    report = Round(removal.log_volume, removal.num_survivors, rank_memory, removal.searching, move.tuning)
    block = Block(state.live.position[:k], state.live.family[:k], state.iteration, removal.log_weight)
    block = state.config.replicate(block)
    # The store masks its own writes, so that it is never copied.
    store = state.store.add(state.iteration, removal.dead, report, block, active)
    return state.config.replicate(replace(state, store=store, **changes))


def _totals(state: State, removal: Removal, move: Move, insertion: Insertion) -> Totals:
    """Add the round's evaluations and NaNs to the totals, and its insertion ranks if they are to be tested."""
    totals, k = state.totals, state.num_new
    tested = ~removal.searching & (state.log_remaining - state.log_evidence > np.log(UNTESTED_BELOW))
    return totals._replace(
        num_evaluations=add_counts(totals.num_evaluations, move.num_evaluations),
        last_round=jnp.asarray(move.num_evaluations, int),
        num_nan=add_counts(totals.num_nan, move.num_nan),
        nan_position=jnp.where(move.num_nan > 0, move.nan_position, totals.nan_position),
        insertion_ranks=totals.insertion_ranks + tested * insertion.histogram,
        insertion_spread=totals.insertion_spread + tested * k * (k - 1.0) / (removal.num_survivors + 2),
    )
