"""`sample_constrained`: the kernel alone."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from chmc_ns.core.devices import is_traced
from chmc_ns.core.keys import checked_key
from chmc_ns.core.settings import public
from chmc_ns.core.sizes import MOST_LIVE, MOST_STEPS, check_dimensions, check_numbers, whole_number
from chmc_ns.core.target import Target
from chmc_ns.hmc import standalone
from chmc_ns.hmc.kernel import ConstrainedHMC
from chmc_ns.priors.charts import as_normals, as_walls
from chmc_ns.priors.prior import PyTree


class Chains(NamedTuple):
    """What `sample_constrained` returns."""

    samples: PyTree  # like `initial`, with leaves of shape (chains, samples, ...)
    acceptance_rate: Array  # (chains,)
    bounce_rate: Array  # (chains,)


@public
def sample_constrained(
    key: Array,
    log_density: Callable[[PyTree], Array],
    constraint: Callable[[PyTree], Array],
    initial: PyTree,
    *,
    num_samples: int = 1000,
    num_chains: int = 8,
    num_warmup: int = 30,
    kernel: ConstrainedHMC | None = None,
    normal: Callable[[PyTree], PyTree] | None = None,
) -> Chains:
    """Sample exp(log_density) where every entry of `constraint` is >= 0, by constrained HMC.

    Args:
        key: The source of every random draw.
        log_density: The log density of one point, up to a constant.
        constraint: Returns an array of walls.
        initial: One allowed point, a pytree of real numbers.
        num_samples: Draws per chain. Each is several trajectories after the last, and nearly independent.
        num_chains: Chains that are kept.
        num_warmup: Moves of a few hundred chains that tune the kernel, and are then dropped.
        kernel: `ConstrainedHMC()` by default.
        normal: The walls' normals, shaped like `jax.jacobian(constraint)`, in place of their gradients.
    """
    key = checked_key(key)
    sizes = (
        whole_number("num_chains", num_chains, 1, MOST_LIVE),
        whole_number("num_samples", num_samples, 1),
        whole_number("num_warmup", num_warmup, 1, MOST_STEPS),
    )
    start, unravel = ravel_pytree(jax.tree.map(lambda x: jnp.asarray(x, float), initial))
    check_dimensions(len(start))
    check_numbers("The samples", sizes[0] * sizes[1] * len(start), "Lower num_chains or num_samples.")
    density, walls = jnp.asarray(log_density(unravel(start))), as_walls(constraint(unravel(start)))
    if density.shape:
        raise ValueError(f"log_density returned shape {density.shape}, but must return a scalar. Sum it.")
    if not is_traced(density, walls) and not (np.isfinite(density) and np.all(walls >= 0)):
        raise ValueError(
            f"At initial, log_density is {density} and constraint is {walls}. "
            "Start where the first is finite and every entry of the second is >= 0."
        )
    target = Target.of_density(
        lambda z: jnp.asarray(log_density(unravel(z)), float),
        walls=lambda z: as_walls(constraint(unravel(z))),
        normals=None if normal is None else lambda z: as_normals(normal(unravel(z)), len(walls)),
        discrete=np.zeros(len(start), bool),
        periodic=np.zeros(len(start), bool),
    )

    @jax.jit
    def sample(key: Array, start: Array) -> Chains:
        positions, *rates = standalone.sample(key, kernel or ConstrainedHMC(), target, start, *sizes)
        return Chains(jax.vmap(jax.vmap(unravel))(positions), *rates)

    return sample(key, start)
