"""Leapfrog steps that bounce off the boundary (Betancourt 2010, arXiv:1005.0157; Skilling 2012, Galilean Monte Carlo).

The Hamiltonian is H = -log_density(x) + |p|^2 / 2, and the velocity is A p. So A A^T is the inverse mass matrix.
`leapfrog` is the public form of one trajectory, and `moves.py` builds the kernel's transition from the same `stepper`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core.target import Target

# Derived: above this normal speed erf loses its digits, so a faster particle (one in 16,000) is only mirrored.
FASTEST = 4.0


class LowRank(NamedTuple):
    """The matrix diag(diagonal) + left @ right."""

    diagonal: Array  # (dim,)
    left: Array  # (dim, rank)
    right: Array  # (rank, dim)

    @property
    def T(self) -> "LowRank":
        return LowRank(self.diagonal, self.right.T, self.left.T)


class Particle(NamedTuple):
    """A point of phase space, with what was evaluated there."""

    position: Array  # (dim,)
    momentum: Array  # (dim,)
    force: Array  # (dim,) A^T times the gradient of the log density, or zero where a bounce takes the kick's place
    log_density: Array  # ()
    level: Array  # ()
    inside: Array  # () above the threshold, and within the walls
    log_jacobian: Array  # () of the map from the start. It is zero with plain mirrors.


class Flight(NamedTuple):
    """What a trajectory carries from one step to the next."""

    particle: Particle
    gradient: Array  # (dim,) of the level at the particle, after any step
    first_inside: Array  # () whether the first step landed inside


class Steps(NamedTuple):
    """Where each step landed. Each field has a leading axis of steps."""

    position: Array  # (dim,)
    inside: Array  # ()
    is_nan: Array  # () whether the level was NaN, within the walls


def leapfrog(
    target: Target,
    position: Array,
    momentum: Array,
    step_size: Array | float,
    num_steps: int,
    *,
    factor: Array | LowRank | float = 1.0,
    exchange_above: Array | float = np.inf,
    keep_kick: bool = True,
    spare: bool = False,
) -> tuple[Particle, Steps]:
    """Integrate one trajectory from a point inside, with one value and gradient of the level for each step.

    A step is half a kick, a drift and half a kick. If it lands outside, the momentum bounces there. The position is
    never moved back to the boundary, and the normal depends on the position alone, so the map is reversible.
    Accept an end that is inside with probability min(1, exp(H(start) - H(end) + log_jacobian)).

    Args:
        target: The density, and the region that it is restricted to.
        position, momentum: Each of shape (dim,). Draw the momentum from N(0, I).
        step_size, num_steps: The length of a step, in units of the factor, and how many to take.
        factor: A, as a number, a diagonal of shape (dim,), or a matrix. A A^T should be the region's covariance.
        exchange_above: Bounces exchange the normal speeds that are this much faster than is needed to get back
            inside. With infinity they are plain mirrors.
        keep_kick: False gives Betancourt's rule, in which a bounce takes the place of the kick.
        spare: Take the last step only to rescue an end that is outside.
    """
    step, start = stepper(target, position, momentum, step_size, num_steps, factor, exchange_above, keep_kick, spare)
    end, steps = lax.scan(step, start, jnp.arange(num_steps))
    return end.particle, steps


def stepper(
    target: Target,
    position: Array,
    momentum: Array,
    step_size: Array | float,
    num_steps: int,
    factor: Array | LowRank | float,
    exchange_above: Array | float,
    keep_kick: bool,
    spare: bool,
) -> tuple[Callable[[Flight, Array], tuple[Flight, Steps]], Flight]:
    """Give one step of `leapfrog`, as a function for `lax.scan` over the steps' indices, and the state to start from.

    A step of negative index has length zero, so it only evaluates the target where the particle is. The level is not
    evaluated at the start, where the particle's `level` and `log_density` are placeholders.
    """

    def density_and_force(position: Array) -> tuple[Array, Array]:
        log_density, gradient = jax.value_and_grad(target.log_density)(position)
        return log_density, times(matrix.T, jnp.where(jnp.isfinite(gradient), gradient, 0))

    def step(last: Flight, index: Array) -> tuple[Flight, Steps]:
        old, _, first_inside = last
        # The spare step is taken only if the end and the first step are both outside. The reversed trajectory then
        # takes it too, which keeps the map reversible.
        skipped = spare & (index == num_steps - 1) & (old.inside | first_inside)
        epsilon = jnp.where(skipped | (index < 0), 0, step_size)

        momentum = old.momentum + epsilon / 2 * old.force
        position = old.position + epsilon * times(matrix, momentum)
        log_density, force = density_and_force(position)
        level, gradient = target.level_and_gradient(position)
        within_walls = target.within_walls(position)
        inside = within_walls & (level > target.threshold)
        # Beyond a wall the density has no gradient, so there the bounce always takes the kick's place.
        force = jnp.where(within_walls if keep_kick else inside, force, 0)
        momentum += epsilon / 2 * force

        normal = gradient if target.walls is None else jnp.where(within_walls, gradient, _wall_normal(target, position))
        normal = times(matrix.T, normal)
        steepness = jnp.sqrt(normal @ normal)
        # To first order, this normal speed leads back inside in one step. It is infinite beyond a wall, which mirrors.
        speed_to_return = jnp.where(within_walls, target.threshold - level, np.inf) / (steepness * step_size)
        bounced, log_jacobian = bounce(momentum, normal / steepness, speed_to_return + exchange_above)
        momentum, log_jacobian = jnp.where(inside, momentum, bounced), jnp.where(inside, 0, log_jacobian)

        new = Particle(position, momentum, force, log_density, level, inside, old.log_jacobian + log_jacobian)
        landed = Steps(position, inside, within_walls & jnp.isnan(level))
        return Flight(new, gradient, jnp.where(index == 0, inside, first_inside)), landed

    matrix = factor if isinstance(factor, LowRank) else jnp.asarray(factor)
    zero, true = jnp.zeros_like(position[0]), jnp.asarray(True)
    start = Particle(position, momentum, density_and_force(position)[1], zero, zero, true, zero)
    return step, Flight(start, jnp.zeros_like(position), true)


def times(matrix: Array | LowRank, vector: Array) -> Array:
    """Multiply a vector by a matrix that is a number, a diagonal, dense or `LowRank`."""
    if isinstance(matrix, LowRank):
        return matrix.diagonal * vector + vector @ matrix.right.T @ matrix.left.T
    # With the vector first, a batch of them needs no transposing.
    return vector @ matrix.T if matrix.ndim == 2 else matrix * vector


def bounce(momentum: Array, normal: Array, slowest: Array | float) -> tuple[Array, Array]:
    """Turn back the momentum's component along a unit normal, and give the log Jacobian too.

    Speeds above `slowest` are exchanged, and the rest are mirrored. If the normal is NaN, or the momentum has no
    component along it, the whole momentum is reversed.
    """
    before = momentum @ normal
    after = -jnp.sign(before) * exchange(jnp.abs(before), slowest)
    usable = jnp.abs(before) > 0
    turned = jnp.where(usable, momentum + (after - before) * normal, -momentum)
    # As a product, the log Jacobian is exactly zero for a mirror. A difference of squares would keep their rounding,
    # which can be huge.
    return turned, jnp.where(usable, (after - before) * (after + before) / 2, 0)


def exchange(speed: Array, slowest: Array | float) -> Array:
    """Swap fast for slow among the speeds from `slowest` to FASTEST. It is its own inverse, and keeps N(0, 1).

    With F the distribution function, F(new) = F(FASTEST) + F(slowest) - F(speed). A mirror would return the
    particle to the very level that it came from, and so leave its rank as it was.
    """
    low, own = lax.erf(slowest / math.sqrt(2)), lax.erf(speed / math.sqrt(2))
    swapped = math.sqrt(2) * lax.erf_inv(math.erf(FASTEST / math.sqrt(2)) - (own - low))
    return jnp.where((slowest < speed) & (speed < FASTEST), swapped, speed)


def _wall_normal(target: Target, position: Array) -> Array:
    """Sum the normals of the walls that this position breaks."""
    assert target.walls is not None
    if target.normals is not None:
        broken = ~(target.walls(position) >= 0)
        return jnp.where(broken[:, None], target.normals(position), 0).sum(0)
    walls, transpose = jax.vjp(target.walls, position)
    return transpose((~(walls >= 0)).astype(walls.dtype))[0]
