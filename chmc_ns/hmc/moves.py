"""Metropolis moves of one chain. Each leaves the target invariant."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.target import Target
from chmc_ns.hmc.integrator import leapfrog


class Chain(NamedTuple):
    position: Array  # (dim,)
    level: Array  # ()
    log_density: Array  # ()


class Notes(NamedTuple):
    """What a chain met on the way."""

    accepted: Array  # () trajectories
    outside: Array  # () steps that landed outside
    num_nan: Array  # () levels that were NaN
    nan_position: Array  # (dim,) where one was
    steepness: Array  # () the largest whitened gradient of the level, inside: a narrow peak shows by it
    steep_position: Array  # (dim,)

    @staticmethod
    def none(position: Array) -> "Notes":
        zero = jnp.zeros_like(position[..., 0])
        return Notes(zero, zero, zero, position, zero, position)

    def joined(self, more: "Notes") -> "Notes":
        return Notes(
            self.accepted + more.accepted,
            self.outside + more.outside,
            self.num_nan + more.num_nan,
            jnp.where(more.num_nan[..., None] > 0, more.nan_position, self.nan_position),
            jnp.maximum(self.steepness, more.steepness),
            jnp.where((more.steepness > self.steepness)[..., None], more.steep_position, self.steep_position),
        )


def metropolis(old: Chain, new: Chain, allowed: Array, log_factor: Array | float, test: Array) -> tuple[Chain, Array]:
    """Accept with probability min(1, factor * density ratio). `test` is uniform on (0, 1)."""
    log_ratio = new.log_density - old.log_density + log_factor
    accept = allowed & jnp.isfinite(new.log_density) & (test < jnp.exp(log_ratio))
    return jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, old), accept


def trajectory(target: Target, chain: Chain, momentum: Array, test: Array, **settings: Any) -> tuple[Chain, Notes]:
    """One transition of constrained HMC, from a fresh momentum. The settings are those of `leapfrog`."""
    end, steps = leapfrog(target, chain.position, momentum, **settings)
    cooling = (momentum @ momentum - end.momentum @ end.momentum) / 2
    new = Chain(end.position, end.level, end.log_density)
    moved, accepted = metropolis(chain, new, end.inside, cooling + end.log_jacobian, test)

    steepness = jnp.where(steps.inside & jnp.isfinite(steps.steepness), steps.steepness, 0)
    return moved, Notes(
        accepted=accepted.astype(float),
        outside=jnp.sum(~steps.inside, dtype=float),
        num_nan=jnp.sum(steps.is_nan, dtype=float),
        nan_position=xp.row(steps.position, jnp.argmax(steps.is_nan)),
        steepness=steepness.max(),
        steep_position=xp.row(steps.position, jnp.argmax(steepness)),
    )


def shift(target: Target, chain: Chain, offset: Array, test: Array) -> tuple[Chain, Notes]:
    """Propose position + offset, where the opposite offset is as likely."""
    new, inside, notes = visit(target, chain.position + offset)
    return metropolis(chain, new, inside, 0.0, test)[0], notes


def visit(target: Target, position: Array) -> tuple[Chain, Array, Notes]:
    """A chain there, and whether it is inside."""
    new = Chain(position, target.level(position), target.log_density(position))
    supported = target.within_walls(position) & jnp.isfinite(new.log_density)
    notes = Notes.none(position)._replace(num_nan=(supported & jnp.isnan(new.level)).astype(float))
    return new, supported & (new.level > target.threshold), notes
