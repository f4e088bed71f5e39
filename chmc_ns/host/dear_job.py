"""A run whose calls are dear: of functions in NumPy, or of any model on an emulator.

It advances one round at a time, and the host makes each call. So the checkpoint holds every reply from the first on.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from chmc_ns.core import xp
from chmc_ns.density.gaussian import Gaussian
from chmc_ns.density.symmetry import Fold
from chmc_ns.emulation import importance
from chmc_ns.emulation.coordinates import in_usual_coordinates, with_normal_axes
from chmc_ns.emulation.posterior import Learner
from chmc_ns.emulation.rounds import EmulatedHMC, after_plain_round, emulated_round
from chmc_ns.engine.plan import MIN_DEPTH
from chmc_ns.engine.publishing import fetched, placed
from chmc_ns.host.calls import Dear
from chmc_ns.host.derived import with_derived
from chmc_ns.host.job import Job
from chmc_ns.model.tracing import build_model
from chmc_ns.nested.start import PRIOR_STREAM
from chmc_ns.nested.state import State, Status
from chmc_ns.nested.step import step
from chmc_ns.priors.prior import UnitCube
from chmc_ns.results.result import Result
from chmc_ns.second_stage.stage import Emulate, Measure

# Once Z is known, the descent to the default `min_depth` ends at either of these. Both are chosen.
DEAR_POINT = 2  # calls for a new point
DEAR_SHARE = 0.6  # of `max_evaluations`
# Derived: on a smooth peak the best of n points lies at most about log2(n) times as far above the median as the worst
# lies below it, and exceeds this many times in one round of a million.
TOWERING = 30


class DearJob(Job):
    kind = Dear

    def __init__(self, blank: State, *rest: Any) -> None:
        super().__init__(blank, *rest)
        self.usual, self.cube = blank.likelihood, None  # the model in the coordinates that the result is to have
        self.emulates, prior = isinstance(blank.config.kernel, EmulatedHMC), self.reference.prior
        if self.emulates and isinstance(prior, UnitCube):
            self.cube, args = with_normal_axes(prior), (self.binding.ticket,) if self.binding else self.reference.args
            self.state = replace(blank, model=build_model(self.reference.log_likelihood, self.cube, args))

    @property
    def emulate(self) -> Emulate | None:
        return self._emulation if self.emulates else None

    def begin(self, resumes: bool) -> None:
        """Evaluate the first draws, unless the checkpoint has gone further. It is given those draws before any call."""
        state = self.state
        if not resumes:
            with xp.host():
                draws = self.likelihood.draw(state.key, PRIOR_STREAM, state.config.num_live)
            self.state = placed(replace(state, live=state.live._replace(position=draws)))
            self.hold()
        if not state.totals.num_draws:
            self.start(self.likelihood)

    def advance(self) -> Status:
        self.keep(placed(self._emulated_round(self.state) if self.emulates else self._plain_round(self.state)))
        return self.status_of(self.state)

    def hold(self) -> None:
        """Also make the arrays to save, so that a save during a call needs neither JAX nor the user's functions."""
        super().hold()
        if self.file is not None:
            self.file.snapshot()

    def status_of(self, state: State) -> Status:
        with xp.host():
            state = fetched(state)
            dear = state.totals.last_round > DEAR_POINT * state.config.num_delete
            dear |= state.totals.num_evaluations > DEAR_SHARE * state.limits.max_evaluations
            if self.emulates and dear and may_end(state):
                state = replace(state, limits=state.limits._replace(min_depth=xp.zeros(())))
            return Status(int(state.status))

    def dressed(self, result: Result) -> Result:
        with xp.host():
            result = result if self.cube is None else in_usual_coordinates(result, self.cube, self.usual)
            return with_derived(result, self.usual.model, self.binding)

    def _emulation(self, result: Result, fold: Fold | None, added: list[Gaussian]) -> Measure:
        return partial(importance.measure, Learner(self.state, result, fold), added)

    def _emulated_round(self, state: State) -> State:
        """Do a round on the emulator. If that does not pay, end the descent where that may be, or do a plain round."""
        with xp.host():
            optional = may_end(state)
            state, paid = emulated_round(state, self.likelihood, DEAR_POINT if optional else np.inf)
            if optional and not paid:
                # It is noted as a dear round, so that a resumed run ends here too.
                dear = np.full_like(state.totals.last_round, DEAR_POINT * state.config.num_delete + 1)
                return replace(state, totals=state.totals._replace(last_round=dear))  # type: ignore[arg-type]
            return state if paid else after_plain_round(self._plain_round(placed(state)))

    def _plain_round(self, state: State) -> State:
        program = state.model.compiled(step).executable(state)
        return replace(self.calls.serving(partial(program, state)), model=state.model)


def may_end(state: State) -> bool:
    """Tell whether Z is known, and only the default `min_depth` keeps the run going."""
    state = fetched(state)
    worst, cut, best = state.live.log_likelihood[np.array([0, state.config.num_delete, -1])]
    # A point that towers over the rest is on the slope of a narrow peak, which is why the depth is asked for.
    smooth = best - cut <= TOWERING * (cut - worst)
    return bool(state.limits.min_depth == MIN_DEPTH and state.spent and smooth)
