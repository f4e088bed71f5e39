"""Constrained HMC as a self-tuning kernel: fit the geometry, move the chains, and learn from how they fared."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from numbers import Integral, Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core import xp
from chmc_ns.core.keys import fast_key, substream
from chmc_ns.core.target import Move, Points, Target, Tuning
from chmc_ns.geometry.bend import can_bend
from chmc_ns.hmc import adaptation, leaps
from chmc_ns.hmc.adaptation import Settings, is_costly
from chmc_ns.hmc.chains import Plan, within
from chmc_ns.hmc.integrator import Notes, Stride
from chmc_ns.hmc.moves import Chain
from chmc_ns.hmc.spaces import EVERYTHING, Features, Geometry, cheapest_sweeps, fit_geometry
from chmc_ns.hmc.tally import Memory, Tally, count, empty_tally, memory_of
from chmc_ns.hmc.watch import Watch

WITNESSES = 64  # other points that ranks are measured against. About half are inside.
MIN_CHAINS = 100  # seen before each adaptation
RETRY_MEMORY = 0.35  # chains that remember more than this, beyond noise, move again at once
FROZEN, FROZEN_CHAINS = 0.05, 8  # so do at least so many chains whose acceptance is below this
MAX_RETRIES = 8
LEAP_STREAM = MAX_RETRIES + 1  # of a move's key. Each attempt takes that of its own number.
UNMOVED = 0.1  # if leaps leave more of the chains than this where they were, beyond noise, trajectories follow at once
LEAP_PATIENCE = (
    3  # times the cost of a move by trajectories: without gradients, those get dearer the more they are used
)
COSTLY_LEAPS = 10  # draws for each chain: more than a ball needs in any dimension that has leaps
LONGEST_MOVE, LONGEST_MOVE_PER_DIM = 2000, 50  # evaluations. They are what makes a hopeless run end, flagged.


class KernelState(NamedTuple):
    settings: Settings
    tally: Tally
    memory: Memory  # at the last adaptation
    watch: Watch
    needs: Features  # those that any move so far could have used


class _Attempt(NamedTuple):
    state: KernelState
    chains: Chain
    notes: Notes  # of each chain, over all attempts
    num_evaluations: Array  # () of all chains, over all attempts
    tuning: Tuning
    number: Array  # ()
    again: Array  # ()


@dataclass(frozen=True)
class ConstrainedHMC:
    """Settings of the kernel. Each of the first three is tuned by the run unless it is given.

    Attributes:
        step_size: In standard deviations of the region. Each trajectory takes 0.6 to 1.7 times this.
        num_steps: Leapfrog steps per trajectory. Of four or more, the last only rescues an end outside.
        num_trajectories: Trajectories, each with a fresh momentum, per new point.
        keep_kick: Keep the prior's kick at a bounce, and exchange the speed. False gives Betancourt's
            rule, in which a mirror replaces the kick and the energy error is of first order.
    """

    step_size: float | None = None
    num_steps: int | None = None
    num_trajectories: int | None = None
    _: KW_ONLY
    keep_kick: bool = True

    def __post_init__(self) -> None:
        for name, kind in ("step_size", Real), ("num_steps", Integral), ("num_trajectories", Integral):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, kind) and 0 < float(value) < np.inf):
                wanted = "number" if kind is Real else "integer"
                raise ValueError(f"{name} is {value!r}. Give a positive {wanted}, or None to have it tuned.")

    def init(self, dim: int) -> KernelState:
        with xp.host():
            settings = self._bounded(adaptation.initial_settings(dim), dim)
        zero: Any = np.zeros(())
        none: Any = np.zeros((), int)
        no: Any = np.zeros((), bool)
        memory = Memory(zero, zero, zero)
        watch = Watch(none, none, none, none, no)
        return jax.device_put(KernelState(settings, empty_tally(dim), memory, watch, Features(no, no)))

    def move(
        self, key: Array, state: KernelState, target: Target, seeds: Points, others: Points, usable: Array
    ) -> tuple[KernelState, Move]:
        """Run one chain from each seed, with a geometry fitted to the usable others."""
        size, dim = seeds.position.shape
        all_tuned = (self.step_size, self.num_steps, self.num_trajectories) == (None, None, None)
        by_leaps = leaps.suit(target) and all_tuned
        if by_leaps:
            # A chain that stays leaves a copy of its seed. A fit to that would draw it away from just where it is rare.
            usable &= ~(others.position[:, None] == seeds.position).all(2).any(1)
        wanted = Features(modes=state.watch.wants_modes, bends=state.watch.wants_bends)
        geometry = fit_geometry(target, others.position, usable, self._features(), wanted)
        state = state._replace(watch=state.watch.after_fit(geometry.apart, geometry.bent, dim))

        # Seeds and witnesses become chains in one call, which compiles the prior once.
        rows = np.linspace(target.num_earlier, len(usable) - 1, WITNESSES).astype(int)
        both = jax.vmap(geometry.chain)(*jax.tree.map(lambda a, b: jnp.concatenate([a, b[rows]]), seeds, others))
        chains, witnesses = jax.tree.map(lambda x: x[:size], both), jax.tree.map(lambda x: x[size:], both)

        zero, notes = jnp.asarray(0, int), Notes.none(chains.position)
        first = _Attempt(state, chains, notes, zero, Tuning(*jnp.zeros(len(Tuning._fields))), zero, jnp.asarray(True))
        key = fast_key(key)
        if by_leaps:
            first = _leap(substream(key, LEAP_STREAM), geometry, first, others, usable)
        last = lax.while_loop(lambda a: a.again, lambda a: self._attempt(key, geometry, witnesses, a), first)

        # Bends come with modes, so that a run compiles at most one more program for them.
        bends = state.needs.bends | last.state.watch.wants_bends & can_bend(len(usable), target.smooth)
        needs = Features(modes=state.needs.modes | state.watch.sure_of_modes | bends, bends=bends)
        return last.state._replace(needs=needs), _report(geometry, seeds, chains, last)

    def plan(self, settings: Settings, dim: int) -> Plan:
        margin = adaptation.reach(dim) / 2  # in a ball, curvature costs a step half of its reach
        return Plan(
            Stride(settings.step_size, margin if self.keep_kick else np.inf),
            settings.num_steps if self.num_steps is None else int(self.num_steps),
            self.num_trajectories or jnp.round(settings.num_trajectories).astype(int),
            self.keep_kick,
        )

    def _features(self) -> Features:
        return EVERYTHING

    def _attempt(self, key: Array, geometry: Geometry, witnesses: Chain, attempt: _Attempt) -> _Attempt:
        """Move the chains once. After a sudden change of shape they may be stuck, and must move again.

        A retry is rare and depends on the batch as a whole, so it favours no place.
        """
        (size, dim), metric = attempt.chains.position.shape, geometry.metric
        lanes, allowance = geometry.target.lanes(size), geometry.target.allowance
        left = (allowance - attempt.num_evaluations) / lanes
        plan = within(self.plan(attempt.state.settings, dim), geometry.space(), left)
        batch = cheapest_sweeps(substream(key, attempt.number), geometry, attempt.chains, plan)
        fresh = count(
            metric, witnesses, witnesses.level > geometry.target.threshold, attempt.chains, batch, plan.num_sweeps
        )
        frozen = (fresh.rates.accepted < FROZEN * size) & (size >= FROZEN_CHAINS)
        state, stuck = self._learn(attempt.state, fresh, size, dim, plan, metric.num_modes > 1, frozen)

        if not self._features().modes:
            # Modes that it has no room for would teach it to crawl, in the round before it gets that room.
            outgrown = attempt.state.watch.sure_of_modes
            settings = xp.choose(outgrown, attempt.state.settings, state.settings)
            state, stuck = state._replace(settings=settings), stuck & ~outgrown

        tuning = Tuning(
            acceptance=fresh.rates.accepted / size,
            bounce_rate=fresh.rates.outside / size,
            step_size=plan.stride.step_size,
            num_steps=plan.num_steps,
            num_trajectories=plan.num_sweeps,
            num_modes=metric.num_modes,
            position_memory=jnp.where(frozen, 1, state.memory.position),
            resolution=metric.resolution,
        )
        spent = attempt.num_evaluations + lanes * batch.num_evaluations
        affordable = (attempt.number < MAX_RETRIES) & (2 * spent < jnp.minimum(lanes * _longest_move(dim), allowance))
        return _Attempt(
            state=state,
            chains=batch.chains,
            notes=attempt.notes.joined(batch.notes),
            num_evaluations=spent,
            tuning=Tuning(*(jnp.asarray(x, float) for x in tuning)),
            number=attempt.number + 1,
            again=stuck & affordable & (self.num_trajectories is None),
        )

    def _learn(
        self, state: KernelState, fresh: Tally, size: int, dim: int, plan: Plan, several_modes: Array, frozen: Array
    ) -> tuple[KernelState, Array]:
        """Adapt, once enough chains have been seen or as soon as they are stuck; and say whether they are."""
        enough_at_once = size >= MIN_CHAINS
        tally = fresh if enough_at_once else jax.tree.map(jnp.add, state.tally, fresh)
        memory = memory_of(tally, plan.num_sweeps)
        worst, noise = jnp.maximum(memory.rank, memory.position - 2 * adaptation.SLACK), 1 / jnp.sqrt(tally.chains)
        stuck = frozen | (worst > RETRY_MEMORY + 2 * noise)
        settings = self._bounded(adaptation.adapt(state.settings, tally, memory, dim, several_modes), dim)
        adapted = state._replace(
            settings=settings, memory=memory, watch=state.watch.after_adaptation(is_costly(settings, dim))
        )
        if enough_at_once:
            return adapted, stuck
        ready = stuck | (tally.chains >= MIN_CHAINS)
        return xp.choose(ready, adapted._replace(tally=empty_tally(dim)), state._replace(tally=tally)), stuck

    def _bounded(self, tuned: Settings, dim: int) -> Settings:
        """Put the user's settings in place of the tuned ones, and bound the length of a move."""
        step_size = xp.asarray(self.step_size or tuned.step_size, float)
        num_steps = xp.asarray(self.num_steps or tuned.num_steps, float)
        most = xp.maximum(_longest_move(dim) / num_steps, adaptation.SAFE_TRAJECTORIES)
        return Settings(step_size, num_steps, xp.minimum(tuned.num_trajectories, most))


@dataclass(frozen=True)
class LeanHMC(ConstrainedHMC):
    """The same kernel with only some features, which is far less to compile. Its state says when it needs more."""

    features: Features = EVERYTHING

    def _features(self) -> Features:
        return self.features


def _leap(key: Array, geometry: Geometry, start: _Attempt, others: Points, usable: Array) -> _Attempt:
    """Move the chains by leaps, and say whether they need trajectories too."""
    space, state, (size, dim) = geometry.space(), start.state, start.chains.position.shape
    proposal = leaps.fit_proposal(space, jax.vmap(geometry.chain)(*others), usable)
    patience = LEAP_PATIENCE * state.settings.num_steps * state.settings.num_trajectories
    lanes, walk_cost = space.target.lanes(size), leaps.walk_cost(space, size)
    can_walk = space.target.allowance >= walk_cost + lanes
    most = jnp.minimum(
        jnp.minimum(patience, _longest_move(dim)), (space.target.allowance - can_walk * walk_cost) / lanes
    )
    done = leaps.leaps(substream(key, 0), space, proposal, start.chains, jnp.floor(most))
    walks = can_walk & done.stayed.any()
    done = lax.cond(walks, partial(leaps.walk, substream(key, 1), space, proposal), lambda done: done, done)

    unmoved = done.stayed.mean(dtype=float)
    stuck = (done.num_kept < size) | (unmoved > UNMOVED + 1 / np.sqrt(size)) & (size >= FROZEN_CHAINS)
    # Trajectories report to the watch themselves.
    watch = xp.choose(stuck, state.watch, state.watch.after_adaptation(done.batches > COSTLY_LEAPS))
    tuning = Tuning(
        acceptance=1 - unmoved,
        num_steps=1,
        num_trajectories=done.batches,
        num_modes=space.metric.num_modes,
        position_memory=unmoved,
        resolution=space.metric.resolution,
    )
    return start._replace(
        state=state._replace(watch=watch),
        chains=done.chains,
        notes=done.notes,
        num_evaluations=done.batches * lanes + walks * walk_cost,
        tuning=Tuning(*(jnp.asarray(x, float) for x in tuning)),
        again=stuck,
    )


def _report(geometry: Geometry, seeds: Points, start: Chain, last: _Attempt) -> Move:
    """In the target's own coordinates."""
    notes, size = last.notes, len(seeds.level)
    noted = notes.nan_position[jnp.argmax(notes.num_nan)], notes.steep_position[jnp.argmax(notes.steepness)]
    positions = jax.vmap(geometry.warp.to_position)(jnp.vstack([last.chains.position, *noted]))[0]
    nan_position, steep_position = positions[size:]
    # A chain that never moved gives back its very seed, not what rounding makes of it on the way there and back.
    moved = jnp.any(last.chains.position != start.position, axis=1, keepdims=True)
    return Move(
        points=Points(jnp.where(moved, positions[:size], seeds.position), last.chains.level),
        num_evaluations=last.num_evaluations,
        num_nan=notes.num_nan.sum(dtype=int),
        nan_position=nan_position,
        tuning=last.tuning,
        surprise=jnp.nan_to_num(notes.steepness.max() / notes.steepness.mean()),
        surprise_position=steep_position,
    )


def _longest_move(dim: int) -> int:
    return LONGEST_MOVE + LONGEST_MOVE_PER_DIM * dim
