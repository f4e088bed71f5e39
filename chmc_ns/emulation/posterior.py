"""Keep the emulator of the second stage, which has an expert for each mode of the posterior.

`host.dear_job` makes one `Learner` from a finished run. Importance sampling shows it the modes that the search added,
and then its own true calls.
"""

from dataclasses import replace

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.keys import generator
from chmc_ns.core.weights import effective_size, systematic
from chmc_ns.core.xp import Either
from chmc_ns.density.gaussian import Gaussian
from chmc_ns.density.symmetry import Fold
from chmc_ns.emulation.emulator import MOST_EXPERTS, Emulator, emulated
from chmc_ns.emulation.training import Calls, brief_for, by_mode, fit_emulator, in_one_turn, is_allowed
from chmc_ns.model.likelihood import Likelihood
from chmc_ns.nested.state import State
from chmc_ns.results.result import Result
from chmc_ns.second_stage.integral import Integral
from chmc_ns.second_stage.stage import TRAINING_STREAM

# These were chosen by trial, on the problems of benchmarks/emulator.py.
STEPS = 1500  # steps of Adam in each training
# The modes are found from as many posterior draws as the effective size, but at least FEWEST and at most FRAMING.
FEWEST, FRAMING = 100, 2000
OVERSHOOT = 1.0  # a value this many nats per dimension above the highest true call is taken for a false peak
SPARE_EXPERTS = 8  # experts that are kept free for peaks that the search finds
# Such a peak is learned from SURVEY_PER_DIM * (dim + 2) calls, at up to WIDEST times its width.
SURVEY_PER_DIM, WIDEST = 24, 6


class Learner:
    """The true calls that the second stage knows, and an emulator that is trained on them.

    It starts from the run's samples, and from the emulator of the round that passed the bulk of the posterior. With a
    fold, all points have their components in order, so it learns one copy of each mode.
    """

    def __init__(self, state: State, result: Result, fold: Fold | None) -> None:
        self.state, self.periodic, self.fold = state, state.model.target().periodic, fold
        self.random, self.emulator = generator(state.key, TRAINING_STREAM), xp.fetch(state.kernel_state.of_posterior)
        self.calls = self.calls_at(result.positions, result.log_likelihood)

        weights = np.exp(np.asarray(result.log_weights, float))
        rows = np.unique(systematic(weights, int(np.clip(effective_size(result.log_weights), FEWEST, FRAMING))))
        posterior = self.calls.rows(rows)
        modes = by_mode(posterior, self.periodic, MOST_EXPERTS - SPARE_EXPERTS)
        self.briefs = [brief_for(mode) for mode in modes]

    def folded(self, positions: Array) -> Either:
        return np.asarray(positions if self.fold is None else self.fold.inverse(positions)[0], float)

    def calls_at(self, positions: Array, levels: Array) -> Calls:
        """Make `Calls` of these points and their log L, folded, with -inf for NaN and none held out."""
        return Calls(self.folded(positions), np.fmax(levels, -np.inf, dtype=float), np.zeros(len(levels), bool))

    def add(self, positions: Array, levels: Array) -> None:
        """Keep these calls for the next training, but for any whose position is not finite."""
        sound = np.isfinite(positions).all(1)
        more = self.calls_at(positions[sound], levels[sound])
        self.calls = Calls._make(map(np.concatenate, zip(self.calls, more, strict=True)))

    def survey(self, integral: Integral, modes: list[Gaussian], budget: float) -> int:
        """Make true calls round each mode that the run missed, and give it an expert. Give the number of calls.

        The calls reach far, since a peak at a bound has a long tail.
        """
        dim = len(self.periodic)
        count = int(min(SURVEY_PER_DIM * (dim + 2), budget // (2 * len(modes) or 1)))
        for mode in modes if count else []:
            positions = mode.place(self.random.normal(size=(count, dim)) * xp.geomspace(1, WIDEST, count)[:, None])
            heights, levels = integral.at(positions)
            self.add(positions, levels)
            higher = np.argsort(-heights)[: count // 2]
            calls = self.calls_at(positions, levels).rows(higher[heights[higher] > -np.inf])
            if len(calls.level) > dim + 2 and len(self.briefs) < MOST_EXPERTS:
                calls = calls.rows(is_allowed(calls.level))
                self.briefs.append(brief_for(calls._replace(positions=in_one_turn(calls.positions, self.periodic))))
        return count * len(modes)

    def train(self) -> None:
        self.emulator = fit_emulator(self.random, self.emulator, self.briefs, self.calls, self.periodic, STEPS)

    def on(self, emulator: Emulator) -> Likelihood:
        """Give the run's model with this emulator for its likelihood."""
        return Likelihood(emulated(self.state.model, emulator))

    def integral(self, true: Integral) -> Integral:
        """Give the `true` integral with the emulator for its likelihood, and with false peaks ruled out."""
        likelihood = self.on(self.emulator)
        ceiling = self.calls.level.max() + OVERSHOOT * self.state.model.dim

        def log_density(positions: Array) -> tuple[Array, Array]:
            log_prior, level, within = likelihood.values(positions)
            log_posterior = np.asarray(level, float) - true.offset + log_prior
            return xp.where(within & (level < ceiling), log_posterior, -np.inf), level

        return replace(true, log_density=log_density, likelihood=likelihood)
