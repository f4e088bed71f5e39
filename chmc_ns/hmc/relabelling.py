"""Permute the labels of exchangeable components, such as lines or planets (Fruhwirth-Schnatter 2001).

The target lists the labellings that the names and shapes of its parameters suggest. A permutation is a Metropolis
proposal like any other, so a labelling that is no symmetry is only rejected, and is then seldom tried.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.core.target import MOST_LABELLINGS, Target
from chmc_ns.density.symmetry import Labelling, labellings_of
from chmc_ns.hmc.differences import Components

CURIOSITY = 0.02  # measured: the weight of a labelling that is never accepted, where a symmetry has 1


def relabel(key: Array, target: Target, acceptance: Array, positions: Array) -> tuple[Array, Array, Components]:
    """Give each chain a labelling, and permute its components at random.

    `acceptance`, of shape (MOST_LABELLINGS,), is that of each labelling so far. Returns the new positions, a table
    of shape (chains, MOST_LABELLINGS) that marks what each chain tried, and the components.
    """
    (size, dim), count = positions.shape, len(target.labellings)
    labellings = labellings_of(target.labellings, dim)
    uniforms = jax.random.uniform(key, (size, 1 + labellings.sources.shape[1]), jnp.float32)
    cumulative = jnp.cumsum(acceptance[:count] ** 2 + CURIOSITY)
    chosen = jnp.sum(uniforms[:, :1] * cumulative[-1] > cumulative[:-1], axis=1)
    own = jax.tree.map(lambda x: x[chosen], labellings)
    permuted = jax.vmap(Labelling.arranged)(own, positions, uniforms[:, 1:])
    tried = (chosen[:, None] == np.arange(MOST_LABELLINGS)) & jnp.any(permuted != positions, 1, keepdims=True)
    return permuted, tried, Components(own.labels, acceptance[chosen])
