"""Save a job before a signal ends it: hold the signal back, or answer it at once."""

import ctypes
import os
import signal
import statistics
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from chmc_ns.storage.team import Team

# Ctrl-C, and what schedulers send before they end a job. Windows has only the first two.
NAMES = "SIGINT", "SIGTERM", "SIGALRM", "SIGUSR1", "SIGUSR2", "SIGXCPU"
SIGNALS = [getattr(signal, name) for name in NAMES if hasattr(signal, name)]
REPEATS = getattr(signal, "SIGXCPU", None)  # the system sends it every second, so a second one shows no impatience

# The address of the C function that handles a signal, or None for the default action. Unlike `signal.getsignal`,
# it sees handlers that were set in C, such as faulthandler's.
_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))


class _Handling:
    """Our handler in place of those that there were. Only the main thread can have one."""

    def __init__(self, handler: Callable[[int, Any], None]) -> None:
        self.handler = handler
        self.previous: dict[int, Any] = {}

    def take(self) -> None:
        if threading.current_thread() is not threading.main_thread():
            return
        # A handler that was set in C could not be put back, so it is left alone. All those set in Python share one
        # address, which the signals that had no handler show once they are ours.
        handled = [number for number in SIGNALS if callable(signal.getsignal(number))]
        free = [number for number in SIGNALS if signal.getsignal(number) is signal.SIG_DFL and not _address(number)]
        self.previous = {number: signal.signal(number, self.handler) for number in free}
        addresses = [_address(number) for number in free or handled]
        for number in [number for number in handled if _address(number) == statistics.mode(addresses)]:
            self.previous[number] = signal.signal(number, self.handler)

    def restore(self, but: int | None = None) -> None:
        for number, handler in self.previous.items():
            if number != but:
                signal.signal(number, handler)


@contextmanager
def deferred(wanted: bool, team: Team) -> Iterator[list[int]]:
    """Raise the first signal that came when the block ends, in every process of the team. A second is not held."""
    received: list[int] = []

    def hold(number: int, _: object) -> None:
        received.append(number)
        handling.restore(but=REPEATS)

    handling = _Handling(hold)
    if wanted or not team.alone:
        handling.take()
    try:
        yield received
        (elsewhere,) = team.most(received[0] if received else 0)
    finally:
        handling.restore()
    if received or elsewhere:
        signal.raise_signal(received[0] if received else elsewhere)


@contextmanager
def answered(save: Callable[[], None]) -> Iterator[None]:
    """Save the moment that a signal comes, and then let it act. A pool whose workers it killed would never return."""
    process = os.getpid()

    def answer(number: int, _: object) -> None:
        handling.restore()
        if os.getpid() == process:  # and not a fork that the user's function made
            save()
        signal.raise_signal(number)
        handling.take()  # a handler of the user's own has let the run go on

    handling = _Handling(answer)
    handling.take()
    try:
        yield
    finally:
        handling.restore()
