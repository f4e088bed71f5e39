"""More posterior samples: chains that start from the run's samples and forget them."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from chmc_ns.hmc.kernel import ConstrainedHMC, KernelState
from chmc_ns.model.keys import fast_key
from chmc_ns.model.model import Model
from chmc_ns.model.target import Points
from chmc_ns.nested.weights import distinct, systematic
from chmc_ns.results.diagnostics import MAX_POSITION_MEMORY, Fault, flags
from chmc_ns.results.result import Result

CHAINS = 250  # at a time
MEMORY = 0.2  # assumed for each move: twice what the kernel aims for
SPARE = 0.05  # extra draws, which pay for what memory is left


def draw(key: Array, result: Result, model: Model, size: int, batch_size: int | None) -> Result:
    key, order_key = jax.random.split(fast_key(key))
    blocks = math.ceil(size * (1 + SPARE) / CHAINS)
    weights = jnp.exp(result.log_weights)
    # Seeds carry the run's mode weights, and every move leaves those as they are or makes them truer.
    seeds = jax.random.permutation(order_key, systematic(weights, blocks * CHAINS)).reshape(blocks, CHAINS)
    rows = systematic(weights, max(2000, 8 * model.dim))
    others, usable = Points(result.positions[rows], jnp.zeros(len(rows))), distinct(rows)
    target = replace(model.posterior(jnp.nan_to_num(result.log_evidence, posinf=0, neginf=0)), batch_size=batch_size)
    num_steps = 1 if model.layout.gradients == "none" else math.ceil(2 * model.dim**0.25)
    kernel = ConstrainedHMC(num_steps=num_steps)

    # m draws per seed, each with correlation r to it, are worth a share 1 / (1 + m r^2) of their number.
    per_seed = size / result.effective_sample_size
    moves = jnp.maximum(jnp.ceil(jnp.log(SPARE / per_seed) / (2 * math.log(MEMORY))), 1).astype(int)

    def block(state: KernelState, inputs: tuple[Array, Array]) -> tuple[KernelState, tuple[Array, ...]]:
        key, own = inputs

        def move(i: Array, carry: tuple[KernelState, Points, Array]) -> tuple[KernelState, Points, Array]:
            state, points, spent = carry
            state, moved = kernel.move(jax.random.fold_in(key, i), state, target, points, others, usable)
            # Each trajectory evaluates its end point once more, and each move its start.
            return state, moved.points, spent + moved.num_evaluations * (1 + 1 / num_steps) + CHAINS

        start = state, Points(result.positions[own], jnp.zeros(CHAINS)), jnp.zeros(())
        state, points, spent = lax.fori_loop(0, moves, move, start)
        level = target.map(model.log_likelihood, points.position)
        return state, (points.position, level, spent + CHAINS, state.memory.position)

    _, (positions, levels, spent, memory) = lax.scan(
        block, kernel.init(model.dim), (jax.random.split(key, blocks), seeds)
    )
    positions, total = positions.reshape(-1, model.dim), blocks * CHAINS
    faults = result.diagnostics.faults | flags({Fault.SHORT_CHAINS: memory.mean() > MAX_POSITION_MEMORY})
    return replace(
        result,
        samples=jax.vmap(model.parameters)(positions),
        log_weights=jnp.full(total, -math.log(total), float),
        log_likelihood=levels.ravel(),
        log_likelihood_birth=jnp.full(total, -jnp.inf, float),
        num_evaluations=result.num_evaluations + spent.sum().astype(result.num_evaluations.dtype),
        reliable=faults == 0,
        diagnostics=replace(result.diagnostics, faults=faults),
        rows=None,
        positions=positions,
    )
