"""Leapfrog steps that bounce off the boundary.

Momenta are whitened: the kinetic energy is |p|^2 / 2 and the velocity is L p.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from chmc_ns.model.target import Target

Linear = Callable[[Array], Array]


class Particle(NamedTuple):
    position: Array  # (dim,)
    momentum: Array  # (dim,)
    level: Array  # ()
    inside: Array  # ()
    events: Array  # (3,) steps that landed outside, those of them that did no good, and NaN levels
    nan_position: Array  # (dim,)


def reflect(momentum: Array, normal: Array) -> tuple[Array, Array]:
    """p - 2 (p.n) n / |n|^2, or -p where the normal is zero or not finite; and which of the two."""
    length = normal @ normal
    usable = (length > 0) & (length < jnp.inf)
    return jnp.where(usable, momentum - 2 * (momentum @ normal) / length * normal, -momentum), usable


def finite(force: Array) -> Array:
    return jnp.where(jnp.isfinite(force), force, 0)


def integrate(
    target: Target,
    push: Linear,
    pull: Linear,
    position: Array,
    momentum: Array,
    step_size: Array,
    num_steps: Array | int,
    keep_kick: bool = True,
) -> Particle:
    """Alternate drifts and kicks, with one value and gradient of the level per step.

    `push` is p -> L p and `pull` is g -> L^T g. The momentum lives between steps: the caller gives the
    first half kick, and takes back half of the last. An outside point is never moved back to the
    boundary, and its normal depends on the position alone, so the map is reversible and preserves volume.
    """

    def step(_: Array, particle: Particle) -> Particle:
        position = particle.position + step_size * push(particle.momentum)
        level, normal = target.level_and_gradient(position)
        supported = target.within_walls(position)
        inside = supported & (level > target.threshold)
        if target.walls is not None:
            normal = jnp.where(supported, normal, _wall_normal(target, position))

        # Beyond a wall the density has no gradient, so there the bounce always replaces the kick.
        gradient = finite(jax.grad(target.log_density)(position))
        half_kick = jnp.where(supported if keep_kick else inside, step_size / 2, 0) * pull(gradient)
        momentum = particle.momentum + half_kick
        bounced, had_normal = reflect(momentum, pull(normal))
        momentum = jnp.where(inside, momentum, bounced) + half_kick

        nan = supported & jnp.isnan(level)
        events = particle.events + jnp.stack([~inside, ~inside & ~(had_normal & particle.inside), nan])
        return Particle(position, momentum, level, inside, events, jnp.where(nan, position, particle.nan_position))

    start = Particle(
        position, momentum, jnp.zeros_like(position[0]), jnp.asarray(True), jnp.zeros(3, jnp.int32), position
    )
    # A `lax.scan` when the number of steps is fixed, and a `lax.while_loop` when it is tuned.
    return lax.fori_loop(0, num_steps, step, start)


def _wall_normal(target: Target, position: Array) -> Array:
    """The sum of the normals of the broken walls."""
    assert target.walls is not None
    if target.normals is not None:
        broken = ~(target.walls(position) >= 0)
        return jnp.where(broken[:, None], target.normals(position), 0).sum(0)
    walls, transpose = jax.vjp(target.walls, position)
    return transpose((~(walls >= 0)).astype(walls.dtype))[0]
