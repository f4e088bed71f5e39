"""The emulator of the second stage. It has an expert for each mode of the posterior."""

from dataclasses import replace

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.keys import generator
from chmc_ns.core.weights import effective_size, systematic
from chmc_ns.density.symmetry import Fold
from chmc_ns.emulation.emulator import MOST_EXPERTS, Emulator, emulated
from chmc_ns.emulation.training import Calls, brief_for, by_mode, fit_emulator
from chmc_ns.model.evaluator import Evaluator
from chmc_ns.nested.state import State
from chmc_ns.results.result import Result
from chmc_ns.second_stage.integral import Integral

TRAINING_STREAM = -(2**27) * 6  # of the run's key, after those of the second stage
# These were chosen by trial, on the problems of benchmarks/emulator.py.
STEPS = 1500  # of each training
FEWEST, FRAMING = 100, 2000  # posterior draws that show the modes: at least, and at most
OVERSHOOT = 1.0  # nats for each dimension, above the highest call, at which a value is taken for a false peak
SPARE_EXPERTS = 8  # for peaks that the search finds


class Learner:
    """All the calls that are known, and an emulator of them. With a fold, it knows one copy of each mode."""

    def __init__(self, state: State, result: Result, fold: Fold | None) -> None:
        self.state, self.periodic, self.fold = state, state.model.target().periodic, fold
        self.random, self.emulator = generator(state.key, TRAINING_STREAM), xp.fetch(state.kernel_state.of_posterior)
        self.calls = self.calls_at(result.positions, result.log_likelihood)
        self.dead = self.calls

        weights = np.exp(np.asarray(result.log_weights, float))
        rows = np.unique(systematic(weights, int(np.clip(effective_size(result.log_weights), FEWEST, FRAMING))))
        posterior = self.calls.rows(rows)
        modes = by_mode(posterior, self.periodic, MOST_EXPERTS - SPARE_EXPERTS)
        self.briefs = [brief_for(mode) for mode in modes]
        self.train()

    def folded(self, positions: Array) -> np.ndarray:
        return np.asarray(positions if self.fold is None else self.fold.inverse(positions)[0], float)

    def calls_at(self, positions: Array, levels: Array) -> Calls:
        return Calls(self.folded(positions), np.fmax(levels, -np.inf, dtype=float), np.zeros(len(levels), bool))

    def add(self, positions: Array, levels: Array) -> None:
        sound = np.isfinite(positions).all(1)
        more = self.calls_at(positions[sound], levels[sound])
        self.calls = Calls._make(map(np.concatenate, zip(self.calls, more, strict=True)))

    def train(self) -> None:
        self.emulator = fit_emulator(self.random, self.emulator, self.briefs, self.calls, self.periodic, STEPS)

    def on(self, emulator: Emulator) -> State:
        """The run, with this emulator for its likelihood."""
        config = replace(self.state.config, batch_size=None)
        return replace(self.state, model=emulated(self.state.model, emulator), config=config)

    def integral(self, true: Integral) -> Integral:
        """The same integral on the emulator."""
        evaluator = Evaluator(self.on(self.emulator).model)
        ceiling = self.calls.level.max() + OVERSHOOT * self.state.model.dim

        def log_density(positions: Array) -> tuple[Array, Array]:
            log_prior, level, within = evaluator.values(positions)
            log_posterior = np.asarray(level, float) - true.offset + log_prior
            return np.where(within & (level < ceiling), log_posterior, -np.inf), level  # type: ignore[return-value]

        return replace(true, log_density=log_density, evaluator=evaluator)
