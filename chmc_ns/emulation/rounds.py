"""Do a round of nested sampling in which chains bounce off the emulator, and true calls check where they end.

The chains sample a region E, in which the emulator exceeds a lowered threshold. One that ends outside the true region A
goes on from there. The first end inside is a step of the chain induced on A ∩ E (Kac 1947), which leaves the prior
there invariant whatever the emulator. Seeds outside E stay where they are.

`host.dear_job` calls `emulated_round`, and falls back on a plain round where the emulator does not pay.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.keys import generator, substream
from chmc_ns.core.target import Move, Points, Target
from chmc_ns.core.weights import evenly
from chmc_ns.core.xp import Either
from chmc_ns.emulation.emulator import MOST_EXPERTS, Emulated, Emulator, emulated
from chmc_ns.emulation.training import Calls, Slopes, brief_for, by_mode, fit_emulator, is_allowed, owners
from chmc_ns.hmc.kernel import ConstrainedHMC, KernelState
from chmc_ns.model.likelihood import Likelihood, real
from chmc_ns.model.model import Model
from chmc_ns.nested.replacement import run_chains
from chmc_ns.nested.state import State, add_counts
from chmc_ns.nested.step import Opening, close_round, open_round

# All were chosen by trial, on the problems of benchmarks/emulator.py.
# Chains on the emulator cost no calls, so they are several times the usual length.
FREE_CHAINS = ConstrainedHMC(num_trajectories=24)
STEPS = 500  # steps of Adam in each round's training
# The emulator learns from KEPT_PER_LIVE calls for each live point, and from at least FEWEST_KEPT.
KEPT_PER_LIVE, FEWEST_KEPT = 6, 1500
FRAMING_PER_LIVE = 2  # so many of the highest calls, for each live point, show the modes and their shapes
HELD_OUT = 0.12  # the share of the calls that are not trained on, and so show how far the emulator misses
# The lowered threshold may leave the share LEFT_OUT of the seeds outside E.
# The tries end when no more than the share STAYING of the chains have yet to end in the true region.
LEFT_OUT, STAYING = 0.03, 0.1
PLAIN_CALLS = 10  # the calls that a new point is taken to cost without the emulator, unless a plain round shows more
# From SLOPES_FROM dimensions values alone teach too little, so each round takes SLOPES_PER_DIM gradients for each.
SLOPES_FROM, SLOPES_PER_DIM = 21, 3
MOST_TRIES = 40  # runs of the chains in one round, at most


class Known(NamedTuple):
    """A table of fixed size of the true calls to learn from, with the latest last."""

    position: Either  # (rows, dim)
    level: Either  # (rows,) NaN in a row that is still empty
    held_out: Either  # (rows,)

    def extended(self, random: np.random.Generator, position: Either, level: Either) -> "Known":
        """Add these calls, and hold a few out. The highest calls keep half of the rows, and the latest the rest."""
        size, more = len(self.level), (position, level, random.uniform(size=len(level)) < HELD_OUT)
        every = Known._make(np.concatenate([old, new], dtype=old.dtype) for old, new in zip(self, more, strict=True))
        priority = np.arange(len(every.level))
        priority[np.argsort(-every.level)[: min(size // 2, np.sum(every.level > -np.inf))]] += len(priority)
        rows = np.sort(np.argsort(priority)[-size:])
        return Known._make(x[rows] for x in every)


class Learned(NamedTuple):
    """The state of the kernel `EmulatedHMC`, which passes from round to round."""

    plain: KernelState  # of chains on the true likelihood
    free: KernelState  # of those on the emulator
    emulator: Emulator
    of_posterior: Emulator  # the one of the round that passed the bulk of the posterior
    known: Known
    plain_calls: Array  # () what a new point costs in a plain round


@dataclass(frozen=True)
class EmulatedHMC:
    """The kernel of a run with an emulator.

    Its state holds the emulator, for `emulated_round`. Its own `move` is plain constrained HMC on the true likelihood,
    for rounds where the emulator does not pay.
    """

    num_live: int = field(repr=False)

    def init(self, dim: int) -> Learned:
        size = max(KEPT_PER_LIVE * self.num_live, FEWEST_KEPT)
        known = Known(np.zeros((size, dim)), np.full(size, np.nan), np.zeros(size, bool))
        rest = Emulator.empty(dim), Emulator.empty(dim), known, np.asarray(PLAIN_CALLS, float)
        return Learned(ConstrainedHMC().init(dim), FREE_CHAINS.init(dim), *jax.device_put(rest))

    def move(
        self, key: Array, state: Learned, target: Target, seeds: Points, others: Points, usable: Array
    ) -> tuple[Learned, Move]:
        plain, move = ConstrainedHMC().move(key, state.plain, target, seeds, others, usable)
        return state._replace(plain=plain), move


class _Tried(NamedTuple):
    move: Move  # with points in the true region, and the true calls
    learned: Learned
    paid: bool  # whether enough chains came back to that region


def emulated_round(state: State, likelihood: Likelihood, most_calls: float = np.inf) -> tuple[State, bool]:
    """Train the emulator, try a round on it, and give the state and whether the emulator paid.

    It pays if a new point costs less than in a plain round, and less than `most_calls`. If it does not, the state has
    the same live points as before, but it keeps and counts the calls that were made.
    """
    model, learned = state.model, xp.fetch(state.kernel_state)
    opening = model.compiled(open_round)(state.arrays())
    random, live = generator(opening.key), xp.fetch(Points(state.live.position, state.live.log_likelihood))
    known = learned.known if state.iteration else learned.known.extended(random, *live)
    state, slopes = _with_slopes(state, likelihood)
    emulator = _learn(random, learned.emulator, known, live.level[np.asarray(opening.seeds.rows)].min(), state, slopes)
    learned = learned._replace(emulator=emulator, known=known)
    if state.log_remaining > state.log_evidence:
        learned = learned._replace(of_posterior=emulator)

    move, learned, paid = _tried(random, state, opening, learned, likelihood, min(learned.plain_calls, most_calls))
    if paid:
        return replace(model.compiled(close_round)(state, opening, learned, move), model=model), True
    totals = xp.fetch(state.totals)
    totals = totals._replace(
        num_evaluations=add_counts(totals.num_evaluations, xp.asarray(move.num_evaluations)),
        num_nan=np.asarray(totals.num_nan + move.num_nan),
        nan_position=move.nan_position,
    )
    return replace(state, kernel_state=learned, totals=totals), False


def _tried(
    random: np.random.Generator, state: State, opening: Opening, learned: Learned, likelihood: Likelihood, limit: float
) -> _Tried:
    """Run the chains again and again, with a true call for each that has yet to end in the true region.

    Give up once the calls made, or those still expected, exceed `limit` for each seed.
    """
    threshold, seeds, known = float(opening.removal.threshold), np.asarray(opening.seeds.rows), learned.known
    free, live = emulated(state.model, learned.emulator), xp.fetch(state.live)
    guesses = Likelihood(free).values(xp.vstack([live.position, known.position])).log_likelihood
    guessed, of_known = np.split(guesses, [len(live.position)])
    lowered = _lowered(threshold, live.log_likelihood[seeds], guessed[seeds], known, of_known)
    chains = replace(
        state.arrays(),
        live=live._replace(log_likelihood=guessed),
        kernel_state=learned.free,
        limits=state.limits._replace(max_evaluations=xp.asarray(np.inf, real())),
        store=None,  # type: ignore[arg-type]
        config=replace(state.config, kernel=FREE_CHAINS, batch_size=None),
    )

    position, level = live.position[seeds], live.log_likelihood[seeds]
    reached, pending = Points(live.position[seeds], guessed[seeds]), guessed[seeds] > lowered
    spent, left, limit, nans = 0, float(state.evaluations_left), limit * len(seeds), []
    for number in range(MOST_TRIES):
        inputs = chains, free, opening, np.int32(number), lowered, reached
        tuned, move = xp.fetch(state.model.compiled(_chains)(*inputs))
        if not number:
            learned, first = learned._replace(free=tuned), move
        rows, reached = np.flatnonzero(pending)[: int(min(left - spent, len(seeds)))], move.points
        ends = xp.asarray(reached.position)[rows]
        levels = np.asarray(likelihood.values(ends).log_likelihood)
        nans += list(ends[np.isnan(levels)])
        known, spent = known.extended(random, ends, np.fmax(levels, -np.inf)), spent + len(rows)
        inside = levels > threshold
        position[rows[inside]], level[rows[inside]], pending[rows[inside]] = ends[inside], levels[inside], False
        waiting = pending.sum() - STAYING * len(seeds)
        # Predict the calls to come from the rate so far. One extra success keeps that rate above zero.
        to_come = waiting * spent / (len(seeds) - pending.sum() + 1)
        if waiting <= 0 or to_come > limit or spent > limit or spent >= left:
            break

    nan_position = nans[-1] if nans else np.asarray(state.totals.nan_position)
    move = first._replace(
        points=Points(position, level), num_evaluations=spent, num_nan=len(nans), nan_position=nan_position
    )
    return _Tried(move, learned._replace(known=known), waiting <= 0 or spent >= left)


def after_plain_round(state: State) -> State:
    """Keep the new points of a plain round to learn from, and note what each of them cost."""
    learned, born = xp.fetch(state.kernel_state), np.asarray(state.live.birth == state.threshold)
    points = np.asarray(state.live.position)[born], np.asarray(state.live.log_likelihood)[born]
    known = learned.known.extended(generator(state.key, int(state.iteration)), *points)
    calls = np.asarray(max(int(state.totals.last_round) / state.config.num_delete, PLAIN_CALLS), real())
    return replace(state, kernel_state=learned._replace(known=known, plain_calls=calls))


def _with_slopes(state: State, likelihood: Likelihood) -> tuple[State, Slopes | None]:
    """Take the gradient at some of the live points if that pays, and count those calls in the state."""
    model, live = state.model, xp.fetch(state.live)
    count = min(SLOPES_PER_DIM * model.dim, len(live.position))
    if model.dim < SLOPES_FROM or model.layout.gradients == "none" or state.evaluations_left < 2 * count:
        return state, None
    positions = xp.asarray(live.position[evenly(count, len(live.position))], float)
    gradients = likelihood.in_calls(_gradients, positions, count)
    totals, sound = xp.fetch(state.totals), np.isfinite(gradients).all(1)
    totals = totals._replace(num_evaluations=add_counts(totals.num_evaluations, count))
    return replace(state, totals=totals), Slopes(positions[sound], gradients[sound])


def _gradients(model: Model, positions: Array) -> Array:
    return jax.lax.map(lambda z: model.log_likelihood_and_gradient(z)[1], positions)


def _learn(
    random: np.random.Generator, old: Emulator, known: Known, base: float, state: State, slopes: Slopes | None
) -> Emulator:
    """Fit an expert to each mode of the highest known calls, to be most accurate near log L = `base`."""
    filled, periodic = ~np.isnan(known.level), state.model.target().periodic
    calls = Calls(
        np.asarray(known.position[filled], float), np.asarray(known.level[filled], float), known.held_out[filled]
    )
    highest = np.argsort(-calls.level)[: min(FRAMING_PER_LIVE * state.config.num_live, is_allowed(calls.level).sum())]
    modes = by_mode(calls.rows(highest), periodic, MOST_EXPERTS)
    briefs = [brief_for(mode, base) for mode in modes]
    if slopes is not None:
        owner = owners([brief.frame for brief in briefs], slopes.positions, periodic)
        briefs = [own._replace(slopes=Slopes._make(x[owner == i] for x in slopes)) for i, own in enumerate(briefs)]
    return fit_emulator(random, old, briefs, calls, periodic, STEPS)


def _lowered(threshold: float, levels: Either, guessed: Either, known: Known, of_known: Either) -> Any:
    """Give a threshold for the emulator that is low enough for nearly all seeds, and nearly all new points.

    `levels` and `guessed` are the true and the emulated log L of the seeds, and `of_known` is the emulated log L of the
    known calls. The errors at the held-out calls show how far the emulator will miss a new point.
    """
    lowest, height = levels.min(), np.median(levels) - levels.min()
    edge = max(threshold, lowest - LEFT_OUT * height)  # the threshold may be -inf, or a plateau far below
    misses = np.append((known.level - of_known)[known.held_out & (known.level >= edge - height)], 0)
    limits = (np.quantile(x, LEFT_OUT, method="lower") for x in (guessed, levels[:, None] - misses))
    return np.nextafter(np.asarray(min(edge - np.median(np.abs(misses)), *limits), real()), -np.inf)


def _chains(
    state: State, model: Emulated, opening: Opening, number: Array, threshold: Array, reached: Points
) -> tuple[KernelState, Move]:
    """Run the chains on the emulator for try `number`, from the points that they have `reached`."""
    return run_chains(
        substream(opening.key, number), replace(state, model=model), threshold, opening.seeds.rows, reached
    )
