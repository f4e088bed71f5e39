"""Hold back the signals that end a job, until its state is saved."""

import ctypes
import signal
import statistics
import threading
from collections.abc import Iterator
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


@contextmanager
def deferred(wanted: bool, team: Team) -> Iterator[list[int]]:
    """Raise the first signal that came when the block ends, in every process of the team. A second is not held."""
    received: list[int] = []
    wanted = (wanted or not team.alone) and threading.current_thread() is threading.main_thread()
    previous: dict[int, Any] = {}

    def restore(but: int | None = None) -> None:
        for number, handler in previous.items():
            if number != but:
                signal.signal(number, handler)

    def hold(number: int, _: object) -> None:
        received.append(number)
        restore(but=REPEATS)

    def take(numbers: list[int]) -> None:
        for number in numbers:
            previous[number] = signal.getsignal(number)
            signal.signal(number, hold)

    if wanted:
        # A handler that was set in C could not be put back, so it is left alone. All those set in Python share one
        # address, which the signals that had no handler show once they are ours.
        handled = [number for number in SIGNALS if callable(signal.getsignal(number))]
        take([number for number in SIGNALS if signal.getsignal(number) is signal.SIG_DFL and not _address(number)])
        addresses = [_address(number) for number in previous or handled]
        take([number for number in handled if _address(number) == statistics.mode(addresses)])
    try:
        yield received
        (elsewhere,) = team.most(received[0] if received else 0)
    finally:
        restore()
    if received or elsewhere:
        signal.raise_signal(received[0] if received else elsewhere)
