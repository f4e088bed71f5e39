"""Estimate a normalising constant by importance sampling, annealed where the proposal is poor."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from chmc_ns.core.target import Target, with_gradient
from chmc_ns.geometry.circles import unroll
from chmc_ns.hmc.integrator import Stride
from chmc_ns.hmc.moves import Space, trajectory
from chmc_ns.second_stage.proposal import Proposal

BATCH = 1024
TAIL = 256  # largest weights, to which a Pareto tail is fitted
MIN_BATCHES = 48  # without annealing
ANNEALED_BATCHES = 4  # at least
LEAPFROG_STEPS = 8  # per temperature
BANDS = 8  # of temperatures, each with its own step size
MAX_TAIL_SHAPE, MIN_EFFECTIVE_DRAWS = 0.5, 400


class Sums(NamedTuple):
    """All that is kept of a stream of importance weights."""

    draws: Array  # ()
    log_total: Array  # () of w
    log_square: Array  # () of w^2
    largest: Array  # (TAIL + 1,) log w, in descending order

    @staticmethod
    def empty() -> "Sums":
        nothing = jnp.asarray(-jnp.inf, float)
        return Sums(jnp.zeros(()), nothing, nothing, jnp.full(TAIL + 1, nothing))

    def add(self, log_weights: Array) -> "Sums":
        return Sums(
            self.draws + len(log_weights),
            jnp.logaddexp(self.log_total, logsumexp(log_weights)),
            jnp.logaddexp(self.log_square, logsumexp(2 * log_weights)),
            lax.top_k(jnp.append(self.largest, log_weights), TAIL + 1)[0],
        )

    @property
    def log_mean(self) -> Array:
        return self.log_total - jnp.log(self.draws)

    @property
    def effective(self) -> Array:
        return jnp.nan_to_num(jnp.exp(2 * self.log_total - self.log_square))

    @property
    def error(self) -> Array:
        return jnp.sqrt(jnp.maximum(1 / self.effective - 1 / self.draws, 0))

    @property
    def tail_shape(self) -> Array:
        """Hill's estimate of k, where P(w > x) falls as x^(-1/k). It errs on the high side."""
        return jnp.mean(self.largest[:-1] - self.largest[-1])

    @property
    def trusted(self) -> Array:
        return (self.tail_shape < MAX_TAIL_SHAPE) & (self.effective >= MIN_EFFECTIVE_DRAWS)


class Estimate(NamedTuple):
    sums: Sums
    num_temperatures: Array  # ()
    num_evaluations: Array  # ()


class _Stage(NamedTuple):
    """Draws with one number of temperatures."""

    estimate: Estimate
    best: Estimate
    step_size: Array  # (BANDS,)
    batches: Array  # () over all stages
    more: Array  # ()


def normalising_constant(
    key: Array, target: Target, proposal: Proposal, target_error: Array, budget: Array, anneal: bool
) -> Estimate:
    """The integral of exp(target.log_density) within the walls, for at most `budget` evaluations.

    If plain importance sampling cannot reach the error within the budget, it is tried with ever more
    temperatures. Each stage starts its sums afresh, so no draw that chose the method also scores it.
    """

    def cost(temperatures: Array) -> Array:
        return BATCH * (1.0 + temperatures * (LEAPFROG_STEPS + 2))

    def batch(stage: _Stage) -> _Stage:
        sums, temperatures, spent = stage.estimate
        batch_key = jax.random.fold_in(key, stage.batches)
        log_weights, step_size = _weights(batch_key, target, proposal, temperatures, stage.step_size, anneal)
        sums, spent = sums.add(log_weights), spent + cost(temperatures)
        estimate, left = Estimate(sums, temperatures, spent), budget - spent

        judged = sums.draws >= BATCH * jnp.where(temperatures > 0, ANNEALED_BATCHES, MIN_BATCHES)
        done = judged & sums.trusted & (sums.error <= 0.9 * target_error)
        needed = ((sums.error / target_error) ** 2 - 1) * sums.draws / BATCH * cost(temperatures)
        # With well-behaved weights more draws are cheaper than more temperatures.
        hopeless = judged & ~(needed < left) & (sums.effective < sums.draws * jnp.where(temperatures > 0, 0.1, 0.003))
        hopeless |= ~sums.trusted & (
            sums.draws >= 8 * BATCH * jnp.where(temperatures > 0, ANNEALED_BATCHES, MIN_BATCHES)
        )
        hotter = jnp.maximum(4 * temperatures, BANDS)
        escalate = anneal & hopeless & (2 * ANNEALED_BATCHES * cost(hotter) < left)

        # The latest stage counts, unless it failed where an earlier one passed.
        keep = stage.best.sums.trusted & ~sums.trusted & (stage.best.num_temperatures < temperatures)
        fresh = Estimate(Sums.empty(), hotter, spent)
        return _Stage(
            jax.tree.map(partial(jnp.where, escalate), fresh, estimate),
            jax.tree.map(partial(jnp.where, keep), stage.best._replace(num_evaluations=spent), estimate),
            step_size,
            stage.batches + 1,
            escalate | ~done & (cost(temperatures) <= left),
        )

    zero = jnp.asarray(0, int)
    first = Estimate(Sums.empty(), zero, jnp.zeros(()))
    start = _Stage(first, first, jnp.geomspace(1, 0.2, BANDS) / len(proposal.seam) ** 0.25, zero, jnp.asarray(True))
    return lax.while_loop(lambda stage: stage.more, batch, start).best


def _weights(
    key: Array, target: Target, proposal: Proposal, temperatures: Array, step_size: Array, anneal: bool
) -> tuple[Array, Array]:
    """Shape (BATCH,): log weights (Neal 2001), and a better step size for the next batch."""
    draw_key, key = jax.random.split(key)
    log_proposal = with_gradient(proposal.log_density, proposal.log_density_and_gradient)

    def log_ratio(z: Array) -> Array:
        # The integral covers one turn of each angle.
        within = target.within_walls(z) & jnp.all(unroll(z, proposal.seam, target.periodic) == z)
        ratio = target.log_density(z) - log_proposal(z)
        return jnp.where(within & ~jnp.isnan(ratio), ratio, -jnp.inf)

    def beta(index: Array) -> Array:
        return (index / (temperatures + 1.0)) ** 3  # the density changes fastest near the proposal

    def temperature(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        positions, log_weights, accepted = carry

        def tempered(z: Array) -> Array:
            z = unroll(z, proposal.seam, target.periodic)
            return (1 - beta(index)) * log_proposal(z) + beta(index) * target.log_density(z)

        space = proposal.space(replace(target, log_density=tempered))
        band = (index - 1) * BANDS // temperatures
        positions, rate = _move(jax.random.fold_in(key, index), space, positions, step_size[band])
        gain = (beta(index + 1) - beta(index)) * target.map(log_ratio, positions)
        return positions, log_weights + gain, accepted.at[band].add(rate)

    positions = proposal.draw(draw_key, BATCH)
    log_weights = beta(jnp.asarray(1)) * target.map(log_ratio, positions)
    if not anneal:
        return log_weights, step_size
    _, log_weights, accepted = lax.fori_loop(
        1, temperatures + 1, temperature, (positions, log_weights, jnp.zeros(BANDS))
    )
    change = jnp.where(temperatures > 0, 2 * (BANDS * accepted / jnp.maximum(temperatures, 1) - 0.65), 0)
    return log_weights, step_size * jnp.exp(change)


def _move(key: Array, space: Space, positions: Array, step_size: Array) -> tuple[Array, Array]:
    normal_key, uniform_key = jax.random.split(key)
    jitter, test = jax.random.uniform(uniform_key, (2, BATCH))

    def one(position: Array, momentum: Array, step_size: Array, test: Array) -> tuple[Array, Array]:
        chain = space.chain(position, jnp.zeros(()))
        moved, events, _ = trajectory(
            space, chain, momentum, Stride(step_size), test, LEAPFROG_STEPS - 1, keep_kick=True
        )
        return moved.position, events.accepted

    momenta = jax.random.normal(normal_key, positions.shape)
    positions, accepted = space.target.map(one, positions, momenta, step_size * 4 ** (jitter - 0.5), test)
    return positions, accepted.mean(dtype=positions.dtype)
