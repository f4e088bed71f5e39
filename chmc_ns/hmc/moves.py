"""Metropolis moves of one chain, each of which leaves the target invariant.

They draw no random numbers. `sweeps.py` draws those, builds the proposals, and maps these functions over the chains.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core import xp
from chmc_ns.core.target import Target
from chmc_ns.hmc.integrator import Flight, Steps, stepper


class Chain(NamedTuple):
    """Where a chain is, and the target's values there."""

    position: Array  # (dim,)
    level: Array  # ()
    log_density: Array  # ()


class Jump(NamedTuple):
    """A proposal that is as likely as its reverse, such as a difference move, with the random number of its test."""

    position: Array  # (dim,)
    log_test: Array  # () the log density must gain more than this: the log of a uniform number, less any log Jacobian


class Notes(NamedTuple):
    """What a chain met on the way."""

    counts: Array  # (3,) trajectories that were accepted, steps that landed outside, and levels that were NaN
    place: Array  # (dim,) where one was NaN, if any was

    @staticmethod
    def none(position: Array) -> "Notes":
        """Give empty notes for chains at these positions."""
        return Notes(jnp.zeros((*position.shape[:-1], 3)), position)

    def joined(self, more: "Notes") -> "Notes":
        """Add up the counts of both, and keep a place of a NaN."""
        return Notes(self.counts + more.counts, jnp.where(more.counts[..., 2:] > 0, more.place, self.place))


class Swept(NamedTuple):
    """One chain after one sweep."""

    chain: Chain
    notes: Notes
    jumped: Array  # () whether the jump was accepted
    gradient: Array  # (dim,) of the level at the chain, or zero if the trajectory was rejected


def sweep(target: Target, chain: Chain, jump: Jump, momentum: Array, log_test: Array, **settings: Any) -> Swept:
    """Try the jump, and then make one transition of constrained HMC with this momentum.

    `log_test` is the log of the uniform number that tests the trajectory, and the settings are those of `leapfrog`. The
    jump is tried as a step of length zero, so that one compiled likelihood serves both.
    """
    step, start = stepper(target, chain.position, momentum, **settings)

    def jump_or_step(old: Flight, index: Array) -> tuple[Flight, tuple[Steps, Array, Array, Array]]:
        here, jumping = old.particle, index < 0
        position = jnp.where(jumping, jump.position, here.position)
        new, landed = step(old._replace(particle=here._replace(position=position)), index)
        kept = ~jumping | _passes(new.particle.log_density, chain, new.particle.inside, jump.log_test)
        particle = xp.choose_rows(kept, new.particle, here)
        return new._replace(particle=particle), (landed, kept, new.particle.level, new.particle.log_density)

    indices = jnp.asarray(np.arange(-1, settings["num_steps"], dtype=np.int32))
    (end, gradient, _), (steps, kept, levels, log_densities) = lax.scan(jump_or_step, start, indices)
    before = xp.choose_rows(kept[0], Chain(jump.position, levels[0], log_densities[0]), chain)
    cooling = (momentum - end.momentum) @ (momentum + end.momentum) / 2  # the kinetic energy that was lost
    accepted = _passes(end.log_density, before, end.inside, log_test - cooling - end.log_jacobian)

    counts = jnp.stack([accepted, jnp.sum(~steps.inside[1:]), jnp.sum(steps.is_nan)], dtype=float)
    notes = Notes(counts, xp.row(steps.position, jnp.argmax(steps.is_nan)))
    after = xp.choose_rows(accepted, Chain(end.position, end.level, end.log_density), before)
    return Swept(after, notes, kept[0], jnp.where(accepted, gradient, 0))


def shift(target: Target, chain: Chain, jump: Jump) -> tuple[Chain, Notes]:
    """Try a jump with no trajectory after it, which needs no gradient."""
    new, inside, notes = visit(target, jump.position)
    return xp.choose_rows(_passes(new.log_density, chain, inside, jump.log_test), new, chain), notes


def visit(target: Target, position: Array) -> tuple[Chain, Array, Notes]:
    """Evaluate the target at a position, and give a chain there, whether it is inside, and a note of any NaN."""
    new = Chain(position, target.level(position), target.log_density(position))
    supported = target.within_walls(position) & jnp.isfinite(new.log_density)
    is_nan = supported & jnp.isnan(new.level)
    notes = Notes(jnp.array([0, 0, is_nan], float), position)
    return new, supported & (new.level > target.threshold), notes


def _passes(log_density: Array, old: Chain, allowed: Array, log_test: Array) -> Array:
    """Tell whether a proposal with this log density passes the Metropolis test. It fails unless it is `allowed`."""
    return allowed & jnp.isfinite(log_density) & (log_test < log_density - old.log_density)
