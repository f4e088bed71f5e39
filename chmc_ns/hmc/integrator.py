"""Leapfrog steps that bounce off the boundary.

Momenta are whitened: the kinetic energy is |p|^2 / 2 and the velocity is L p.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core.target import Target

Linear = Callable[[Array], Array]

SPARE_FROM = 4  # in a trajectory of at least so many steps, the last is a spare
FASTEST = 4.0  # a particle that meets the boundary faster than this is only mirrored


class Particle(NamedTuple):
    position: Array  # (dim,)
    momentum: Array  # (dim,)
    force: Array  # (dim,) L^T times the gradient of the log density


class Stride(NamedTuple):
    step_size: Array  # ()
    margin: Array | float = np.inf  # () normal speed that one step loses to curvature; with inf, bounces only mirror


class Path(NamedTuple):
    end: Particle
    level: Array  # () at the end
    inside: Array  # () at the end
    first_inside: Array  # () after one step
    log_jacobian: Array  # ()
    counts: Array  # (3,) steps that landed outside, those of them that did no good, and NaN levels
    nan_position: Array  # (dim,)


def bounce(momentum: Array, normal: Array, shortfall: Array, stride: Stride) -> tuple[Array, Array, Array]:
    """Turn back p.n, or all of p if the normal is zero or not finite. The level is `shortfall` too low.

    Returns the momentum, the log Jacobian, and whether there was a normal.
    """
    length = jnp.sqrt(normal @ normal)
    usable = (length > 0) & (length < jnp.inf)
    before = momentum @ normal / length
    after = -jnp.sign(before) * exchange(jnp.abs(before), shortfall / (length * stride.step_size) + stride.margin)
    turned = momentum + (after - before) / length * normal
    return jnp.where(usable, turned, -momentum), jnp.where(usable, (after**2 - before**2) / 2, 0), usable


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


def integrate(
    target: Target,
    push: Linear,
    pull: Linear,
    start: Particle,
    stride: Stride,
    num_steps: Array | int,
    keep_kick: bool = True,
) -> Path:
    """Alternate drifts and kicks, with one value and gradient of the level per step.

    `push` is p -> L p and `pull` is g -> L^T g. An outside point is never moved back to the boundary,
    and its normal depends on the position alone, so the map is reversible.
    """
    step_size = stride.step_size

    def step(index: Array, path: Path) -> Path:
        position, momentum, _ = path.end
        # The spare step rescues an end outside. The way back takes it too only if the first step was outside.
        regular = index < regular_steps(target, num_steps)
        epsilon = jnp.where(regular | ~(path.inside | path.first_inside), step_size, 0)

        position = position + epsilon * push(momentum)
        level, normal = target.level_and_gradient(position)
        supported = target.within_walls(position)
        inside = supported & (level > target.threshold)
        if target.walls is not None:
            normal = jnp.where(supported, normal, _wall_normal(target, position))

        # Beyond a wall the density has no gradient, so there the bounce always replaces the kick.
        force = pull(finite(jax.grad(target.log_density)(position)))
        half_kick = jnp.where(supported if keep_kick else inside, epsilon / 2, 0) * force
        momentum += half_kick
        shortfall = jnp.where(supported, target.threshold - level, np.inf)
        bounced, log_jacobian, had_normal = bounce(momentum, pull(normal), shortfall, stride)
        momentum = jnp.where(inside, momentum, bounced) + half_kick

        outside, nan = regular & ~inside, supported & jnp.isnan(level)
        return Path(
            Particle(position, momentum, force),
            level,
            inside,
            jnp.where(index == 0, inside, path.first_inside),
            path.log_jacobian + jnp.where(inside, 0, log_jacobian),
            path.counts + jnp.stack([outside, outside & ~(had_normal & path.inside), nan]),
            jnp.where(nan, position, path.nan_position),
        )

    # In the loop the momentum is half a kick ahead of the position.
    kicked = start._replace(momentum=start.momentum + step_size / 2 * start.force)
    zero, true = jnp.zeros_like(start.position[0]), jnp.asarray(True)
    path = Path(kicked, zero, true, true, zero, jnp.zeros(3, jnp.int32), start.position)
    # A `lax.scan` when the number of steps is fixed, and a `lax.while_loop` when it is tuned.
    path = lax.fori_loop(0, num_steps, step, path)
    return path._replace(end=path.end._replace(momentum=path.end.momentum - step_size / 2 * path.end.force))


def _wall_normal(target: Target, position: Array) -> Array:
    """The sum of the normals of the broken walls."""
    assert target.walls is not None
    if target.normals is not None:
        broken = ~(target.walls(position) >= 0)
        return jnp.where(broken[:, None], target.normals(position), 0).sum(0)
    walls, transpose = jax.vjp(target.walls, position)
    return transpose((~(walls >= 0)).astype(walls.dtype))[0]
