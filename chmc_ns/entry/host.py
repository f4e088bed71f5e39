"""Outside a trace, run the compiled loop in short stretches, and between them report, save and grow."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from jax import Array

from chmc_ns.entry.progress import Progress
from chmc_ns.model.compiling import compiled
from chmc_ns.nested.loop import advance
from chmc_ns.nested.state import State, Status
from chmc_ns.nested.store import Store, enlarge
from chmc_ns.storage.checkpoint import Checkpoint
from chmc_ns.storage.team import Team

STRETCH_SECONDS = 0.3  # long enough to hide the cost of a call, and short enough to answer Ctrl-C
# Ctrl-C, and what schedulers send before they end a job. Windows lacks the last two.
SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGALRM", "SIGUSR1") if hasattr(signal, name)]


def drive(state: State, progress: bool | None, file: Checkpoint | None) -> State:
    """Advance the state until it stops. Where the stretches end has no effect on the result."""
    stretch, team = compiled(_stretch, state.model, donate="store"), Team(state.config.mesh)
    seconds = min(STRETCH_SECONDS, file.seconds) if file else STRETCH_SECONDS
    length, status = 1, Status.RUNNING
    while status == Status.RUNNING:  # again after a signal, if a handler of the user's own lets the run go on
        with _deferred_signals(file is not None or not team.alone) as signals, Progress(progress) as bar:
            stop = 0
            while status == Status.RUNNING and not stop:
                began = time.monotonic()
                until = np.int32(int(state.iteration) + length)
                state, code = stretch(state.store, replace(state, store=None), until)  # type: ignore[arg-type]
                status = Status(int(code))
                length = int(np.clip(length * seconds / (time.monotonic() - began), 1, 8 * length))
                if status == Status.STORE_FULL:
                    state, status = _grow(state), Status.RUNNING
                bar.show(state)
                # Processes that share a mesh must pause at the same rounds, whatever each one's clock says.
                length, due, stop = team.most(length, file is not None and file.due(), bool(signals))
                if file is not None and due:
                    file.save(state)
            if file is not None:
                file.save(state)
            (number,) = team.most(signals[0] if signals else 0)
            if number and not signals:
                signals.append(number)
    return state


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
    """Hold back the signals that end a job until the block ends. A second one is not held."""
    received: list[int] = []
    wanted &= threading.current_thread() is threading.main_thread()
    previous = {number: signal.getsignal(number) for number in SIGNALS if wanted}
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
