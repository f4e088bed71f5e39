"""The plan of a run: every choice that follows from the user's options, the size of the model and the device.

`run`, `init` and each attempt of a catalogue call `plan`, which also refuses options that make no sense.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from chmc_ns.core import devices
from chmc_ns.core.sizes import MOST_DEPTH, MOST_LIVE, check_numbers, optional_size, real_number, whole_number
from chmc_ns.emulation.rounds import EmulatedHMC
from chmc_ns.hmc import history, independence
from chmc_ns.hmc.kernel import ConstrainedHMC
from chmc_ns.model.model import Model
from chmc_ns.nested.protocol import Kernel
from chmc_ns.nested.quadrature import Record
from chmc_ns.nested.state import Config, Limits
from chmc_ns.second_stage.search import cheap_values
from chmc_ns.second_stage.stage import Goal

TOLERANCE = 0.01
MIN_DEPTH = 15.0
TARGET_ERROR = 0.01
# The next three pairs are rough fits, for each live point and for each dimension. They only size a run to a budget.
COST_PER_LIVE, COST_PER_LIVE_AND_DIM = 150, 25  # evaluations of a usual run
DRAWS_PER_LIVE, DRAWS_PER_LIVE_AND_DIM = 30, 15  # and of one without gradients
EMULATED_PER_LIVE, EMULATED_PER_LIVE_AND_DIM = 10, 3  # and of one on an emulator
DEAR_LIVE = 400  # chosen: the live points for dear calls, on an emulator or not
# Measured dimensions: an emulator pays throughout a run up to the first, and in its early rounds up to the second.
# With gradients to learn from it saved five sixths of the calls up to the third, and far less at 45.
EMULATED_THROUGHOUT, EMULATED_UP_TO, EMULATED_WITH_GRADIENTS = 20, 30, 32
# A JAX likelihood is dear above this price, which is about a tenth of a millisecond for a value. A plain run then takes
# a minute or more, where the emulator's own work was measured as 10 to 45 seconds.
DEAR_PRICE = 1.5e5
ACCELERATOR_SPEED = 30  # chosen, not measured: a GPU is taken to evaluate a dear batch so many times as fast
# With fewer live points, a mode that starts with a twentieth of the volume is missed in over 7% of runs: 0.95^50.
ENOUGH_LIVE = 50
NESTED_SHARE = 0.35  # of a budget that it is sized for: it may well cost twice the usual
NESTED_SEARCH = 0.1  # chosen: the share of the usual values that the search takes if no importance sampling follows
LIVE_PER_DIM = 6  # with fewer the metric is so poor that a run gets no cheaper
FIRST_DRAWS = 4  # evaluations for each live point, at most, that the start and the last checks need
NUM_LIVE, ALWAYS_ENOUGH = 1000, 200  # chosen: the default, and a number that is accepted in any dimension
BLIND_LIVE_PER_DIM, FEWEST_BLIND_LIVE = 100, 400  # without gradients: calls are dear, but no climb finds a lost mode
HIGH_DIM, HIGH_DIM_LIVE = 64, 400  # above the first, chains are so dear that our kernel starts with the second
FOUR_GROUPS_FROM = 128  # dimensions: points to fit to are scarce, and smaller groups leave more of them
BLOCK = 25  # chains that move together when their number varies: fewer would use a processor poorly
MIN_SEEDS = 4  # survivors of a round
DEPTH, DEPTH_PER_DIM, SPARE = 120, 12, 1.2  # nats of room in a store: several times what usual models need
KEPT_DEPTH, KEPT_WIDTHS = 40, 4  # nats over which positions are kept
FREE_NUMBERS = 2**22  # a store of positions that is too small to matter
GROWTH = 32  # outside a trace, a run may go this many times deeper than the first store allows
ROUND_COLUMNS = 10  # about as many numbers as a round reports
MOST_ROUNDS = 2**31 - 1  # what 32 bits can count


class Options(NamedTuple):
    """The options of `run` that decide the answer, as the user gave them."""

    num_live: int | None
    num_delete: int | None
    tolerance: float
    min_depth: float | None
    max_iterations: int | None
    kernel: Kernel | None
    batch_size: int | None
    mesh: Mesh | None
    target_error: float | None = None
    max_evaluations: int | None = None
    emulator: bool | None = None


class Room(NamedTuple):
    """The size of the store of dead points."""

    capacity: int  # rounds
    slots: int  # rounds whose positions are kept


class Plan(NamedTuple):
    """The first two fields decide what is compiled. The others are numbers that the program is given."""

    config: Config
    room: Room
    limits: Limits
    goal: Goal


def plan(
    model: Model, given: Options, on_host: bool, dear: bool = False, varies: bool | None = None, reserved: int = 0
) -> Plan:
    """Choose all that the user has left open.

    Args:
        on_host: Whether the host loop drives the run. Only then can the store grow, or an emulator be trained.
        dear: Whether the calls of the likelihood are known to be dear, whatever its price.
        varies: Whether the number of live points follows the need, if that is already settled.
        reserved: Evaluations of the budget that the caller will spend itself.
    """
    budget = optional_size("max_evaluations", given.max_evaluations, most=np.inf)
    plain_only = not on_host or given.kernel is not None or given.mesh is not None
    dear = dear or (_is_dear(model) and _emulator_pays(model) and not plain_only)
    emulator = _emulates(model, given.emulator, plain_only, dear, None if given.num_live else budget)
    # Without a second stage the live points set the error. A given num_delete was chosen to suit their number then.
    free = given.num_live is None and given.num_delete is None and given.target_error is not None
    num_live = given.num_live
    if num_live is None and emulator and free:
        num_live = _emulated_num_live(model.dim, budget)
    elif num_live is None:
        num_live = default_num_live(model, given.kernel, free, budget)
    varies = free and may_vary(model, given) if varies is None else varies
    config = _configure(model, given, num_live, budget, varies)
    if emulator:
        config = replace(config, kernel=EmulatedHMC(config.num_live), block=None)
    budget = budget and budget - reserved
    stops = given.tolerance, given.min_depth, given.max_iterations
    # Whoever asks for few live points, or for the nested run alone, asks for a quicker run.
    seconds = 1.0 if free else math.sqrt(config.num_live / NUM_LIVE)
    cheap = cheap_values(model, seconds) * (NESTED_SEARCH if given.target_error is None else 1)
    cheap = 0.0 if emulator or dear else cheap
    limits, room = _limits_and_room(config, model.dim, *stops, on_host, budget, cheap)
    target_error = None if given.target_error is None else real_number("target_error", given.target_error)
    return Plan(config, room, limits, Goal(target_error, np.asarray(budget or np.inf, float)))  # type: ignore[arg-type]


def checked_mesh(mesh: Mesh | None) -> Mesh | None:
    """Give the devices of the user's mesh along one axis."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh is {mesh!r:.40}. Give jax.make_mesh((jax.device_count(),), ('chains',)).")
    return None if mesh is None else Mesh(mesh.devices.ravel(), ("chains",))


def default_num_live(
    model: Model, kernel: Kernel | None, second_stage: bool = False, max_evaluations: int | None = None
) -> int:
    """Choose the number of live points, or the most if it varies.

    Many points find rare modes and fit a dense metric. In very high dimensions they can do neither.
    """
    dim = model.dim
    default = NUM_LIVE if dim <= history.DENSE_UP_TO else NUM_LIVE // 2
    if second_stage and dim > HIGH_DIM and _is_ours(kernel):
        default = HIGH_DIM_LIVE
    if second_stage and _is_dear(model):
        default = min(default, max(DEAR_LIVE, 4 * BLOCK * math.ceil(LIVE_PER_DIM * dim / (4 * BLOCK))))
    if second_stage and independence.suits(model.target()):
        default = int(np.clip(BLIND_LIVE_PER_DIM * dim, FEWEST_BLIND_LIVE, NUM_LIVE))
    if max_evaluations is None:
        return default
    affordable = NESTED_SHARE * max_evaluations / cost_per_live(model)
    count = int(np.clip(affordable, max(_fewest_live(dim), min(LIVE_PER_DIM * (dim + 2), default)), default))
    return count - count % (4 * BLOCK) if count > ALWAYS_ENOUGH else count  # in whole blocks, so that it can vary


def _emulates(model: Model, asked: bool | None, plain_only: bool, dear: bool, max_evaluations: int | None) -> bool:
    """Tell whether to use an emulator: by default for dear calls, or a budget too small for a plain run."""
    if not isinstance(asked, bool | np.bool_ | None):
        raise TypeError(f"emulator is {asked!r:.40}. Give True or False, or None to leave the choice to the run.")
    if asked and plain_only:
        raise ValueError(
            "The emulator is trained on the host, for the default kernel. So emulator=True does not work under jit, "
            "vmap or grad, or with kernel or mesh. Leave one or the other out."
        )
    if asked is not None or plain_only or not (_emulator_pays(model) or model.dim <= EMULATED_UP_TO):
        return bool(asked)
    affordable = NESTED_SHARE * (max_evaluations or np.inf) / cost_per_live(model)
    wanted = dear or (_emulator_pays(model) and affordable < LIVE_PER_DIM * (model.dim + 2))
    return bool(wanted and not model.target().discrete.any())


def _emulator_pays(model: Model) -> bool:
    """Tell whether an emulator can be expected to save calls throughout a run."""
    return model.dim <= (EMULATED_THROUGHOUT if model.layout.gradients == "none" else EMULATED_WITH_GRADIENTS)


def _emulated_num_live(dim: int, max_evaluations: int | None) -> int:
    """Give as many live points as the budget can pay for on an emulator, and at least enough to keep a mode."""
    budget = max_evaluations or np.inf
    affordable = NESTED_SHARE * budget / (EMULATED_PER_LIVE + EMULATED_PER_LIVE_AND_DIM * dim)
    wanted = np.clip(affordable, max(ENOUGH_LIVE, LIVE_PER_DIM * (dim + 2)), DEAR_LIVE)
    return max(int(min(wanted, budget / FIRST_DRAWS)), _fewest_live(dim))


def _is_dear(model: Model) -> bool:
    """Tell whether the operations of a JAX likelihood outweigh all of the sampler's own."""
    return DEAR_PRICE * (1 if devices.is_serial() else ACCELERATOR_SPEED) < model.program.price < np.inf


def may_vary(model: Model, given: Options) -> bool:
    """Tell whether the number of live points can follow the need. That saves time only where chains run in turn."""
    in_turn = devices.is_serial() or _is_dear(model) or (model.batch_size(given.batch_size) or np.inf) <= 2 * BLOCK
    return _is_ours(given.kernel) and model.layout.gradients != "none" and in_turn


def _fewest_live(dim: int) -> int:
    return min(2 * dim + 2 * MIN_SEEDS, ALWAYS_ENOUGH)


def cost_per_live(model: Model) -> int:
    """Estimate the evaluations of a usual nested run, for each of its live points."""
    if independence.suits(model.target()):
        return DRAWS_PER_LIVE + DRAWS_PER_LIVE_AND_DIM * model.dim
    return COST_PER_LIVE + COST_PER_LIVE_AND_DIM * model.dim


def _configure(model: Model, given: Options, num_live: int, max_evaluations: int | None, varies: bool) -> Config:
    """Check the sizes and the kernel, and choose how the chains of a round are grouped."""
    num_live, num_delete, kernel = whole_number("num_live", num_live, 1, MOST_LIVE), given.num_delete, given.kernel
    if num_live < _fewest_live(model.dim):
        raise ValueError(
            f"num_live is {num_live}, too few live points for {model.dim} dimensions. "
            f"Give at least {_fewest_live(model.dim)}, or leave it to the default."
        )
    if max_evaluations is not None and max_evaluations < FIRST_DRAWS * num_live:
        raise ValueError(
            f"max_evaluations is {max_evaluations}, which {num_live} live points would spend on their first draws. "
            f"A run needs about {cost_per_live(model)} for each."
        )
    num_delete = num_live // 2 if num_delete is None else whole_number("num_delete", num_delete, 1)
    if num_delete > num_live - MIN_SEEDS:
        raise ValueError(
            f"num_delete is {num_delete}, which leaves too few of the {num_live} live points to start chains "
            f"from. Give 1 to {num_live - MIN_SEEDS}; half of num_live is best."
        )
    kernel = ConstrainedHMC() if kernel is None else kernel
    if isinstance(kernel, type) or not (hasattr(kernel, "init") and hasattr(kernel, "move")):
        raise TypeError(f"kernel is {kernel!r:.40}. Give ConstrainedHMC(...), or an object with init and move.")
    # With a history of dead points to fit to, all seeds can move at once.
    groups = 1 if _is_ours(kernel) and model.dim >= history.FROM_DIM else 2 if model.dim < FOUR_GROUPS_FROM else 4
    block = BLOCK if varies and num_delete % (groups * BLOCK) == 0 and num_live == 2 * num_delete else None
    return Config(
        num_live, num_delete, kernel, model.batch_size(given.batch_size), given.mesh, min(groups, num_delete), block
    )


def _is_ours(kernel: Kernel | None) -> bool:
    return kernel is None or type(kernel) is ConstrainedHMC


def usual_rounds(dim: int) -> int:
    """Give the rounds that a store has room for, at the default `num_delete`."""
    return math.ceil((DEPTH + DEPTH_PER_DIM * dim) / math.log(2))


def _limits_and_room(
    config: Config,
    dim: int,
    tolerance: Any,
    min_depth: Any,
    max_iterations: int | None,
    growing: bool,
    max_evaluations: int | None,
    cheap: float,
) -> tuple[Limits, Room]:
    """Give the limits of a run, and the size of its store. A store that is not `growing` must hold the whole run."""
    tolerance = real_number("tolerance", tolerance)
    min_depth = real_number("min_depth", min_depth, zero_allowed=True, most=MOST_DEPTH)
    depth_per_round = -math.log1p(-config.num_delete / config.num_live)

    def rounds(depth: float) -> int:
        return math.ceil(depth / depth_per_round)

    asked = 0 if isinstance(min_depth, jax.core.Tracer) else float(min_depth)
    capacity = usual = rounds(max(DEPTH + DEPTH_PER_DIM * dim, SPARE * asked))
    if max_iterations is None:
        max_iterations = min(GROWTH * capacity, MOST_ROUNDS)
    else:
        max_iterations = min(whole_number("max_iterations", max_iterations, 1, np.inf), MOST_ROUNDS)
        capacity = capacity if growing else max_iterations
    # The posterior spans a few times sqrt(dim / 2) in log X. Where memory is no concern, keep a typical run whole.
    slots = rounds(KEPT_DEPTH + KEPT_WIDTHS * math.sqrt(dim)) * math.ceil(capacity / usual)
    if growing:
        slots = max(slots, min(rounds(KEPT_DEPTH + KEPT_WIDTHS * dim), FREE_NUMBERS // (config.num_delete * dim)))
    # The checks of rounding and symmetry come after the run, and take at most this.
    reserve = 2 * min(config.num_live, devices.width())
    evaluations = np.inf if max_evaluations is None else float(max_evaluations - reserve)
    counts: Any = np.asarray(max_iterations, np.int32), np.asarray(evaluations), np.asarray(cheap)
    limits = Limits(tolerance, min_depth, *counts)
    room = Room(capacity, min(slots, capacity))
    check_numbers(
        f"A run of {config.num_live:,} live points in {dim:,} dimensions, with room for {capacity:,} rounds,",
        config.num_live * dim + _numbers_in_store(*room, config.num_delete, dim),
        "Lower num_live or min_depth. Under a trace and in init, max_iterations sets the room, so lower that.",
    )
    return limits, room


def _numbers_in_store(capacity: int, slots: int, num_delete: int, dim: int) -> int:
    """Count the numbers in a store. A round keeps its report and its record, and a slot positions and families."""
    return capacity * (len(Record._fields) * num_delete + ROUND_COLUMNS) + slots * num_delete * (dim + 1)
