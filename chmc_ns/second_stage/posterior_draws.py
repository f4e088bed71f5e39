"""More posterior samples: chains that start from the run's samples and forget them."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core import xp
from chmc_ns.core.devices import is_traced
from chmc_ns.core.target import Points
from chmc_ns.hmc.kernel import ConstrainedHMC, KernelState
from chmc_ns.model.model import Model
from chmc_ns.priors.prior import PyTree
from chmc_ns.results.condensed import Condensed
from chmc_ns.results.diagnostics import MAX_POSITION_MEMORY, Fault
from chmc_ns.results.findings import Findings, extended
from chmc_ns.results.posterior_modes import in_added_modes

CHAINS = 250  # at a time
CLOUD, CLOUD_PER_DIM = 2000, 8  # samples that the geometry is fitted to
STEPS = 1.7  # times dim^(1/4), since the step that a Gaussian allows falls at that rate
MEMORY = 0.2  # assumed for each move: twice what the kernel aims for
SPARE = 0.05  # extra draws, which pay for what memory is left


class Fresh(NamedTuple):
    positions: Array  # (draws, dim)
    samples: PyTree  # leaves of shape (draws, ...)
    log_likelihood: Array  # (draws,)
    log_prior: Array  # (draws,)
    num_evaluations: Array  # ()
    memory: Array  # () correlation between the start and the end of one move


def draw(
    key: Array, posterior: Condensed, log_evidence: Array, model: Model, size: int, batch_size: int | None
) -> Fresh:
    key, order_key = jax.random.split(key)
    blocks = math.ceil(size * (1 + SPARE) / CHAINS)
    # Seeds carry the run's mode weights, and every move leaves those as they are or makes them truer.
    chosen = jax.random.permutation(order_key, np.linspace(0, len(posterior.rows) - 1, blocks * CHAINS).astype(int))
    seeds = posterior.positions[chosen].reshape(blocks, CHAINS, -1)
    cloud, usable = posterior.thinned(max(CLOUD, CLOUD_PER_DIM * model.dim))
    others = Points(cloud, jnp.zeros(len(cloud)))
    target = replace(model.posterior(jnp.nan_to_num(log_evidence, posinf=0, neginf=0)), batch_size=batch_size)
    num_steps = 1 if model.layout.gradients == "none" else math.ceil(STEPS * model.dim**0.25)
    kernel = ConstrainedHMC(num_steps=num_steps)

    # m draws per seed, each with correlation r to it, are worth a share 1 / (1 + m r^2) of their number.
    per_seed = size / posterior.effective_size
    moves = jnp.maximum(jnp.ceil(jnp.log(SPARE / per_seed) / (2 * math.log(MEMORY))), 1).astype(int)

    def block(state: KernelState, inputs: Any) -> tuple[KernelState, tuple[Array, Array, Array, Array]]:
        key, own = inputs

        def move(i: Array, carry: tuple[KernelState, Points, Array]) -> tuple[KernelState, Points, Array]:
            state, points, spent = carry
            state, moved = kernel.move(jax.random.fold_in(key, i), state, target, points, others, usable)
            # Each trajectory evaluates its end point once more, and each move its start.
            return state, moved.points, spent + moved.num_evaluations * (1 + 1 / num_steps) + CHAINS

        start = state, Points(own, jnp.zeros(CHAINS)), jnp.zeros(())
        state, points, spent = lax.fori_loop(0, moves, move, start)
        level = target.map(model.log_likelihood, points.position)
        return state, (points.position, level, spent + CHAINS, state.memory.position)

    inputs: Any = jax.random.split(key, blocks), seeds
    positions, levels, spent, memory = lax.scan(block, kernel.init(model.dim), inputs)[1]
    positions = positions.reshape(-1, model.dim)
    samples, log_prior = jax.vmap(lambda z: (model.parameters(z), model.log_prior(z)))(positions)
    return Fresh(positions, samples, levels.ravel(), log_prior, spent.sum(), memory.mean())


def with_draws(result: Findings, fresh: Fresh) -> Findings:
    total, added = len(fresh.positions), None
    if result.added is not None:
        # Chains jump between modes, so where one began does not tell where it is.
        with xp.host(not is_traced((result, fresh))):
            added = in_added_modes(*xp.fetch(lax.stop_gradient((result, fresh.positions))))
    return replace(
        extended(result, fresh.num_evaluations, {Fault.SHORT_CHAINS: fresh.memory > MAX_POSITION_MEMORY}),
        samples=fresh.samples,
        log_weights=jnp.full(total, -math.log(total), float),
        log_likelihood=fresh.log_likelihood,
        log_likelihood_birth=jnp.full(total, -jnp.inf, float),
        rows=None,
        positions=fresh.positions,
        positions_log_prior=fresh.log_prior,
        added=added,
    )
