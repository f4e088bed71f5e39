"""Before the first sweep of a move: relabel the seeds, and fit the metric. One batch of evaluations serves both."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core.keys import substream
from chmc_ns.core.target import Points, Target
from chmc_ns.hmc.differences import find_partners
from chmc_ns.hmc.geometry import Geometry, find_slopes, fit_factor, fit_geometry, in_coordinates
from chmc_ns.hmc.moves import Chain
from chmc_ns.hmc.relabelling import judge, propose
from chmc_ns.hmc.sweeps import Plan, Stride


class Prepared(NamedTuple):
    geometry: Geometry
    plan: Plan
    seeds: Array  # (chains, dim) after any relabelling, in the target's own coordinates
    chains: Chain  # the same, in those of the geometry
    relabelled: Array  # (MOST_LABELLINGS,) the acceptance of each labelling so far
    num_evaluations: Array  # ()


def prepare(
    key: Array, target: Target, seeds: Points, others: Points, usable: Array, stride: Stride, relabelled: Array
) -> Prepared:
    size = len(seeds.level)
    slopes, permuted, proposed = find_slopes(target, others.level, usable, size), seeds.position[:0], None
    if target.labellings and target.has_gradient:  # without one, calls are too dear to spend on a guess
        proposed = propose(substream(key, 0), target, relabelled, seeds.position)
        permuted = proposed.positions
    levels, gradients, spent = _evaluate(target, jnp.vstack([permuted, others.position[slopes.rows]]), size)

    log_densities = jax.vmap(target.log_density)(jnp.vstack([seeds.position, permuted]))
    chains = Chain(seeds.position, seeds.level, log_densities[:size])
    if proposed is not None:
        new = Chain(permuted, levels[:size], log_densities[size:])
        chains, relabelled = judge(target, proposed, chains, new, relabelled)

    geometry = fit_geometry(target, others.position, usable)
    plan = Plan(
        target=in_coordinates(target, geometry, slopes.height),
        factor=fit_factor(geometry, target, slopes, gradients[len(permuted) :]),
        partners=find_partners(target, geometry.points, geometry.cloud.member, size),
        components=proposed and proposed.components,
        stride=stride,
    )
    u, log_det = geometry.coordinates(chains.position)
    return Prepared(
        geometry, plan, chains.position, Chain(u, chains.level, chains.log_density + log_det), relabelled, spent
    )


def _evaluate(target: Target, batch: Array, num_chains: int) -> tuple[Array, Array, Array]:
    """The levels, their gradients and the cost; or nothing, if that would leave the chains no allowance."""
    unknown = jnp.full(len(batch), -np.inf, float), jnp.zeros_like(batch)
    if not len(batch):
        return *unknown, jnp.asarray(0)
    cost = target.lanes(len(batch))
    affordable = jnp.asarray(target.allowance >= cost + target.lanes(num_chains))
    levels, gradients = lax.cond(affordable, lambda: target.map(target.level_and_gradient, batch), lambda: unknown)
    return levels, gradients, affordable * cost
