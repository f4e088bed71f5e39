"""One round: the worst points die, and chains from the survivors replace them."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from chmc_ns.core.keys import fast_key
from chmc_ns.core.target import Move
from chmc_ns.core.weights import systematic
from chmc_ns.nested.quadrature import Record, log_shells, shrinkage
from chmc_ns.nested.replacement import run_chains
from chmc_ns.nested.state import RANK_BINS, SEARCH_SPARSE, Live, State, Totals, add_counts, share_out
from chmc_ns.nested.store import Block, Round


def step(state: State) -> State:
    """Do one round. A state that has stopped comes back unchanged."""
    live, n, k = state.live, state.config.num_live, state.config.num_delete
    key, kernel_key, noise_key = jax.random.split(state.key, 3)
    noise = jax.random.uniform(fast_key(noise_key), (n + 1,), jnp.float32)
    threshold, searching = _next_threshold(state)
    survives = live.log_likelihood > threshold

    # The k worst leave. While a plateau is searched, those on it hand their draws to the rest of it.
    dead = Record(live.log_likelihood[:k], live.birth[:k], state.live_counts()[:k], live.draws[:k] * ~survives[:k])
    heirs = (live.log_likelihood == live.log_likelihood[k - 1])[k:]
    counts = live.draws[k:] + share_out(jnp.sum(live.draws[:k] - dead.draws), heirs)
    drop = shrinkage(dead)[0]
    log_weight = logsumexp(log_shells(drop, state.log_volume) + dead.log_likelihood, where=dead.draws > 0)

    # Seeds are evenly spaced in rank, so at the default each survivor seeds one chain.
    offset = noise[-1].astype(float)
    quantile = (np.arange(k) + offset) / k
    seeds = systematic(live.draws * survives, k, offset)
    kernel_state, move = state.config.replicate(run_chains(kernel_key, state, threshold, seeds))

    position, level = move.points
    born = Live(position, level, jnp.full(k, threshold), jnp.ones(k), live.family[seeds], seeds.astype(jnp.int32))
    pool = jax.tree.map(lambda new, old: jnp.concatenate([new, old[k:]]), born, live)
    pool = pool._replace(draws=pool.draws.at[k:].set(counts))
    order = lax.sort((pool.log_likelihood, noise[:-1], jnp.arange(n)), num_keys=2)[2]  # ties in random order
    row = jnp.full(n + 1, n, jnp.int32).at[order].set(jnp.where(order < k, n, np.arange(n, dtype=np.int32)))
    pool = pool._replace(parent=row[pool.parent])
    rank = _insertion_ranks(order, jnp.append(jnp.zeros(k, bool), survives[k:]), noise[:k][::-1])

    log_volume = state.log_volume - drop.sum()
    rank_memory = 12 * jnp.mean((quantile - 0.5) * (rank - 0.5)) * ~searching
    report = Round(log_volume, survives.sum(), rank_memory, searching, move.tuning)
    changes: dict[str, Any] = dict(
        key=key,
        iteration=state.iteration + 1,
        log_evidence=jnp.logaddexp(state.log_evidence, log_weight),
        log_volume=log_volume,
        threshold=threshold,
        newborn=k + jnp.where(threshold == state.threshold, state.newborn, 0),
        live=jax.tree.map(lambda x: x[order], pool),
        kernel_state=kernel_state,
        totals=_totals(state, move, rank, report),
    )
    # The store masks its own writes, so that it is never copied.
    active = state.running
    changes = jax.tree.map(partial(jnp.where, active), changes, {name: getattr(state, name) for name in changes})
    block = Block(live.position[:k], live.family[:k], state.iteration, log_weight)
    store = state.store.add(state.iteration, dead, report, block, active)
    return state.config.replicate(replace(state, store=store, **changes))


def _next_threshold(state: State) -> tuple[Array, Array]:
    """The k-th worst likelihood. If that is a plateau with few points above it, stay below it and draw more."""
    config, levels = state.config, state.live.log_likelihood
    cut = levels[config.num_delete - 1]
    searching = (
        (cut == levels[-config.enough_survivors])
        & (cut > state.threshold)
        & (state.draws_from_cut < SEARCH_SPARSE * config.num_live)
    )
    below = jnp.max(levels, where=levels < cut, initial=state.threshold)
    return jnp.where(searching, below, cut), searching


def _insertion_ranks(order: Array, survivor: Array, uniform: Array) -> Array:
    """Where each new point fell among the survivors: uniform on (0, 1) if the chains did their job."""
    below = jnp.zeros_like(order).at[order].set(jnp.cumsum(survivor[order]))[: len(uniform)]
    return (below + uniform.astype(float)) / (survivor.sum() + 1)


def _totals(state: State, move: Move, rank: Array, report: Round) -> Totals:
    totals, k = state.totals, len(rank)
    # Rounds that only confirm the depth have no bearing on log Z, so their ranks are not tested.
    tested = ~report.searching & (state.log_remaining - state.log_evidence > np.log(0.01))
    return totals._replace(
        num_evaluations=add_counts(totals.num_evaluations, move.num_evaluations),
        num_nan=add_counts(totals.num_nan, move.num_nan),
        nan_position=jnp.where(move.num_nan > 0, move.nan_position, totals.nan_position),
        insertion_ranks=totals.insertion_ranks.at[(rank * RANK_BINS).astype(int)].add(tested),
        insertion_spread=totals.insertion_spread + tested * k * (k - 1.0) / (report.num_survivors + 2),
    )
