"""Constrained HMC as a self-tuning kernel."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from numbers import Integral, Real
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core.keys import fast_key
from chmc_ns.core.target import Move, Points, Target, Tuning
from chmc_ns.hmc import adaptation
from chmc_ns.hmc.adaptation import Memory, Settings, Tally
from chmc_ns.hmc.chains import advance, evaluations_per_sweep
from chmc_ns.hmc.integrator import Stride, regular_steps
from chmc_ns.hmc.moves import Chain, Space

REFERENCE_POINTS = 32  # that ranks are measured against
SEARCH_EVERY = 8  # adaptations between searches for modes, while nothing hints at any
CHEAP_SEARCH = 16  # up to this dimension, search in every round
HINT = SEARCH_EVERY - 2  # a stranded chain turns the count back to here, which earns three searches
RETRY_MEMORY = 0.35  # chains that remember more than this, beyond noise, move again at once
MAX_ATTEMPTS = 8


class KernelState(NamedTuple):
    settings: Settings
    tally: Tally
    memory: Memory  # at the last adaptation
    quiet: Array  # () adaptations since several modes, or a sign of them, were last seen


class _Attempt(NamedTuple):
    state: KernelState
    chains: Chain
    move: Move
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
        zero = jnp.zeros(())
        return KernelState(
            self._fix(adaptation.initial_settings(dim), dim),
            Tally(zero, jnp.zeros(5), zero, jnp.zeros((4, dim + 2))),
            Memory(zero, zero, zero, zero),
            jnp.asarray(SEARCH_EVERY, int),
        )

    def move(
        self, key: Array, state: KernelState, target: Target, seeds: Points, others: Points, usable: Array
    ) -> tuple[KernelState, Move]:
        """Run one chain from each seed, with a geometry fitted to the usable others."""
        size, dim = seeds.position.shape
        # A rare mode can escape one search, and would die out if the next were long in coming.
        due = state.quiet % (2 if dim <= CHEAP_SEARCH else SEARCH_EVERY) == 1
        search = (state.quiet < SEARCH_EVERY) | due | (state.memory.lasting > 0.25)
        space = Space.fit(target, others.position, usable, search)
        state = state._replace(quiet=jnp.where(space.metric.num_modes > 1, 0, state.quiet))

        # Seeds and reference points become chains in one call, which compiles the prior once.
        inside = jnp.cumsum(usable & (others.level > target.threshold))
        quantiles = (np.arange(REFERENCE_POINTS) + 0.5) / REFERENCE_POINTS
        picks = jnp.searchsorted(inside[:-1], quantiles * inside[-1], "right", method="compare_all")
        both = jax.vmap(space.chain)(*jax.tree.map(lambda a, b: jnp.concatenate([a, b[picks]]), seeds, others))
        chains, reference = jax.tree.map(lambda x: x[:size], both), jax.tree.map(lambda x: x[size:], both)

        zero = jnp.asarray(0, int)
        nothing = Move(seeds, zero, zero, jnp.full(dim, jnp.nan), Tuning(*jnp.zeros(len(Tuning._fields))))
        last = lax.while_loop(
            lambda attempt: attempt.again,
            partial(self._attempt, fast_key(key), space, reference),
            _Attempt(state, chains, nothing, zero, jnp.asarray(True)),
        )
        return last.state, last.move

    def stride(self, settings: Settings, dim: int) -> Stride:
        """In a ball, curvature costs a step half of its reach."""
        return Stride(settings.step_size, adaptation.reach(dim) / 2 if self.keep_kick else np.inf)

    def lengths(self, settings: Settings) -> tuple[Array | int, Array | int]:
        """Steps per trajectory, and trajectories per move."""
        return (
            self.num_steps or jnp.round(settings.num_steps).astype(int),
            self.num_trajectories or jnp.round(settings.num_trajectories).astype(int),
        )

    def _attempt(self, key: Array, space: Space, reference: Chain, attempt: _Attempt) -> _Attempt:
        """Move the chains once. After a sudden change of shape they may be stuck, and must move again.

        A retry is rare and depends on the batch as a whole, so it favours no place.
        """
        settings, start, before = attempt.state.settings, attempt.chains, attempt.move
        (size, dim), (num_steps, num_sweeps) = start.position.shape, self.lengths(settings)
        key = jax.random.fold_in(key, attempt.number)
        batch = advance(key, space, start, self.stride(settings, dim), num_steps, num_sweeps, self.keep_kick)

        stages = jax.tree.map(lambda *x: jnp.stack(x), start, batch.halfway, batch.chains)
        first, halfway, end = jax.vmap(partial(adaptation.features, space.metric, reference))(stages)
        fresh = adaptation.tally(first, halfway, end, batch, regular_steps(space.target, num_steps), num_sweeps)
        bounce_rate, *_, acceptance = fresh.rates / size
        frozen = (acceptance < 0.05) & (size >= 8)
        metric, nan, stranded = space.metric, batch.events.nan, adaptation.stranded(first, end)
        state, stuck = self._learn(attempt.state, fresh, num_sweeps, metric.num_modes, frozen, stranded)

        memory = jnp.where(frozen, 1, state.memory.position)
        tuning = acceptance, bounce_rate, settings.step_size, num_steps, num_sweeps, metric.num_modes, memory
        spent = before.num_evaluations + space.target.lanes(size) * num_sweeps * evaluations_per_sweep(space, num_steps)
        move = Move(
            Points(batch.chains.position, batch.chains.level),
            spent,
            before.num_nan + nan.sum(),
            jnp.where(nan.any(), batch.nan_position[jnp.argmax(nan)], before.nan_position),
            Tuning(*(jnp.asarray(x, float) for x in (*tuning, metric.resolution[0]))),
        )
        affordable = (attempt.number < MAX_ATTEMPTS) & (spent / size < adaptation.max_evaluations(dim) / 2)
        again = stuck & affordable & (self.num_trajectories is None)
        return _Attempt(state, batch.chains, move, attempt.number + 1, again)

    def _learn(
        self,
        state: KernelState,
        fresh: Tally,
        num_sweeps: Array | int,
        num_modes: Array,
        frozen: Array,
        stranded: Array,
    ) -> tuple[KernelState, Array]:
        """Adapt, once enough chains have been seen or as soon as they are stuck; and say whether they are."""
        tally = jax.tree.map(jnp.add, state.tally, fresh)
        memory = adaptation.memory(tally, num_sweeps)
        worst = jnp.maximum(memory.rank, memory.position - 2 * adaptation.SLACK)
        stuck = frozen | (worst > RETRY_MEMORY + 2 / jnp.sqrt(tally.chains))
        adapted = KernelState(
            self._fix(adaptation.adapt(state.settings, tally, memory, num_modes), tally.moments.shape[1] - 2),
            jax.tree.map(jnp.zeros_like, tally),
            memory,
            jnp.where(stranded & (state.quiet >= HINT), HINT, state.quiet + 1),
        )
        ready = stuck | (tally.chains >= adaptation.MIN_CHAINS)
        return jax.tree.map(partial(jnp.where, ready), adapted, state._replace(tally=tally)), stuck

    def _fix(self, tuned: Settings, dim: int) -> Settings:
        """Put the user's settings in place of the tuned ones, and bound the length of a move."""
        step_size = jnp.asarray(self.step_size or tuned.step_size, float)
        num_steps = jnp.asarray(self.num_steps or tuned.num_steps, float)
        longest = jnp.maximum(adaptation.max_evaluations(dim) / num_steps, adaptation.SAFE_TRAJECTORIES)
        return Settings(step_size, num_steps, jnp.minimum(tuned.num_trajectories, longest))
