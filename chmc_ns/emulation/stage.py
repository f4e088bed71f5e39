"""The parts of the second stage that an emulator takes over."""

from functools import partial

from chmc_ns.density.symmetry import Fold
from chmc_ns.emulation.importance import measure
from chmc_ns.emulation.posterior import Learner
from chmc_ns.emulation.search import search
from chmc_ns.nested.state import State
from chmc_ns.results.result import Result
from chmc_ns.second_stage.refinement import Emulation


def emulation_of(state: State, result: Result, fold: Fold | None) -> Emulation:
    learner = Learner(state, result, fold)
    return Emulation(partial(search, learner), partial(measure, learner))
