"""The prior of a model that is given as one log density, with no prior apart.

`evidence_from_draws` integrates such a density over all of its coordinates, so the prior's own density is 1 everywhere.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from chmc_ns.core.keys import substream
from chmc_ns.priors.charts import Chart, Kind
from chmc_ns.priors.prior import PyTree

REACH = 20  # chosen: the search for missed modes looks over a Gaussian that is so many times as wide as the draws


@dataclass
class Flat(Chart):
    """A density of 1, in the user's own coordinates. Its draws only tell the search where to look."""

    centre: PyTree  # of the posterior draws
    scale: PyTree  # their standard deviations

    def draw(self, key: Array) -> PyTree:
        centres, structure = jax.tree.flatten(self.centre)
        noise = [jax.random.normal(substream(key, index), jnp.shape(x)) for index, x in enumerate(centres)]
        return jax.tree.map(
            lambda x, s, z: x + REACH * s * z, self.centre, self.scale, jax.tree.unflatten(structure, noise)
        )

    def decode(self, z: PyTree) -> tuple[PyTree, Array]:
        return z, jnp.zeros(())

    def kinds(self) -> PyTree:
        return jax.tree.map(lambda _: Kind.REAL, self.centre)
