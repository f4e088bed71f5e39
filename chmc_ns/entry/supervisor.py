"""Outside a trace, watch over the second stage: show its progress, save it, and end it when time is up."""

import time

import numpy as np
from jax import Array

from chmc_ns.entry import signals
from chmc_ns.entry.progress import Progress
from chmc_ns.model.evaluator import Values
from chmc_ns.nested.state import State
from chmc_ns.storage.checkpoint import Checkpoint
from chmc_ns.storage.team import Team


class HostSupervisor:
    def __init__(self, state: State, bar: Progress, file: Checkpoint | None, deadline: float, worked: bool) -> None:
        self.state, self.bar, self.file, self.deadline = state, bar, file, deadline
        self.team = Team(state.config.mesh)
        self.worked = worked  # whether this call has done anything new: one that has not must not give up yet
        self.unsaved = False
        self.cut_short = False

    def values(self, positions: Array) -> Values:
        if self.file is None:
            self.worked = True
            return self.state.evaluator.values(positions)
        journal = self.file.journal
        known = journal.recall(np.asarray(positions))
        if not self.team.most(known is None)[0] and known is not None:
            return known
        with signals.deferred(True, self.team) as received:
            values = self.state.evaluator.values(positions)
            journal.add(np.asarray(positions), values)
            self.worked = self.unsaved = True
            if self.team.most(self.file.due() or bool(received))[0]:
                self.save()
        return values

    def may_go_on(self, doing: str) -> bool:
        self.bar.say(doing)
        self.cut_short |= bool(self.team.most(self.worked and time.monotonic() > self.deadline)[0])
        return not self.cut_short

    def save(self) -> None:
        if self.file is not None and self.unsaved:
            self.file.save(self.state)
            self.unsaved = False
