"""Difference moves (ter Braak 2006): x + gamma (a - b), for two other points a and b.

With gamma = 1 and b in the island of x, they land in the island of a, so they need no clustering.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core import xp
from chmc_ns.core.target import Target
from chmc_ns.density.circles import unroll

# All are measured, on period searches.
WHOLE, SHORTEST = 0.5, 0.02  # gamma is 1 for this share of the moves, and else log-uniform down to the second
SOME, SUBSET = 0.5, 0.4  # this share of the moves change only a random subset of the coordinates, of this size
ONE_COMPONENT = 0.7  # share that change one component alone, if components are exchangeable
FEWEST_PARTNERS = 8  # a half of the run that has fewer borrows those of the other
# A partner that is related to the chain may pull it inwards, which would bias log Z high in many dimensions.
PARTNERS_PER_DIM = 1.5  # chosen as a precaution: with fewer, only discrete coordinates make these moves


class Partners(NamedTuple):
    points: Array  # (others, dim) the usable ones of one half of the run, then those of the other, then the rest
    plenty: Array  # () whether all coordinates may move


class Stretch(NamedTuple):
    """Each chain takes a and b from one stretch of the partners: that of its own half of the run."""

    first: Array  # (chains,)
    size: Array  # (chains,)


class Components(NamedTuple):
    """For each chain, a way to part the coordinates into components that may be exchangeable."""

    labels: Array  # (chains, dim) counted from 0, or -1 for a coordinate that is in none
    trust: Array  # (chains,) how often a relabelling is accepted


def find_partners(target: Target, points: Array, usable: Array, num_chains: int) -> tuple[Partners, Stretch]:
    own, others = target.halves or (jnp.zeros(num_chains, bool), jnp.zeros(len(points), bool))
    in_first, total = jnp.stack([usable & ~others, usable]).sum(1)
    first, count = jnp.where(own, in_first, 0), jnp.where(own, total - in_first, in_first)
    # One array sorts several times faster than keys with their rows.
    size, group = np.uint32(len(points)), jnp.where(usable, others, 2).astype(np.uint32)
    order, enough = lax.rem(jnp.sort(group * size + jnp.arange(size, dtype=np.uint32)), size), count >= FEWEST_PARTNERS
    partners = Partners(points[order], total >= PARTNERS_PER_DIM * points.shape[1])
    return partners, Stretch(jnp.where(enough, first, 0), jnp.where(enough, count, total))


def differences(target: Target, partners: Partners, stretch: Stretch, uniforms: Array) -> Array:
    """Shape (chains, dim): gamma (a - b), from uniform numbers of shape (3, chains). Angles take the short way."""
    a, b = xp.take(partners.points, stretch.first + jnp.minimum(uniforms[:2] * stretch.size, stretch.size - 1))
    gamma = SHORTEST ** jnp.maximum((uniforms[2] - WHOLE) / (1 - WHOLE), 0)
    return gamma[:, None] * (unroll(a - b, -np.pi, target.periodic) if target.periodic.any() else a - b)


def moving(components: Components | None, for_subset: Array, uniforms: Array) -> Array:
    """Shape (chains, dim): which coordinates move, from uniform numbers of shapes (dim,) and (3, chains)."""
    subset = for_subset <= jnp.maximum(for_subset.min(), SUBSET)
    chosen = subset | (uniforms[0] > SOME)[:, None]
    if components is None:
        return chosen
    label = (uniforms[1] * (components.labels.max(1) + 1)).astype(int)
    alone = uniforms[2] < ONE_COMPONENT * components.trust
    return jnp.where(alone[:, None], components.labels == label[:, None], chosen)
