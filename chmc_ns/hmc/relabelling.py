"""Permute the labels of exchangeable components, such as lines or planets (Fruhwirth-Schnatter 2001).

The target lists the labellings that the names and shapes of its parameters suggest. A permutation is a Metropolis
proposal like any other, so a labelling that is no symmetry is only rejected, and is then seldom tried.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.core.target import MOST_LABELLINGS, Target
from chmc_ns.hmc.differences import Components

CURIOSITY = 0.02  # measured: the weight of a labelling that is never accepted, where a symmetry has 1


def relabel(key: Array, target: Target, acceptance: Array, positions: Array) -> tuple[Array, Array, Components]:
    """Give each chain a labelling, and permute its components at random.

    `acceptance`, of shape (MOST_LABELLINGS,), is that of each labelling so far. Returns the new positions, a table
    of shape (chains, MOST_LABELLINGS) that marks what each chain tried, and the components.
    """
    (size, dim), count = positions.shape, len(target.labellings)
    most = max(len(table) for table in target.labellings)
    labels, sources = np.full((count, dim), -1), np.tile(np.arange(dim), (count, most, 1))
    for number, table in enumerate(target.labellings):
        labels[number, table] = np.arange(len(table))[:, None]
        # sources[number, c, j] is the coordinate that is to component c what j is to its own.
        sources[number][: len(table), table] = table[:, None]

    uniforms = jax.random.uniform(key, (size, most + 1), jnp.float32)
    cumulative = jnp.cumsum(acceptance[:count] ** 2 + CURIOSITY)
    chosen = jnp.sum(uniforms[:, :1] * cumulative[-1] > cumulative[:-1], axis=1)
    own = jnp.asarray(labels)[chosen]
    permutation = jnp.argsort(jnp.where(np.arange(most) <= own.max(1, keepdims=True), uniforms[:, 1:], 2), axis=1)
    donors = jnp.take_along_axis(permutation, jnp.maximum(own, 0), 1)
    permuted = jnp.take_along_axis(positions, jnp.asarray(sources)[chosen[:, None], donors, np.arange(dim)], 1)
    tried = (chosen[:, None] == np.arange(MOST_LABELLINGS)) & jnp.any(permuted != positions, 1, keepdims=True)
    return permuted, tried, Components(own, acceptance[chosen])
