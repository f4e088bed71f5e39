"""Outside a trace, run the compiled loop in short stretches, and between them report, save and grow."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import jax
import numpy as np
from jax import Array

from chmc_ns.entry.checkpoint import Checkpoint
from chmc_ns.entry.programs import compiled
from chmc_ns.entry.progress import Progress
from chmc_ns.nested.loop import advance
from chmc_ns.nested.state import State, Status
from chmc_ns.nested.store import Store, enlarge

STRETCH_SECONDS = 0.3


def drive(state: State, progress: bool | None, file: Checkpoint | None) -> State:
    """Advance the state until it stops. Where the stretches end has no effect on the result."""
    stretch = compiled(_stretch, state.model, donate="store")
    seconds = min(STRETCH_SECONDS, file.seconds) if file else STRETCH_SECONDS
    length, status = 1, Status.RUNNING
    with _deferred_signals(file is not None) as signals, Progress(progress) as bar:
        while status == Status.RUNNING and not signals:
            began = time.monotonic()
            until = np.int32(int(state.iteration) + length)
            state, code = stretch(state.store, replace(state, store=None), until)  # type: ignore[arg-type]
            status = Status(int(code))
            # Processes that share a mesh must stop at the same rounds, so they cannot go by their clocks.
            if jax.process_count() == 1:
                length = int(np.clip(length * seconds / (time.monotonic() - began), 1, 8 * length))
            if status == Status.STORE_FULL:
                state, status = _grow(state), Status.RUNNING
            bar.show(state)
            if file is not None and file.due():
                file.save(state)
        if file is not None:
            file.save(state)
    # A handler of the user's own may let the run go on.
    return state if status != Status.RUNNING else drive(state, progress, file)


def _stretch(store: Store, state: State, until: Array) -> tuple[State, Array]:
    """The store comes apart from the rest, so that it alone is updated in place."""
    state = advance(replace(state, store=store), until)
    return state, state.status


def _grow(state: State) -> State:
    store = state.store
    if state.iteration >= store.capacity:
        return replace(state, store=enlarge(store, 2 * store.capacity, store.slots))
    return replace(state, store=enlarge(store, store.capacity, store.slots * 3 // 2 + 1))


@contextmanager
def _deferred_signals(wanted: bool) -> Iterator[list[int]]:
    """Hold back Ctrl-C and SIGTERM until the block ends. A second one is not held."""
    received: list[int] = []
    wanted &= threading.current_thread() is threading.main_thread()
    previous = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM) if wanted}
    previous = {number: handler for number, handler in previous.items() if handler not in (None, signal.SIG_IGN)}

    def restore() -> None:
        for number, handler in previous.items():
            signal.signal(number, handler)

    def hold(number: int, _: object) -> None:
        received.append(number)
        restore()

    for number in previous:
        signal.signal(number, hold)
    try:
        yield received
    finally:
        restore()
    if received:
        signal.raise_signal(received[0])
