"""Plan the attempts of a catalogue: every object is first run with few live points, and some again with more.

`job` asks for both plans at the start, and after the first attempt for the objects that need the second.
"""

from typing import Any

import numpy as np

from chmc_ns.core.sizes import MOST_LIVE, optional_size, whole_number
from chmc_ns.engine import plan
from chmc_ns.engine.plan import Options, Plan
from chmc_ns.model.model import Model
from chmc_ns.nested.state import Status
from chmc_ns.results.diagnostics import MAX_POSITION_MEMORY, Fault
from chmc_ns.results.report import is_cut_short
from chmc_ns.results.result import Result
from chmc_ns.second_stage.halves import SMALLEST_MODE
from chmc_ns.second_stage.stage import MIN_BUDGET, Goal

FEW_LIVE = 100  # measured, on spectra: the second stage costs as much as such a run, so fewer would save little
# These are chosen.
MORE_LIVE = 4  # times those of the first attempt, where the default of `run` would not be twice as many
MOST_COST = 20  # times that of a usual nested run: an object that takes more is cut short, so that it stalls no chunk
DEEPER = 4  # times the usual room in the store, for the second attempt


def plan_attempts(model: Model, given: Options) -> list[Plan]:
    """Plan one attempt, or two if the budget of an object could pay for more live points."""
    budget = optional_size("max_evaluations", given.max_evaluations, most=np.inf)
    measures = given.target_error is not None
    usual = plan.default_num_live(model, given.kernel, measures, budget)
    # Draws go on for as long as they are cheaper than the nested run of a second attempt.
    min_budget = float(max(usual * plan.cost_per_live(model), MIN_BUDGET))

    def attempt(num_live: int, depth: float, varies: bool, **changes: Any) -> Plan:
        own = given._replace(
            num_live=num_live,
            min_depth=depth if given.min_depth is None else given.min_depth,
            max_evaluations=budget or MOST_COST * num_live * plan.cost_per_live(model),
            **changes,
        )
        planned = plan.plan(model, own, on_host=False, varies=varies)
        limit: Any = np.asarray(budget or np.inf, float)
        return planned._replace(goal=Goal(planned.goal.target_error, limit, min_budget))

    if given.num_live is not None:
        few = whole_number("num_live", given.num_live, 1, MOST_LIVE)
    elif measures and given.num_delete is None:
        few = min(max(FEW_LIVE, plan.LIVE_PER_DIM * (model.dim + 2)), usual)
    else:
        few = usual
    first = attempt(few, 0.0, varies=False)
    if usual < 2 * few and budget is not None:
        return [first]
    more = usual if usual >= 2 * few else min(MORE_LIVE * few, MOST_LIVE)
    varies = more == usual and measures and plan.may_vary(model, given)
    most_rounds = given.max_iterations or DEEPER * plan.usual_rounds(model.dim)
    return [first, attempt(more, plan.MIN_DEPTH, varies, num_delete=None, max_iterations=most_rounds)]


def needs_more(results: Result, second: Plan) -> np.ndarray:
    """Mark the objects whose first attempt was flagged, too wide or showed modes, and which more may help."""
    status, diagnostics, goal = np.asarray(results.status), results.diagnostics, second.goal
    wide = goal.target_error is not None and results.log_evidence_error > goal.target_error
    # Few live points lose modes, and where chains cannot cross between those that were found there may be others.
    lost = np.mean(np.asarray(results.added), axis=-1)
    has_modes = (diagnostics.position_memory > MAX_POSITION_MEMORY) | (lost > SMALLEST_MODE)
    too_coarse = diagnostics.faults & Fault.PRECISION.value > 0
    curable = is_cut_short(results) | (status == Status.CONVERGED) & ~too_coarse
    affordable = results.num_evaluations <= (1 - plan.NESTED_SHARE) * goal.max_evaluations
    return np.asarray((~results.reliable | wide | has_modes) & curable & affordable)
