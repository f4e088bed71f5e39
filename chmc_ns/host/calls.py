"""The likelihood of a job on the host. It notes its values in the checkpoint's journal, and pauses the session.

A run is a fixed function of its state and of these values. So a resumed job replays the journal, and pays for no
call twice. `Journaled` evaluates a batch in compiled code. `Dear` makes one call for each point, and notes each reply.
"""

import queue
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from chmc_ns.adapters.numpy_binding import Binding, transformed
from chmc_ns.core import devices
from chmc_ns.host.session import OutOfTime, Session
from chmc_ns.model.likelihood import Decoded, Likelihood, Values, real
from chmc_ns.model.model import Model
from chmc_ns.storage.journal import Journal

# These are chosen. A batch of dear calls is cut into pieces that end in time for the next save.
FIRST_PIECE = 16  # calls, which are made before their speed is known
MOST_GROWTH = 8  # of a piece or a stretch of rounds over the last, since calls can get dearer
SHORTEST_PIECE = 1.0  # seconds, below which a pool would spend its time on the exchange
REPEATED_DRAWS = 16  # first draws that are asked twice, to show whether a dear likelihood is noisy

Replies = Callable[[np.ndarray], Iterator[np.ndarray]]


class Calls:
    """The calls that a job has made since the state that it would save. Those that only check a model are no `work`."""

    def __init__(self, session: Session, journal: Journal | None, binding: Binding | None, work: bool = True) -> None:
        self.session, self.journal, self.binding, self.work, self.count = session, journal, binding, work, 0
        self.cut_short = False  # whether the second stage was ended for lack of time
        self.smallest = 1 if binding is None else binding.workers.size
        self.piece = max(self.smallest, FIRST_PIECE)

    def levels(self, replies: Replies, points: np.ndarray) -> np.ndarray:
        """Give log L at each point: from the journal as far as that goes, and then from `replies`."""
        levels, recalled = np.empty(len(points)), self.journal.recall(points) if self.journal else None
        done = 0 if recalled is None else len(recalled.log_likelihood)
        levels[:done], self.count = recalled.log_likelihood if recalled else [], self.count + done
        while done < len(points):
            began, first = time.monotonic(), done
            piece, end = replies(points[done : done + self.piece]), min(done + self.piece, len(points))
            while done < end:
                self.session.pause()
                with self.binding.users_settings() if self.binding else nullcontext(), self.session.signals.at_once():
                    reply = next(piece)
                levels[done : done + len(reply)] = reply
                self._note(None if done else points, levels[: done + len(reply)])
                done, self.count = done + len(reply), self.count + len(reply)
            self._resize((done - first) / max(time.monotonic() - began, 1e-9))
        return levels

    def serving(self, work: Callable[[], Any]) -> Any:
        """Do compiled work in another thread, and answer its callbacks in this one, which alone gets signals."""
        binding, failure = self.binding, None
        if binding is None:
            return work()
        requests: queue.SimpleQueue[tuple[np.ndarray, Future[np.ndarray]] | None] = queue.SimpleQueue()

        def ask(u: np.ndarray) -> np.ndarray:
            reply: Future[np.ndarray] = Future()
            requests.put((u, reply))
            return reply.result()

        binding.answer, request = ask, None
        with ThreadPoolExecutor(1) as thread:
            job = thread.submit(lambda: jax.block_until_ready(work()))
            job.add_done_callback(lambda _: requests.put(None))
            # After a failure every point is ruled out, so that the work soon ends.
            while not job.done():
                try:
                    if request := requests.get():
                        u, reply = request
                        reply.set_result(np.full(len(u), -np.inf) if failure else self.levels(binding.replies, u))
                except BaseException as error:
                    failure = failure or error
                    requests.put(request if request and not request[1].done() else None)
        binding.answer = binding.levels
        if failure is not None:
            raise failure
        return job.result()

    def made(self) -> None:
        """Tell the session that new calls have been made, if they are work."""
        if self.work:
            self.session.advanced()

    def _note(self, new_points: np.ndarray | None, levels: np.ndarray) -> None:
        """Put the replies so far in the journal, as a new entry or as more of the last. The prior's values are free."""
        self.made()
        if self.journal is not None:
            values = Values(np.broadcast_to(0.0, levels.shape), levels, np.broadcast_to(True, levels.shape))  # type: ignore[arg-type]
            self.journal.amend(values) if new_points is None else self.journal.add(new_points, values)

    def _resize(self, calls_per_second: float) -> None:
        """Size the next piece to end before the next save and the deadline, in whole loads of the pool."""
        seconds = min(self.session.seconds, self.session.deadline - time.monotonic())
        fitting = min(calls_per_second * max(seconds, SHORTEST_PIECE), MOST_GROWTH * self.piece, 2**30)
        self.piece = max(int(fitting) // self.smallest, 1) * self.smallest


@dataclass(frozen=True, kw_only=True)
class Journaled(Likelihood):
    """A compiled likelihood, whose values come from the journal if they are there."""

    calls: Calls

    def may_go_on(self, wanted: Any, doing: Callable[[], str]) -> Any:
        try:
            if wanted:
                self.calls.session.pause(doing)
        except OutOfTime:  # the stage ends with what it has
            self.calls.cut_short = True
        return wanted and not self.calls.cut_short

    def values(self, positions: Array) -> Values:
        journal, session = self.calls.journal, self.calls.session
        values = journal.recall(np.asarray(positions)) if journal else None
        if session.team.most(values is None)[0] or values is None:
            values = super().values(positions)
            self.calls.made()
            if journal is not None:
                journal.add(np.asarray(positions), values)
        self.calls.count += self.cost(len(positions))
        return values


@dataclass(frozen=True, kw_only=True)
class Dear(Journaled):
    """A likelihood in NumPy, or one that an emulator stands in for. It is called once for each point, and no more."""

    @property
    def is_dear(self) -> bool:
        return True

    @property
    def per_call(self) -> int:
        return min(REPEATED_DRAWS, self.usual_size)

    def cost(self, size: int) -> int:
        return size

    def values(self, positions: Array) -> Values:
        (log_prior, within, u), binding = self._prior(positions), self.calls.binding
        if binding is None:
            levels = self.calls.levels(self._replies, np.asarray(positions, real()))
        else:
            levels = self.calls.levels(binding.replies, u)
        return Values(log_prior, levels.astype(real()), within)  # type: ignore[arg-type]

    def decode(self, positions: Array) -> Decoded:
        if (binding := self.calls.binding) is None:
            return super().decode(positions)
        log_prior, _, u = self._prior(positions)
        with binding.users_settings(), self.calls.session.signals.at_once():
            return Decoded(transformed(binding.functions, binding.workers, u), log_prior)

    def _prior(self, positions: Array) -> Any:
        return self.in_calls(_prior, positions, devices.POINTS_PER_CORE, cube=self.calls.binding is not None)

    def _replies(self, positions: np.ndarray) -> Iterator[np.ndarray]:
        """Yield log L at these positions: one at a time on a CPU, and elsewhere in batches, which cost no more."""
        size = 1 if devices.is_serial() else min(self.batch_size or self.usual_size, self.usual_size)
        parts = np.split(positions, range(size, len(positions), size))
        full = [np.resize(part, (size, part.shape[1])) for part in parts]
        levels = self.model.compiled(_levels).executable(self.model, full[0])
        return (np.asarray(levels(self.model, z))[: len(part)] for z, part in zip(full, parts, strict=True))


def _levels(model: Model, positions: Array) -> Array:
    """Give log L at each position. A single one needs no `vmap`, under which every branch would be taken."""
    return jax.vmap(model.log_likelihood)(positions) if len(positions) > 1 else model.log_likelihood(positions[0])[None]


def _prior(model: Model, positions: Array, cube: bool) -> tuple[Array, Array, Array | None]:
    """Give the log prior, whether each position is within the walls, and with `cube` its point of the unit cube."""

    def at(z: Array) -> tuple[Array, Array, Array | None]:
        return model.log_prior(z), model.target().within_walls(z), model.likelihood_input(z) if cube else None

    return jax.vmap(at)(positions)
