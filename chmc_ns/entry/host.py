"""Outside a trace, run the compiled loop in short stretches, and between them report, save and grow."""

import time
from dataclasses import replace

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.compiling import Compiled
from chmc_ns.entry import signals
from chmc_ns.entry.progress import Progress
from chmc_ns.entry.publishing import fetched, placed
from chmc_ns.entry.watching import Watcher
from chmc_ns.model.model import Model
from chmc_ns.nested.loop import advance
from chmc_ns.nested.state import Config, State, Status
from chmc_ns.nested.store import Store, enlarge
from chmc_ns.storage.checkpoint import Checkpoint
from chmc_ns.storage.team import Team

MOST_GROWTH = 8  # of a stretch over the last, since rounds can get dearer
STRETCH_SECONDS = 0.3  # long enough to hide the cost of a call, and short enough to answer Ctrl-C


def prepare(state: State) -> None:
    """Start to compile the loop for a state like this one."""
    _program(state).prepare(state.store, _apart(state), state.model, np.int32(0))


def drive(state: State, bar: Progress, file: Checkpoint | None, deadline: float, watcher: Watcher) -> State:
    """Advance the state until it stops or time is up. Where the stretches end has no effect on the result."""
    team = Team(state.config.mesh)
    seconds = min(STRETCH_SECONDS, file.seconds if file else np.inf, watcher.seconds)
    length, status, late = 1, _status(state), 0
    if file is not None:
        file.begin(state)
        if status != Status.RUNNING and not file.exists():
            file.save(state)
    # Again after a signal, if a handler of the user's own lets the run go on.
    while status == Status.RUNNING and not late:
        with signals.deferred(file is not None, team) as received:
            stop = 0
            while status == Status.RUNNING and not stop:
                program, began = _program(state), time.monotonic()
                if not program.used:
                    bar.say("compiling")
                    # A compilation cannot be stopped, but it need not be waited for.
                    prepare(state)
                    if late := team.most(not program.wait(deadline - time.monotonic()))[0]:
                        break
                until = np.int32(int(state.iteration) + length)
                arrays, code = program(state.store, _apart(state), state.model, until)
                state, status = replace(arrays, model=state.model), Status(int(code))
                length = int(np.clip(length * seconds / (time.monotonic() - began), 1, MOST_GROWTH * length))
                if status == Status.STORE_FULL:
                    state, status = grown(state), Status.RUNNING
                bar.show(state)
                # Processes that share a mesh must pause at the same rounds, whatever each one's clock says.
                due, late = int(file is not None and file.due()), int(time.monotonic() > deadline)
                length, due, late, stop, shown = team.most(length, due, late, late or bool(received), watcher.due())
                if file is not None and due:
                    file.save(state)
                if shown and watcher.callback:
                    watcher.show(state, state.evaluator)
            if file is not None:
                file.save(state)
    return state


def _status(state: State) -> Status:
    """A store that is full only has to grow. A run that has ended, as in a checkpoint, need not compile its loop."""
    with xp.host():
        status = Status(int(fetched(state).status))
    return Status.RUNNING if status == Status.STORE_FULL else status


def _program(state: State) -> Compiled:
    return state.model.compiled(_stretch, donate=True, config=state.config)


def _apart(state: State) -> State:
    """The store is passed by itself, so that it alone is updated in place."""
    return replace(state.arrays(), store=None)  # type: ignore[arg-type]


def _stretch(store: Store, rest: State, model: Model, until: Array, config: Config) -> tuple[State, Array]:
    state, status = advance(replace(rest, store=store, model=model), lambda state: state.iteration < until)
    return config.replicate((state.arrays(), status))


def grown(state: State) -> State:
    store = state.store
    with xp.host():
        if int(state.iteration) >= store.capacity:
            store = enlarge(xp.fetch(store), 2 * store.capacity, store.slots)
        else:
            store = enlarge(xp.fetch(store), store.capacity, store.slots * 3 // 2 + 1)
    return placed(replace(state, store=store))
