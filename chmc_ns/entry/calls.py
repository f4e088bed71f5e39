"""The host makes the calls of a costly likelihood. It notes each reply as it comes, and watches the clock."""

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
from chmc_ns.entry import signals
from chmc_ns.entry.progress import Progress
from chmc_ns.model.evaluator import LIKELIHOODS_PER_CALL, Decoded, Evaluator, Values, real
from chmc_ns.model.model import Model
from chmc_ns.storage.checkpoint import Checkpoint

# These are chosen.
FIRST_PIECE, MOST_GROWTH = 16, 8  # calls that are made before their speed is known; and of a piece over the last
SHORTEST_PIECE = 1.0  # seconds
REPEATED_DRAWS = 16  # that show whether a likelihood is noisy

Replies = Callable[[np.ndarray], Iterator[np.ndarray]]


class OutOfTime(Exception):
    """`max_seconds` has passed."""


class Caller:
    """Batches are cut into pieces that end in time for the next save. Where they are cut has no effect on the run."""

    def __init__(self, binding: Binding | None, bar: Progress, file: Checkpoint | None, deadline: float) -> None:
        self.binding, self.bar, self.file, self.deadline = binding, bar, file, deadline
        self.smallest = 1 if binding is None else binding.workers.size
        self.piece = max(self.smallest, FIRST_PIECE)
        self.pending = 0  # calls since the state that is held
        self.worked = self.unsaved = False  # a job that has done nothing new must not give up yet

    def levels(self, replies: Replies, points: np.ndarray) -> np.ndarray:
        """log L at each point: from the journal as far as that goes, and then from `replies`."""
        levels, recalled = np.empty(len(points)), None if self.file is None else self.file.journal.recall(points)
        done = 0 if recalled is None else len(recalled.log_likelihood)
        levels[:done], self.pending = recalled.log_likelihood if recalled else [], self.pending + done
        while done < len(points):
            self.may_go_on()
            began, first = time.monotonic(), done
            with self.binding.users_settings() if self.binding else nullcontext():
                for reply in replies(points[first : first + self.piece]):
                    levels[done : done + len(reply)] = reply
                    done, self.pending, self.worked = done + len(reply), self.pending + len(reply), True
                    if self.file is not None:
                        self._note(self.file, points if done == len(reply) else None, levels[:done])
                    if done < len(points):
                        self.may_go_on()
            self._resize((done - first) / max(time.monotonic() - began, 1e-9))
        return levels

    def may_go_on(self, doing: str | None = None) -> bool:
        if doing is not None:
            self.bar.say(doing)
        if self.worked and time.monotonic() > self.deadline:
            raise OutOfTime
        return True

    def save(self) -> None:
        if self.file is not None and self.unsaved:
            with signals.deferred(True, self.file.team):
                self.file.save()
                self.unsaved = False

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

    def _note(self, file: Checkpoint, new_points: np.ndarray | None, levels: np.ndarray) -> None:
        # The prior's values are free, so they are not kept.
        values = Values(np.broadcast_to(0.0, levels.shape), levels, np.broadcast_to(True, levels.shape))  # type: ignore[arg-type]
        if new_points is None:
            file.journal.amend(values)
        else:
            file.journal.add(new_points, values)
        self.unsaved = True
        if file.due():
            self.save()

    def _resize(self, calls_per_second: float) -> None:
        seconds = min(self.file.seconds if self.file else np.inf, self.deadline - time.monotonic())
        fitting = min(calls_per_second * max(seconds, SHORTEST_PIECE), MOST_GROWTH * self.piece, 2**30)
        self.piece = max(int(fitting) // self.smallest, 1) * self.smallest


@dataclass(frozen=True, kw_only=True)
class CallingEvaluator(Evaluator):
    """It makes one call for each point and no more, through the caller."""

    caller: Caller

    @property
    def per_call(self) -> int:
        return min(REPEATED_DRAWS, self.usual_size)

    def cost(self, size: int) -> int:
        return size

    def may_go_on(self, doing: str) -> bool:
        return self.caller.may_go_on(doing)

    def values(self, positions: Array) -> Values:
        (log_prior, within, u), binding = self._prior(positions), self.caller.binding
        if binding is None:
            levels = self.caller.levels(self._replies, np.asarray(positions, real()))
        else:
            levels = self.caller.levels(binding.replies, u)
        return Values(log_prior, levels.astype(real()), within)  # type: ignore[arg-type]

    def decode(self, positions: Array) -> Decoded:
        if (binding := self.caller.binding) is None:
            return super().decode(positions)
        log_prior, _, u = self._prior(positions)
        with binding.users_settings():
            return Decoded(transformed(binding.functions, binding.workers, u), log_prior)

    def _prior(self, positions: Array) -> Any:
        return self.in_calls(_prior, positions, LIKELIHOODS_PER_CALL, cube=self.caller.binding is not None)

    def _replies(self, positions: np.ndarray) -> Iterator[np.ndarray]:
        level = self.model.compiled(Model.log_likelihood).executable(self.model, positions[0])
        return (np.asarray(level(self.model, z))[None] for z in positions)


def _prior(model: Model, positions: Array, cube: bool) -> tuple[Array, Array, Array | None]:
    def at(z: Array) -> tuple[Array, Array, Array | None]:
        return model.log_prior(z), model.target().within_walls(z), model.likelihood_input(z) if cube else None

    return jax.vmap(at)(positions)
