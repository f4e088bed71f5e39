"""Advance a batch of chains by a number of sweeps: a trajectory, then any jumps and hops."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.hmc.integrator import Stride
from chmc_ns.hmc.moves import Chain, Events, Space, hop, jump, trajectory

JITTER = math.log(3)  # the log step size is uniform over this range, which breaks resonances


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
    stride: Stride,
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

    def sweep(index: Array, batch: Batch) -> Batch:
        normal, uniform = _noise(key, index, size * dim, size * (4 + 3 * len(axes)))
        momentum = normal.reshape(size, -1)
        jitter, test, choice, jump_test, *for_hops = uniform.reshape(-1, size)

        move = partial(trajectory, space, num_steps=num_steps, keep_kick=keep_kick)
        factor = jnp.exp(JITTER * (jitter - 0.5))
        strides = Stride(factor * stride.step_size, factor * stride.margin)
        moved, events, where = target.map(move, batch.chains, momentum, strides, test)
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
        return batch._replace(halfway=halfway)

    return lax.fori_loop(0, num_sweeps, sweep, start_batch(chains))


def _noise(key: Array, index: Array, normals: int, uniforms: int) -> tuple[Array, Array]:
    """Flat, in float32 and from one draw, because random numbers can cost more than the likelihood."""

    def draw() -> tuple[Array, Array]:
        inner = float(np.nextafter(np.float32(-1), np.float32(0)))
        signed = jax.random.uniform(jax.random.fold_in(key, index), (normals + uniforms,), jnp.float32, inner, 1)
        return math.sqrt(2) * lax.erf_inv(signed[:normals]), signed[normals:]

    # The first branch is always taken. It keeps XLA from computing the numbers again for each use.
    normal, signed = lax.cond(
        index >= 0, draw, lambda: (jnp.zeros(normals, jnp.float32), jnp.zeros(uniforms, jnp.float32))
    )
    return normal.astype(float), (signed.astype(float) + 1) / 2
