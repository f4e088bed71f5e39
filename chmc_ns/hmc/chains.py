"""Advance a batch of chains by a number of sweeps: a trajectory, then any jumps and hops."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.hmc.moves import Chain, Events, Space, hop, jump, trajectory
from chmc_ns.model.keys import fast_key

JITTER = math.log(4)  # the log step size is uniform over this range, which breaks resonances

Noise = tuple[Array, Array]


class Batch(NamedTuple):
    """Every field has a leading axis of chains."""

    chains: Chain
    halfway: Chain
    events: Events
    nan_position: Array  # (chains, dim) valid where events.nan > 0


def start_batch(chains: Chain) -> Batch:
    zero = jnp.zeros(len(chains.level), jnp.int32)
    return Batch(chains, chains, Events(*[zero] * len(Events._fields)), chains.position)


def evaluations_per_sweep(space: Space, num_steps: Array | int) -> Array:
    return num_steps + (space.metric.num_modes > 1) + int(space.target.discrete.sum())


def advance(
    key: Array,
    space: Space,
    chains: Chain,
    step_size: Array,
    num_steps: Array | int,
    num_sweeps: Array | int,
    keep_kick: bool,
) -> Batch:
    """Each move leaves the target invariant, whatever the space and the settings."""
    target = space.target
    size, dim = chains.position.shape
    axes = np.flatnonzero(target.discrete)

    def note(batch: Batch, chains: Chain, nan: Array, where: Array) -> Batch:
        return batch._replace(
            chains=chains,
            events=batch.events._replace(nan=batch.events.nan + nan),
            nan_position=jnp.where(nan[:, None] > 0, where, batch.nan_position),
        )

    def draw(index: Array | int) -> Noise:
        # Flat and in float32, because random numbers can cost more than the likelihood.
        normal_key, uniform_key = jax.random.split(jax.random.fold_in(fast_key(key), index))
        return (
            jax.random.normal(normal_key, (size * dim,), jnp.float32),
            jax.random.uniform(uniform_key, (size * (4 + 3 * len(axes)),), jnp.float32),
        )

    def sweep(index: Array, carry: tuple[Batch, Noise]) -> tuple[Batch, Noise]:
        # Noise is drawn one sweep ahead. Drawn here, XLA would compute it again for each use.
        batch, (normal, uniform) = carry
        momentum = normal.astype(float).reshape(size, dim)
        jitter, test, choice, jump_test, *for_hops = uniform.astype(float).reshape(-1, size)

        move = partial(trajectory, space, num_steps=num_steps, keep_kick=keep_kick)
        moved, events, where = target.map(
            move, batch.chains, momentum, step_size * jnp.exp(JITTER * (jitter - 0.5)), test
        )
        batch = note(batch, moved, events.nan, where)
        batch = batch._replace(events=jax.tree.map(jnp.add, batch.events, events._replace(nan=0)))

        def jumps(_: Array, batch: Batch) -> Batch:
            return note(batch, *target.map(partial(jump, space), batch.chains, choice, jump_test))

        def hops(i: Array, batch: Batch) -> Batch:
            axis = jnp.asarray(axes)[i]
            direction, reach, test = jnp.stack(for_hops).reshape(-1, 3, size)[i]
            # From the next cell up to the whole range, across modes too.
            centres = space.metric.centre[:, axis] - space.metric.centre[0, axis]
            used = jnp.arange(len(centres)) < space.metric.num_modes
            widest = 1 + jnp.max(2 * space.metric.scale[:, axis] + jnp.abs(centres), where=used, initial=0)
            distance = (4 * direction - 2) * widest**reach
            return note(batch, *target.map(lambda c, *r: hop(space, c, axis, *r), batch.chains, distance, test))

        # Unlike `lax.cond`, a loop of no passes stays free under vmap.
        batch = lax.fori_loop(0, (space.metric.num_modes > 1).astype(int), jumps, batch)
        if len(axes):
            batch = lax.fori_loop(0, len(axes), hops, batch)
        early = index < num_sweeps // 2
        halfway = jax.tree.map(partial(jnp.where, early), batch.chains, batch.halfway)
        return batch._replace(halfway=halfway), draw(index + 1)

    return lax.fori_loop(0, num_sweeps, sweep, (start_batch(chains), draw(0)))[0]
