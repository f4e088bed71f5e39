"""Metropolis moves of one chain: a trajectory, a jump between modes, and a hop of an integer."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.target import Target
from chmc_ns.geometry.circles import unroll
from chmc_ns.geometry.metric import Linear, Metric
from chmc_ns.hmc.integrator import Notes, Particle, Stride, finite, leapfrog


class Chain(NamedTuple):
    position: Array  # (dim,)
    level: Array  # ()
    log_density: Array  # ()
    gradient: Array  # (dim,) of the log density
    mode: Array  # ()


class Events(NamedTuple):
    """Counts for one chain."""

    outside: Array  # () steps that landed outside
    wasted: Array  # () of those, the ones with no normal or straight after another
    first_outside: Array  # () trajectories whose first step landed outside
    ended_inside: Array  # () trajectories
    accepted: Array  # () trajectories


@dataclass(frozen=True)
class Space:
    """A target with the geometry that was fitted to it."""

    target: Target
    metric: Metric
    seam: Array | None = None  # (dim,) where periodic coordinates are cut open

    def chain(self, position: Array, level: Array) -> Chain:
        if self.seam is not None:
            position = unroll(position, self.seam, self.target.periodic)
        log_density, gradient = jax.value_and_grad(self.target.log_density)(position)
        return Chain(position, level, log_density, finite(gradient), self.metric.nearest(position))

    def whitened(self, chain: Chain) -> Array | None:
        """None if a trajectory could not keep track of it, since it holds integers still and winds round angles."""
        if self.target.discrete.any() or self.target.periodic.any():
            return None
        return self.metric.whiten(chain.mode, chain.position)

    def products(self, mode: Array) -> tuple[Linear, Linear]:
        """Those of the metric, but trajectories hold discrete coordinates still."""
        push, pull = self.metric.products(mode)
        discrete = self.target.discrete
        if not discrete.any():
            return push, pull
        return (lambda v: jnp.where(discrete, 0, push(v))), (lambda g: pull(jnp.where(discrete, 0, g)))


def metropolis(old: Chain, new: Chain, allowed: Array, log_factor: Array | float, test: Array) -> tuple[Chain, Array]:
    """Accept with probability min(1, factor * density ratio). `test` is uniform on (0, 1)."""
    log_ratio = new.log_density - old.log_density + log_factor
    accept = allowed & jnp.isfinite(new.log_density) & (test < jnp.exp(log_ratio))
    return xp.choose(accept, new, old), accept


def trajectory(
    space: Space, chain: Chain, momentum: Array, stride: Stride, test: Array, num_steps: Array | int, keep_kick: bool
) -> tuple[Chain, Events, Notes]:
    """One constrained HMC transition from a fresh momentum."""
    push, pull = space.products(chain.mode)
    start = Particle(chain.position, momentum, pull(chain.gradient), space.whitened(chain))
    path = leapfrog(space.target, push, pull, start, stride, num_steps, keep_kick)
    new = space.chain(path.end.position, path.level)
    # From another mode the way back would use another metric.
    allowed = path.inside & (new.mode == chain.mode)
    cooling = jnp.sum(momentum**2 - path.end.momentum**2) / 2
    moved, accepted = metropolis(chain, new, allowed, cooling + path.log_jacobian, test)
    events = Events(path.outside, path.wasted, ~path.first_inside, allowed, accepted)
    return moved, events, path.notes


def jump(space: Space, chain: Chain, choice: Array, test: Array) -> tuple[Chain, Notes]:
    """Propose the point with the same whitened coordinates in another mode. The map is its own way back."""
    metric = space.metric
    mode = (chain.mode + 1 + (choice * (metric.num_modes - 1)).astype(int)) % metric.num_modes
    push, _ = metric.products(mode)
    position = metric.shapes.centre[mode] + push(metric.whiten(chain.mode, chain.position))
    new, inside, notes = visit(space, position)
    allowed = inside & (new.mode == mode) & jnp.all(new.position == position)
    log_stretch = metric.shapes.log_det[mode] - metric.shapes.log_det[chain.mode]
    return metropolis(chain, new, allowed, log_stretch, test)[0], notes


def hop(space: Space, axis: Array, chain: Chain, distance: Array, test: Array) -> tuple[Chain, Notes]:
    """Propose a symmetric step of one discrete coordinate."""
    position = chain.position + jnp.where(np.arange(len(chain.position)) == axis, distance, 0)
    new, inside, notes = visit(space, position)
    return metropolis(chain, new, inside, 0.0, test)[0], notes


def visit(space: Space, position: Array) -> tuple[Chain, Array, Notes]:
    """A chain there, and whether it is inside."""
    new = space.chain(position, space.target.level(position))
    supported = space.target.within_walls(position) & jnp.isfinite(new.log_density)
    return (
        new,
        supported & (new.level > space.target.threshold),
        Notes.none(position)._replace(num_nan=supported & jnp.isnan(new.level)),
    )
