"""Permute the labels of exchangeable components, such as lines or planets (Fruhwirth-Schnatter 2001).

The target lists the labellings that the names and shapes of its parameters suggest. `kernel.py` proposes a permutation
for each chain, which takes the place of its first difference move. That is a Metropolis proposal like any other, so a
labelling that is no symmetry is only rejected, and is then seldom tried.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.target import MOST_LABELLINGS, Target
from chmc_ns.density.symmetry import as_logits, as_shares, labellings_of
from chmc_ns.hmc.differences import Components

# Chosen by trial: the weight of a labelling that is never accepted, where a true symmetry has about 1.
CURIOSITY = 0.02
# Set by hand: every chain tries a labelling if their weights sum to this, and below it fewer do, in proportion.
ALL_TRY = 0.2
# Set by hand: the chains share so many permutations, since a sort for each would cost more than its trajectories.
PERMUTATIONS = 32
# Chosen by trial: in the running mean, the acceptance so far counts for this many chains.
INERTIA = 3


class Relabelling(NamedTuple):
    """The permutations that are proposed. Each field has a leading axis of chains."""

    position: Array  # (dim,)
    log_jacobian: Array  # () of the permutation, in the coordinates of that position
    tried: Array  # (MOST_LABELLINGS,) marks the chain's labelling, if it has one and the permutation changes anything
    components: Components


def propose(key: Array, target: Target, acceptance: Array, positions: Array) -> Relabelling:
    """Give chains a labelling by its `acceptance` so far, and permute the components at random."""
    own_dim, positions = positions.shape[1], as_shares(positions, target.sticks)
    (size, dim), count = positions.shape, len(target.labellings)
    labellings = labellings_of(target.labellings, dim)
    uniforms = jax.random.uniform(key, (size + PERMUTATIONS * labellings.sources.shape[1],), jnp.float32)
    scores, coordinates = uniforms[size:].reshape(PERMUTATIONS, -1), jnp.tile(np.arange(dim), (PERMUTATIONS, 1))
    sources = jax.vmap(lambda labelling: labelling.arranged(coordinates, scores))(labellings).reshape(-1, dim)
    cumulative = np.tri(count) @ (acceptance[:count] ** 2 + CURIOSITY)
    # A chain that tries nothing gets the labelling after the last, which has no components.
    chosen = jnp.sum(uniforms[:size, None] * jnp.maximum(cumulative[-1], ALL_TRY) > cumulative, axis=1)
    sources = xp.take(sources, chosen * PERMUTATIONS + np.arange(size) % PERMUTATIONS)
    permuted = jax.vmap(xp.take)(positions, sources)
    tried = (chosen[:, None] == np.arange(MOST_LABELLINGS)) & jnp.any(permuted != positions, 1, keepdims=True)
    labels, trust = xp.take(labellings.labels[:, :own_dim], chosen), xp.take(jnp.append(acceptance[:count], 0), chosen)
    return Relabelling(as_logits(permuted, target.sticks), jnp.zeros(size), tried, Components(labels, trust))


def next_acceptance(acceptance: Array, tried: Array, accepted: Array) -> Array:
    """Update each labelling's running mean of acceptance.

    `tried` has shape (chains, MOST_LABELLINGS), and `accepted` has shape (chains,).
    """
    passed, count = jnp.stack([accepted, jnp.ones_like(accepted)], dtype=float) @ tried.astype(float)
    return (passed + INERTIA * acceptance) / (count + INERTIA)
