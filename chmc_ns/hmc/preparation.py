"""Before the first sweep of a move: relabel the seeds, and fit the metric. One batch of evaluations serves both."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core.keys import substream
from chmc_ns.core.target import Points, Target
from chmc_ns.hmc.differences import find_partners
from chmc_ns.hmc.geometry import Geometry, Shape, geometry_of, in_coordinates
from chmc_ns.hmc.history import History, older_points
from chmc_ns.hmc.metric import LOW_RANK_FROM, complexity, find_slopes, fit_factor
from chmc_ns.hmc.moves import Chain
from chmc_ns.hmc.relabelling import judge, propose
from chmc_ns.hmc.sweeps import Plan, Stride


class Prepared(NamedTuple):
    geometry: Geometry
    plan: Plan
    seeds: Array  # (chains, dim) after any relabelling, in the target's own coordinates
    chains: Chain  # the same, in those of the geometry
    others: Array  # (others, dim) in those too
    usable: Array  # (others,)
    relabelled: Array  # (MOST_LABELLINGS,) the acceptance of each labelling so far
    complexity: Array | None  # () if the number of chains varies
    num_evaluations: Array  # ()


def prepare(
    key: Array,
    target: Target,
    shape: Shape,
    seeds: Points,
    others: Points,
    usable: Array,
    stride: Stride,
    relabelled: Array,
    past: History | None = None,
) -> Prepared:
    size = len(seeds.level)
    slopes, permuted, proposed = find_slopes(target, others.level, usable, size), seeds.position[:0], None
    if target.labellings and target.has_gradient:  # without one, calls are too dear to spend on a guess
        proposed = propose(substream(key, 0), target, relabelled, seeds.position)
        permuted = proposed.positions
    sloped = others.position[slopes.rows]
    if past is not None and sloped.shape[1] >= LOW_RANK_FROM:
        sloped = older_points(past, sloped)
    wanted = jnp.append(np.arange(len(permuted)) < target.num_moving(size), slopes.wanted)
    levels, gradients, spent = _evaluate(target, jnp.vstack([permuted, sloped]), wanted, size)

    log_densities = jax.vmap(target.log_density)(jnp.vstack([seeds.position, permuted]))
    chains = Chain(seeds.position, seeds.level, log_densities[:size])
    if proposed is not None:
        new, tried = Chain(permuted, levels[:size], log_densities[size:]), proposed.tried & wanted[:size, None]
        chains, relabelled = judge(target, proposed._replace(tried=tried), chains, new, relabelled)

    geometry = geometry_of(target, shape)
    u, log_det = geometry.coordinates(jnp.vstack([chains.position, others.position, sloped]))
    points, sloped = jnp.split(u[size:], [len(usable)])
    gradients = jnp.where(slopes.wanted[:, None], gradients[len(permuted) :], 0)
    if target.hierarchy is not None:
        usable &= jnp.isfinite(points).all(1)
    changed = in_coordinates(target, geometry, slopes.height)
    gradients = jax.vjp(lambda u: geometry.transform.forward(u)[0], sloped)[1](gradients / slopes.height)[0]
    plan = Plan(
        target=changed,
        factor=fit_factor(target, shape, gradients),
        partners=find_partners(target, points, usable, size),
        components=proposed and proposed.components,
        stride=stride,
    )
    start = Chain(u[:size], chains.level, chains.log_density + log_det[:size])
    seen = None if target.block is None else complexity(changed, shape, sloped, gradients, u[:size])
    return Prepared(geometry, plan, chains.position, start, points, usable, relabelled, seen, spent)


def _evaluate(target: Target, batch: Array, wanted: Array, num_chains: int) -> tuple[Array, Array, Array]:
    """The levels, their gradients and the cost; or nothing, if that would leave the chains no allowance."""
    if not len(batch):
        return jnp.zeros(0), batch, jnp.asarray(0)
    block = target.block or len(batch)
    rows = np.arange(-(-len(batch) // block) * block).reshape(-1, block) % len(batch)
    wanted = wanted[rows].any(1)
    cost = wanted.sum() * target.lanes(block)
    wanted &= target.allowance >= cost + target.lanes_moving(num_chains)

    def some(row: tuple[Array, Array]) -> tuple[Array, Array]:
        unknown = jnp.full(block, -np.inf, float), jnp.zeros_like(row[1])
        return lax.cond(row[0], lambda: target.map(target.level_and_gradient, row[1]), lambda: unknown)

    levels, gradients = lax.map(some, (wanted, batch[rows]))
    return levels.ravel()[: len(batch)], gradients.reshape(rows.size, -1)[: len(batch)], wanted.any() * cost
