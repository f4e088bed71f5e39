"""Leapfrog steps that bounce off the boundary.

Momenta are whitened: the kinetic energy is |p|^2 / 2 and the velocity is A p.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core.target import Target
from chmc_ns.geometry.metric import Linear

BLOCK = 2  # steps in one scan. A tuned trajectory is a whole number of these, and at a cliff it wants few.
SPARE_FROM = 4  # in a trajectory of at least so many steps, the last is a spare
FASTEST = 4.0  # a particle that meets the boundary faster than this is only mirrored


class Particle(NamedTuple):
    position: Array  # (dim,)
    momentum: Array  # (dim,)
    force: Array  # (dim,) A^T times the gradient of the log density
    whitened: Array | None = None  # (dim,) A^-1 times the offset from the centre of the region


class Stride(NamedTuple):
    step_size: Array  # ()
    margin: Array | float = np.inf  # () normal speed that one step loses to curvature; with inf, bounces only mirror


class Notes(NamedTuple):
    """What was met on the way."""

    num_nan: Array  # () levels that were NaN
    nan_position: Array  # (dim,) where one was
    steepness: Array  # () the largest whitened gradient of the level, inside: a narrow peak shows by it
    steep_position: Array  # (dim,)

    @staticmethod
    def none(position: Array) -> "Notes":
        return Notes(jnp.zeros(position.shape[:-1], jnp.int32), position, jnp.zeros_like(position[..., 0]), position)

    def joined(self, more: "Notes") -> "Notes":
        steeper = more.steepness > self.steepness
        return Notes(
            self.num_nan + more.num_nan,
            jnp.where(more.num_nan[..., None] > 0, more.nan_position, self.nan_position),
            jnp.where(steeper, more.steepness, self.steepness),
            jnp.where(steeper[..., None], more.steep_position, self.steep_position),
        )


class Path(NamedTuple):
    end: Particle
    level: Array  # () at the end
    inside: Array  # () at the end
    first_inside: Array  # () after one step
    log_jacobian: Array  # ()
    outside: Array  # () steps that landed outside
    wasted: Array  # () of those, the ones with no normal or straight after another
    notes: Notes


def leapfrog(
    target: Target,
    push: Linear,
    pull: Linear,
    start: Particle,
    stride: Stride,
    num_steps: Array | int,
    keep_kick: bool = True,
) -> Path:
    """Alternate drifts and kicks, with one value and gradient of the level per step.

    `push` is p -> A p and `pull` is g -> A^T g. An outside point is never moved back to the boundary,
    and its normal depends on the position alone, so the map is reversible.
    A traced `num_steps` must be a multiple of BLOCK.
    """
    step_size, num_regular = stride.step_size, regular_steps(target, num_steps)

    def step(carry: tuple[Array, Path], _: None) -> tuple[tuple[Array, Path], None]:
        index, path = carry
        # The spare step rescues an end outside. The way back takes it too only if the first step was outside.
        regular = index < num_regular
        epsilon = jnp.where(regular | ~(path.inside | path.first_inside), step_size, 0)

        position = path.end.position + epsilon * push(path.end.momentum)
        whitened = None if path.end.whitened is None else path.end.whitened + epsilon * path.end.momentum
        level, normal = target.level_and_gradient(position)
        supported = target.within_walls(position)
        inside = supported & (level > target.threshold)
        if target.walls is not None:
            normal = jnp.where(supported, normal, _wall_normal(target, position))

        # Beyond a wall the density has no gradient, so there the bounce always replaces the kick.
        force = pull(finite(jax.grad(target.log_density)(position)))
        half_kick = jnp.where(supported if keep_kick else inside, epsilon / 2, 0) * force
        momentum = path.end.momentum + half_kick
        shortfall = jnp.where(supported, target.threshold - level, np.inf)
        normal = pull(normal)
        bounced, log_jacobian, had_normal = bounce(momentum, normal, shortfall, stride, whitened)
        momentum = jnp.where(inside, momentum, bounced) + half_kick

        outside, steepness = regular & ~inside, jnp.where(inside & had_normal, jnp.sqrt(normal @ normal), 0)
        longer = Path(
            end=Particle(position, momentum, force, whitened),
            level=level,
            inside=inside,
            first_inside=jnp.where(index == 0, inside, path.first_inside),
            log_jacobian=path.log_jacobian + jnp.where(inside, 0, log_jacobian),
            outside=path.outside + outside,
            wasted=path.wasted + (outside & ~(had_normal & path.inside)),
            notes=path.notes.joined(Notes(supported & jnp.isnan(level), position, steepness, position)),
        )
        return (index + 1, longer), None

    # In the loop the momentum is half a kick ahead of the position.
    kicked = start._replace(momentum=start.momentum + step_size / 2 * start.force)
    zero, none, true = jnp.zeros_like(start.position[0]), jnp.int32(0), jnp.asarray(True)
    carry = none, Path(kicked, zero, true, true, zero, none, none, Notes.none(start.position))
    if isinstance(num_steps, int):
        _, path = lax.scan(step, carry, length=num_steps)[0]
    else:
        _, path = lax.while_loop(lambda c: c[0] < num_steps, lambda c: lax.scan(step, c, length=BLOCK)[0], carry)
    return path._replace(end=path.end._replace(momentum=path.end.momentum - step_size / 2 * path.end.force))


def bounce(
    momentum: Array, normal: Array, shortfall: Array, stride: Stride, radial: Array | None = None
) -> tuple[Array, Array, Array]:
    """Turn back p.n. The level is `shortfall` too low.

    If the normal is zero or not finite, mirror p as if the region were a ball. Without `radial`, reverse it.
    Returns the momentum, the log Jacobian, and whether there was a normal.
    """
    length = jnp.sqrt(normal @ normal)
    usable = (length > 0) & (length < jnp.inf)
    before = momentum @ normal / length
    after = -jnp.sign(before) * exchange(jnp.abs(before), shortfall / (length * stride.step_size) + stride.margin)
    turned = momentum + (after - before) / length * normal
    blind = -momentum if radial is None else momentum - 2 * (momentum @ radial) / (radial @ radial) * radial
    return jnp.where(usable, turned, blind), jnp.where(usable, (after**2 - before**2) / 2, 0), usable


def exchange(speed: Array, slowest: Array) -> Array:
    """Swap fast for slow among the speeds that lead back inside. It is its own inverse, and keeps N(0, 1).

    A mirror would return the particle to the very level that it came from.
    """
    low, own = lax.erf(slowest / math.sqrt(2)), lax.erf(speed / math.sqrt(2))
    swapped = math.sqrt(2) * lax.erf_inv(math.erf(FASTEST / math.sqrt(2)) - (own - low))
    return jnp.where((slowest < speed) & (speed < FASTEST), swapped, speed)


def finite(force: Array) -> Array:
    return jnp.where(jnp.isfinite(force), force, 0)


def regular_steps(target: Target, num_steps: Array | int) -> Array | int:
    """All but the spare."""
    return num_steps - (num_steps >= SPARE_FROM) * target.bounded


def _wall_normal(target: Target, position: Array) -> Array:
    """The sum of the normals of the broken walls."""
    assert target.walls is not None
    if target.normals is not None:
        broken = ~(target.walls(position) >= 0)
        return jnp.where(broken[:, None], target.normals(position), 0).sum(0)
    walls, transpose = jax.vjp(target.walls, position)
    return transpose((~(walls >= 0)).astype(walls.dtype))[0]
