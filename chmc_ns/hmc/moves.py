"""Metropolis moves of one chain: a trajectory, a jump between modes, and a step of an integer."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.core.target import Target
from chmc_ns.geometry.metric import Metric
from chmc_ns.geometry.modes import fit_modes, seam, unroll
from chmc_ns.hmc.integrator import Particle, Stride, finite, integrate


class Chain(NamedTuple):
    position: Array  # (dim,)
    level: Array  # ()
    log_density: Array  # ()
    force: Array  # (dim,) L^T times the gradient of the log density
    mode: Array  # ()


class Events(NamedTuple):
    """Counts for one chain."""

    outside: Array  # () steps that landed outside
    wasted: Array  # () of those, the ones with no normal or straight after another
    first_outside: Array  # () trajectories whose first step landed outside
    ended_inside: Array  # () trajectories
    accepted: Array  # () trajectories
    nan: Array  # () evaluations


@dataclass(frozen=True)
class Space:
    """A target with the geometry that was fitted to it."""

    target: Target
    metric: Metric
    seam: Array | None  # (dim,) where periodic coordinates are cut open

    @staticmethod
    def fit(target: Target, points: Array, usable: Array, search: Array | bool = True) -> "Space":
        if not target.periodic.any():
            return Space(target, fit_modes(points, usable, search, eager=True), None)
        start = seam(points, usable, target.periodic)
        return Space(target, fit_modes(unroll(points, start, target.periodic), usable, search, eager=True), start)

    def unroll(self, position: Array) -> Array:
        return position if self.seam is None else unroll(position, self.seam, self.target.periodic)

    def chain(self, position: Array, level: Array) -> Chain:
        position = self.unroll(position)
        log_density, gradient = jax.value_and_grad(self.target.log_density)(position)
        mode = self.metric.nearest(position)
        return Chain(position, level, log_density, self.pull(mode, finite(gradient)), mode)

    def push(self, mode: Array, momentum: Array) -> Array:
        return self._continuous(self.metric.push(mode, momentum))

    def pull(self, mode: Array, gradient: Array) -> Array:
        return self.metric.pull(mode, self._continuous(gradient))

    def _continuous(self, vector: Array) -> Array:
        """Trajectories hold discrete coordinates still."""
        return jnp.where(self.target.discrete, 0, vector) if self.target.discrete.any() else vector


def metropolis(
    old: Chain, new: Chain, allowed: Array, log_factor: Array | float, uniform: Array
) -> tuple[Chain, Array]:
    """Accept with probability min(1, factor * density ratio)."""
    log_ratio = new.log_density - old.log_density + log_factor
    accept = allowed & jnp.isfinite(new.log_density) & (uniform < jnp.exp(log_ratio))
    return jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, old), accept


def trajectory(
    space: Space,
    chain: Chain,
    momentum: Array,
    stride: Stride,
    uniform: Array,
    num_steps: Array | int,
    keep_kick: bool,
) -> tuple[Chain, Events, Array]:
    """One constrained HMC transition from a fresh momentum. Also gives where the level was NaN, if it was."""
    push, pull = partial(space.push, chain.mode), partial(space.pull, chain.mode)
    start = Particle(chain.position, momentum, chain.force)
    path = integrate(space.target, push, pull, start, stride, num_steps, keep_kick)
    new = space.chain(path.end.position, path.level)._replace(force=path.end.force)
    # From another mode the way back would use another metric.
    allowed = path.inside & (new.mode == chain.mode)
    cooling = jnp.sum(momentum**2 - path.end.momentum**2) / 2
    moved, accepted = metropolis(chain, new, allowed, cooling + path.log_jacobian, uniform)
    outside, wasted, nan = path.counts
    first_outside, ended_inside, accepted = (x.astype(nan.dtype) for x in (~path.first_inside, allowed, accepted))
    return moved, Events(outside, wasted, first_outside, ended_inside, accepted, nan), path.nan_position


def jump(space: Space, chain: Chain, choice: Array, uniform: Array) -> tuple[Chain, Array, Array]:
    """Propose the point with the same whitened coordinates in another mode. The map is its own way back."""
    metric = space.metric
    mode = (chain.mode + 1 + (choice * (metric.num_modes - 1)).astype(int)) % metric.num_modes
    position = metric.centre[mode] + metric.push(mode, metric.whiten(chain.mode, chain.position))
    new, inside, nan = _visit(space, position)
    allowed = inside & (new.mode == mode) & jnp.all(new.position == position)
    return (
        metropolis(chain, new, allowed, metric.log_det[mode] - metric.log_det[chain.mode], uniform)[0],
        nan,
        position,
    )


def hop(space: Space, chain: Chain, axis: Array, distance: Array, uniform: Array) -> tuple[Chain, Array, Array]:
    """Propose a symmetric step of one discrete coordinate."""
    position = chain.position + jnp.where(np.arange(len(chain.position)) == axis, distance, 0)
    new, inside, nan = _visit(space, position)
    return metropolis(chain, new, inside, 0.0, uniform)[0], nan, position


def _visit(space: Space, position: Array) -> tuple[Chain, Array, Array]:
    new = space.chain(position, space.target.level(position))
    supported = space.target.within_walls(position) & jnp.isfinite(new.log_density)
    return new, supported & (new.level > space.target.threshold), supported & jnp.isnan(new.level)
