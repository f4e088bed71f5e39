"""The objects of a catalogue are first run with few live points. Those that need more are run once again."""

from typing import Any, NamedTuple

import numpy as np

from chmc_ns.core.sizes import MOST_LIVE, optional_size, real_number, whole_number
from chmc_ns.entry import options
from chmc_ns.model.model import Model
from chmc_ns.nested.protocol import Kernel
from chmc_ns.nested.state import Config, Limits, Status
from chmc_ns.results.diagnostics import MAX_POSITION_MEMORY, Fault
from chmc_ns.results.report import is_cut_short
from chmc_ns.results.result import Result
from chmc_ns.second_stage.halves import SMALLEST_MODE
from chmc_ns.second_stage.refinement import MIN_BUDGET, Goal

FEW_LIVE = 100  # measured, on spectra: the second stage costs as much as such a run, so fewer would save little
# These are chosen.
MORE_LIVE = 4  # times those of the first attempt, where the default of `run` would not be twice as many
MOST_COST = 20  # times that of a usual nested run: an object that takes more is cut short, so that it stalls no chunk
DEEPER = 4  # times the usual room in the store, for the second attempt


class Options(NamedTuple):
    """Those of `run_batch` that decide the answers. None leaves the choice to us."""

    num_samples: int
    num_live: int | None
    num_delete: int | None
    tolerance: float
    min_depth: float | None
    max_iterations: int | None
    kernel: Kernel | None
    target_error: float | None
    max_evaluations: int | None


class Attempt(NamedTuple):
    """How the objects are run, the first time or the second."""

    config: Config
    room: options.Room
    limits: Limits
    goal: Goal
    num_samples: int


def plan_attempts(model: Model, given: Options, batch_size: int | None) -> list[Attempt]:
    """One, or two if the budget of an object could pay for more live points."""
    budget = optional_size("max_evaluations", given.max_evaluations, most=np.inf)
    target_error = None if given.target_error is None else real_number("target_error", given.target_error)
    measures = target_error is not None
    usual = options.default_num_live(model, given.kernel, measures, budget)
    # Draws go on for as long as they are cheaper than the nested run of a second attempt.
    min_budget = float(max(usual * options.cost_per_live(model), MIN_BUDGET))
    limit: Any = np.asarray(budget or np.inf, float)
    goal = Goal(target_error, limit, needs_samples=True, min_budget=min_budget)

    def attempt(num_live: int, num_delete: int | None, depth: float, most_rounds: Any, varies: bool) -> Attempt:
        config = options.configure(model, num_live, num_delete, given.kernel, batch_size, None, budget, varies)
        depth = depth if given.min_depth is None else given.min_depth
        cap = budget or MOST_COST * num_live * options.cost_per_live(model)
        limits, room = options.plan(config, model.dim, given.tolerance, depth, most_rounds, False, cap)
        return Attempt(config, room, limits, goal, whole_number("num_samples", given.num_samples, 1))

    if given.num_live is not None:
        few = whole_number("num_live", given.num_live, 1, MOST_LIVE)
    elif measures and given.num_delete is None:
        few = min(max(FEW_LIVE, options.LIVE_PER_DIM * (model.dim + 2)), usual)
    else:
        few = usual
    first = attempt(few, given.num_delete, 0.0, given.max_iterations, varies=False)

    if usual < 2 * few and budget is not None:
        return [first]
    more = usual if usual >= 2 * few else min(MORE_LIVE * few, MOST_LIVE)
    varies = more == usual and measures and options.may_vary(model, given.kernel)
    most_rounds = given.max_iterations or DEEPER * options.usual_rounds(model.dim)
    return [first, attempt(more, None, options.MIN_DEPTH, most_rounds, varies)]


def needs_more(results: Result, second: Attempt) -> np.ndarray:
    """Shape (objects,): those whose first attempt was flagged, too wide or showed modes, and which more may help."""
    status, diagnostics, goal = np.asarray(results.status), results.diagnostics, second.goal
    wide = goal.target_error is not None and results.log_evidence_error > goal.target_error
    # Few live points lose modes, and where chains cannot cross between those that were found there may be others.
    lost = np.mean(np.asarray(results.added), axis=-1)
    has_modes = (diagnostics.position_memory > MAX_POSITION_MEMORY) | (lost > SMALLEST_MODE)
    too_coarse = diagnostics.faults & Fault.PRECISION.value > 0
    curable = is_cut_short(results) | (status == Status.CONVERGED) & ~too_coarse
    affordable = results.num_evaluations <= (1 - options.NESTED_SHARE) * goal.max_evaluations
    return np.asarray((~results.reliable | wide | has_modes) & curable & affordable)
