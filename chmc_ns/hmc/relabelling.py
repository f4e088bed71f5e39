"""Permute the labels of exchangeable components, such as lines or planets (Fruhwirth-Schnatter 2001).

The target lists the labellings that the names and shapes of its parameters suggest. A permutation is a Metropolis
proposal like any other, so a labelling that is no symmetry is only rejected, and is then seldom tried.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.core.target import MOST_LABELLINGS, Target
from chmc_ns.density.symmetry import Labelling, labellings_of
from chmc_ns.hmc.differences import Components
from chmc_ns.hmc.moves import Chain, metropolis

CURIOSITY = 0.02  # measured: the weight of a labelling that is never accepted, where a symmetry has 1
INERTIA = 3  # measured: chains that the acceptance so far counts for


class Proposed(NamedTuple):
    positions: Array  # (chains, dim)
    tried: Array  # (chains, MOST_LABELLINGS) marks the labelling of each chain whose permutation changed anything
    test: Array  # (chains,) uniform
    components: Components


def propose(key: Array, target: Target, acceptance: Array, positions: Array) -> Proposed:
    """Give each chain a labelling by its `acceptance` so far, and permute the components at random."""
    (size, dim), count = positions.shape, len(target.labellings)
    labellings = labellings_of(target.labellings, dim)
    uniforms = jax.random.uniform(key, (size, 2 + labellings.sources.shape[1]), jnp.float32)
    cumulative = jnp.cumsum(acceptance[:count] ** 2 + CURIOSITY)
    chosen = jnp.sum(uniforms[:, :1] * cumulative[-1] > cumulative[:-1], axis=1, dtype=np.uint32)
    own = jax.tree.map(lambda x: x[chosen], labellings)
    permuted = jax.vmap(Labelling.arranged)(own, positions, uniforms[:, 2:])
    tried = (chosen[:, None] == np.arange(MOST_LABELLINGS)) & jnp.any(permuted != positions, 1, keepdims=True)
    return Proposed(permuted, tried, uniforms[:, 1], Components(own.labels, acceptance[chosen]))


def judge(target: Target, proposed: Proposed, old: Chain, new: Chain, acceptance: Array) -> tuple[Chain, Array]:
    """The chains after the Metropolis test, and the running mean of the acceptance."""
    allowed = jax.vmap(target.within_walls)(new.position) & (new.level > target.threshold)
    chains, accepted = jax.vmap(metropolis, (0, 0, 0, None, 0))(old, new, allowed, 0.0, proposed.test)
    change = jnp.sum(proposed.tried * (accepted[:, None] - acceptance), axis=0)
    return chains, acceptance + change / (proposed.tried.sum(0) + INERTIA)
