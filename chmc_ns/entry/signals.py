"""Hold back the signals that end a job, until its state is saved."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from chmc_ns.storage.team import Team

# Ctrl-C, and what schedulers send before they end a job. Windows lacks the last two.
SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGALRM", "SIGUSR1") if hasattr(signal, name)]


@contextmanager
def deferred(wanted: bool, team: Team) -> Iterator[list[int]]:
    """Raise the first signal that came when the block ends, in every process of the team. A second is not held."""
    received: list[int] = []
    wanted = (wanted or not team.alone) and threading.current_thread() is threading.main_thread()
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
        (elsewhere,) = team.most(received[0] if received else 0)
    finally:
        restore()
    if received or elsewhere:
        signal.raise_signal(received[0] if received else elsewhere)
