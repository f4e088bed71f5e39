"""One run outside a trace, as steps for the host loop: the start or the checkpoint, the rounds, and the second stage.

`Job` advances by stretches of the compiled loop. `host.dear_job` changes only how a run starts and advances.
"""

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from jax import Array

from chmc_ns.adapters.numpy_binding import Binding
from chmc_ns.core import xp
from chmc_ns.core.compiling import Compiled
from chmc_ns.engine import stages
from chmc_ns.engine.publishing import fetched, placed
from chmc_ns.host.calls import MOST_GROWTH, Calls, Journaled
from chmc_ns.host.derived import with_derived
from chmc_ns.host.session import OutOfTime, Session
from chmc_ns.host.watching import Watcher
from chmc_ns.intake.model_check import check_first_draws, check_posterior
from chmc_ns.model.likelihood import Likelihood
from chmc_ns.model.model import Model
from chmc_ns.model.reference import Reference
from chmc_ns.nested.loop import advance
from chmc_ns.nested.state import Config, State, Status
from chmc_ns.nested.store import Store, enlarge
from chmc_ns.results.diagnostics import Fault
from chmc_ns.results.result import Result
from chmc_ns.results.updates import extended
from chmc_ns.second_stage.stage import Emulate, Goal
from chmc_ns.storage.checkpoint import Checkpoint

STRETCH_SECONDS = 0.3  # chosen: long enough to hide the cost of a call, and short enough to answer Ctrl-C


class Job:
    """A run whose likelihood is compiled. What later stages need compiles while the earlier ones run."""

    kind = Journaled  # of its likelihood
    answer: Result  # once the steps have ended

    def __init__(
        self,
        blank: State,
        goal: Goal,
        reference: Reference,
        binding: Binding | None,
        session: Session,
        file: Checkpoint | None,
        watcher: Watcher,
    ) -> None:
        self.state, self.goal, self.reference, self.binding = blank, goal, reference, binding
        self.session, self.file, self.watcher = session, file, watcher
        self.calls = Calls(session, None, binding, work=False)
        self.length = 1  # of the next stretch, in rounds
        if file and binding:
            file.extras = binding.extras

    @property
    def likelihood(self) -> Likelihood:
        return self.kind(**vars(self.state.likelihood), calls=self.calls)

    @property
    def emulate(self) -> Emulate | None:
        """How the second stage gets an emulator, if it has one."""
        return None

    def steps(self) -> Iterator[None]:
        """Do the whole run, and yield between each two advances of its state."""
        resumes = self.file is not None and self.file.exists()
        if self.file is not None and resumes:
            self.state = placed(self.file.resume(self.state, self.likelihood))
            self.session.next_save = time.monotonic() + self.session.seconds
            self.hold()
        self.calls = Calls(self.session, self.file.journal if self.file else None, self.binding)
        self.begin(resumes)
        status = self.status_of(self.state)
        while status in (Status.RUNNING, Status.STORE_FULL):
            if status == Status.STORE_FULL:
                self.keep(_grown(self.state))
                status = self.status_of(self.state)
                continue
            status = self.advance()
            self.session.bar.show(self.state)
            if self.session.team.most(self.watcher.due())[0] and self.watcher.callback:
                self.watcher.show(self.state, self.likelihood, self.dressed)
            if status in (Status.RUNNING, Status.STORE_FULL):
                yield
        self.answer = self.finish(status)

    def result(self, finished: bool) -> Result:
        """Give the result as the user is to have it. If time ran out, it is that of the rounds so far."""
        if not finished:
            spent, self.calls = self.calls.count, Calls(self.session, None, self.binding)
            with xp.host():
                self.answer = extended(self.finish(Status.MAX_SECONDS), spent, {})
        result = check_posterior(self.answer, self.state.model, self.reference)
        if self.calls.cut_short:
            with xp.host():
                late = replace(result, status=xp.asarray(Status.MAX_SECONDS, np.int32))
                result = extended(late, 0, {Fault.NOT_CONVERGED: True})
        return self.dressed(result)

    def begin(self, resumes: bool) -> None:
        """Draw the first live points, unless the checkpoint has them."""
        if not resumes:
            self._prepare()
            self.start(self.state.likelihood)
        self.state.likelihood.prepare()
        if effort := stages.scope_of(self.state, self.goal, self.state.likelihood).effort:
            effort.prepare(self.state.key)

    def start(self, likelihood: Likelihood) -> None:
        state = stages.start_on_host(self.state, likelihood)
        check_first_draws(state, self.reference)
        self.keep(state)

    def advance(self) -> Status:
        """Run the compiled loop for about as long as a stretch may take, keep its state, and give its status."""
        session, state, program, began = self.session, self.state, self._program, time.monotonic()
        if not program.used:
            session.bar.say("compiling")
            self._prepare()
            # A compilation cannot be stopped, but it need not be waited for.
            if session.team.most(not program.wait(session.deadline - time.monotonic()))[0]:
                raise OutOfTime
        session.unsaved = False  # the store is updated in place, so an error leaves nothing that could be saved
        arrays, code = program(state.store, _apart(state), state.model, np.int32(int(state.iteration) + self.length))
        status, seconds = Status(int(code)), min(STRETCH_SECONDS, session.seconds, self.watcher.seconds)
        fitting = np.clip(self.length * seconds / (time.monotonic() - began), 1, MOST_GROWTH * self.length)
        (self.length,), session.worked = session.team.most(int(fitting)), True
        self.keep(replace(arrays, model=state.model))
        return status

    def keep(self, state: State) -> None:
        """Make this the state of the job. It holds the outcome of the calls so far, so the journal can drop those."""
        self.state, self.calls.count, self.session.unsaved = state, 0, True
        if self.file is not None:
            self.file.journal.drop_replayed()
            self.hold()

    def hold(self) -> None:
        """Give the checkpoint the state to save."""
        if self.file is not None:
            self.file.hold(self.state)

    def status_of(self, state: State) -> Status:
        """Give the status without compiling, so that a run which has ended, as in a checkpoint, need not."""
        with xp.host():
            return Status(int(fetched(state).status))

    def finish(self, status: Status) -> Result:
        return stages.finish_on_host(self.state, self.goal, self.likelihood, np.asarray(status, np.int32), self.emulate)

    def dressed(self, result: Result) -> Result:
        """Give a result with the derived values of a NumPy likelihood among its samples."""
        with xp.host():
            return with_derived(result, self.state.model, self.binding)

    @property
    def _program(self) -> Compiled:
        return self.state.model.compiled(_stretch, donate=True, config=self.state.config)

    def _prepare(self) -> None:
        self._program.prepare(self.state.store, _apart(self.state), self.state.model, np.int32(0))


def _apart(state: State) -> State:
    """Give the state without its store. That is passed by itself, so that it alone is updated in place."""
    return replace(state.arrays(), store=None)  # type: ignore[arg-type]


def _stretch(store: Store, rest: State, model: Model, until: Array, config: Config) -> tuple[State, Array]:
    """Do rounds until the run stops or has done so many, and give its status too."""
    state, status = advance(replace(rest, store=store, model=model), lambda state: state.iteration < until)
    return config.replicate((state.arrays(), status))


def _grown(state: State) -> State:
    """Give the state with room for twice the rounds, or else for half as many positions again."""
    store = state.store
    with xp.host():
        if int(state.iteration) >= store.capacity:
            store = enlarge(xp.fetch(store), 2 * store.capacity, store.slots)
        else:
            store = enlarge(xp.fetch(store), store.capacity, store.slots * 3 // 2 + 1)
    return placed(replace(state, store=store))
