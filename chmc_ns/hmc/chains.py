"""Move a batch of chains by a number of sweeps. A sweep is a trajectory, then any jump and hops."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from chmc_ns.core import xp
from chmc_ns.core.devices import lay_out
from chmc_ns.core.keys import substream
from chmc_ns.hmc.integrator import BLOCK, Notes, Stride, regular_steps
from chmc_ns.hmc.moves import Chain, Events, Space, hop, jump, trajectory

JITTER = math.log(3)  # the log step size is uniform over this range, which breaks resonances
HOP_RANGE = 2  # standard deviations, and cells, that the longest and the shortest kind of hop can cover


class Plan(NamedTuple):
    stride: Stride
    num_steps: Array | int  # () per trajectory: exactly if it is a Python integer, and else on average
    num_sweeps: Array | int  # ()
    keep_kick: bool


class Batch(NamedTuple):
    """All but the last two fields have a leading axis of chains."""

    chains: Chain
    halfway: Chain
    events: Events
    notes: Notes
    num_steps: Array  # () of each chain, spares apart
    num_evaluations: Array  # () of each chain


class _Noise(NamedTuple):
    """For one sweep. Each has a last axis of chains, but for the momenta. All but those are uniform on (0, 1)."""

    momentum: Array  # (chains, dim)
    jitter: Array
    trajectory_test: Array
    jump_choice: Array
    jump_test: Array
    hop_direction: Array  # (discrete coordinates, chains), as are the next two
    hop_range: Array
    hop_test: Array


def sweeps(key: Array, space: Space, chains: Chain, plan: Plan) -> Batch:
    """Each move leaves the target invariant, whatever the space and the plan."""
    target, (size, dim) = space.target, chains.position.shape
    num_discrete = int(target.discrete.sum())

    def sweep(index: Array, batch: Batch) -> Batch:
        noise = _draw_noise(key, index, size, dim, num_discrete, target.mesh)
        batch = _trajectories(space, batch, noise, plan, _steps_in_sweep(plan.num_steps, index))
        if space.metric.room > 1:
            batch = xp.when(space.metric.num_modes > 1, partial(_jumps, space, batch, noise), batch)
        if num_discrete:
            batch = lax.fori_loop(0, num_discrete, partial(_hops, space, noise), batch)
        return batch._replace(halfway=xp.choose(index < plan.num_sweeps // 2, batch.chains, batch.halfway))

    none, zero = jnp.zeros(size, jnp.int32), jnp.asarray(0, int)
    events = Events(*[none] * len(Events._fields))
    return lax.fori_loop(
        0, plan.num_sweeps, sweep, Batch(chains, chains, events, Notes.none(chains.position), zero, zero)
    )


def within(plan: Plan, space: Space, allowance: Array) -> Plan:
    """With no more sweeps than each chain can surely make for so many evaluations."""
    steps = plan.num_steps if isinstance(plan.num_steps, int) else BLOCK * jnp.ceil(plan.num_steps / BLOCK)
    each = steps + (space.metric.num_modes > 1) + int(space.target.discrete.sum())
    return plan._replace(num_sweeps=jnp.clip(jnp.floor(allowance / each), 0, plan.num_sweeps).astype(int))


def _steps_in_sweep(num_steps: Array | int, index: Array) -> Array | int:
    """Whole blocks, sometimes one more and sometimes one fewer, so that the average comes out right."""
    if isinstance(num_steps, int):
        return num_steps
    blocks = jnp.maximum(num_steps / BLOCK, 1)
    return BLOCK * (jnp.floor((index + 1) * blocks + 0.5) - jnp.floor(index * blocks + 0.5)).astype(int)


def _trajectories(space: Space, batch: Batch, noise: _Noise, plan: Plan, num_steps: Array | int) -> Batch:
    factor = jnp.exp(JITTER * (noise.jitter - 0.5))
    strides = Stride(factor * plan.stride.step_size, factor * plan.stride.margin)
    move = partial(trajectory, space, num_steps=num_steps, keep_kick=plan.keep_kick)
    chains, events, notes = space.target.map(move, batch.chains, noise.momentum, strides, noise.trajectory_test)
    return _after(batch, chains, notes, num_steps)._replace(
        events=jax.tree.map(jnp.add, batch.events, events),
        num_steps=batch.num_steps + regular_steps(space.target, num_steps),
    )


def _jumps(space: Space, batch: Batch, noise: _Noise) -> Batch:
    chains, notes = space.target.map(partial(jump, space), batch.chains, noise.jump_choice, noise.jump_test)
    return _after(batch, chains, notes, 1)


def _hops(space: Space, noise: _Noise, number: Array, batch: Batch) -> Batch:
    """Their range is log-uniform, from the next cell up to the whole spread, across modes too."""
    axis, shapes = jnp.asarray(np.flatnonzero(space.target.discrete))[number], space.metric.shapes
    extent = HOP_RANGE * shapes.scale[:, axis] + jnp.abs(shapes.centre[:, axis] - shapes.centre[0, axis])
    widest = 1 + jnp.max(extent, where=jnp.arange(len(extent)) < space.metric.num_modes, initial=0)
    distance = HOP_RANGE * (2 * noise.hop_direction[number] - 1) * widest ** noise.hop_range[number]
    chains, notes = space.target.map(partial(hop, space, axis), batch.chains, distance, noise.hop_test[number])
    return _after(batch, chains, notes, 1)


def _after(batch: Batch, chains: Chain, notes: Notes, num_evaluations: Array | int) -> Batch:
    spent = batch.num_evaluations + num_evaluations
    return batch._replace(chains=chains, notes=batch.notes.joined(notes), num_evaluations=spent)


def _draw_noise(key: Array, index: Array, size: int, dim: int, num_discrete: int, mesh: Mesh | None) -> _Noise:
    """In float32 and from one draw, because random numbers can cost more than the likelihood."""
    shapes = {name: (num_discrete, size) if name.startswith("hop") else (size,) for name in _Noise._fields[1:]}
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])

    def draw() -> tuple[Array, Array]:
        above_minus_one = float(np.nextafter(np.float32(-1), np.float32(0)))
        signed = jax.random.uniform(substream(key, index), (size * dim + ends[-1],), jnp.float32, above_minus_one, 1)
        # Each device draws all of them, which is quicker than to wait for the others.
        signed = lay_out(signed, mesh, sharded=False)
        return math.sqrt(2) * lax.erf_inv(signed[: size * dim]), signed[size * dim :]

    # The first branch is always taken. It keeps XLA from computing the numbers again for each use.
    normal, signed = lax.cond(index >= 0, draw, lambda: (jnp.zeros(size * dim, "f4"), jnp.zeros(ends[-1], "f4")))
    parts = jnp.split((signed.astype(float) + 1) / 2, ends[:-1])
    uniforms = {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)}
    return _Noise(momentum=normal.astype(float).reshape(size, dim), **uniforms)
