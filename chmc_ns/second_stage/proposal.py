"""A mixture of Student-t densities, one for each mode, to draw importance samples from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from chmc_ns.core.target import Target
from chmc_ns.geometry.circles import unroll
from chmc_ns.geometry.cloud import fit_cloud
from chmc_ns.geometry.metric import Metric, Shape, shape_of
from chmc_ns.hmc.moves import Space
from chmc_ns.results.condensed import Condensed
from chmc_ns.results.posterior_modes import find_modes

# Each mode is a core that is nearly Gaussian and a halo with heavy tails, which keeps the weights bounded.
SHARES, HALO_DEGREES = (0.8, 0.2), 3


class Proposal(NamedTuple):
    metric: Metric
    log_shares: Array  # (modes,)
    seam: Array  # (dim,)

    @staticmethod
    def fit(posterior: Condensed, periodic: np.ndarray) -> "Proposal":
        metric, seam = find_modes(posterior, periodic)
        draws, room = unroll(posterior.positions, seam, periodic), metric.room
        labels, eps = metric.nearest(draws), float(np.finfo(draws.dtype).eps)

        def refit(mode: Array, shapes: Shape) -> Shape:
            shape = shape_of(fit_cloud(draws, labels == mode), eps)
            return jax.tree.map(lambda table, row: table.at[mode].set(row), shapes, shape)

        metric = metric._replace(shapes=lax.fori_loop(0, metric.num_modes, refit, metric.shapes))
        # A mode that is given too little costs far more than one that is given too much.
        shares = jnp.where(
            jnp.arange(room) < metric.num_modes, metric.shapes.num_points / len(draws) + 0.1 / metric.num_modes, 0
        )
        return Proposal(metric, jnp.log(shares / shares.sum()), seam)

    def degrees(self) -> np.ndarray:
        return np.array([20 + 2 * len(self.seam), HALO_DEGREES])

    def draw(self, key: Array, size: int) -> Array:
        """Shape (size, dim)."""
        keys = jax.random.split(key, 4)
        mode = jax.random.categorical(keys[0], self.log_shares, shape=(size,))
        core, halo = self.degrees().astype(float)
        degrees = jnp.where(jax.random.bernoulli(keys[1], SHARES[0], (size,)), core, halo)
        stretch = jnp.sqrt(degrees / jax.random.chisquare(keys[2], degrees))
        white = stretch[:, None] * jax.random.normal(keys[3], (size, len(self.seam)))
        return self.metric.shapes.centre[mode] + jax.vmap(lambda k, v: self.metric.products(k)[0](v))(mode, white)

    def log_density(self, position: Array) -> Array:
        return self.log_density_and_gradient(position)[0]

    def log_density_and_gradient(self, position: Array) -> tuple[Array, Array]:
        metric, nu, dim = self.metric, self.degrees().astype(position.dtype), len(position)
        constant = (
            jnp.log(jnp.asarray(SHARES)) + gammaln((nu + dim) / 2) - gammaln(nu / 2) - dim / 2 * jnp.log(nu * np.pi)
        )

        def component(k: Array, z: Array) -> Array:
            shape = metric.shape(k)
            white = (z - shape.centre) / shape.scale if shape.inverse is None else shape.inverse @ (z - shape.centre)
            terms = constant - (nu + dim) / 2 * jnp.log1p(white @ white / nu)
            return self.log_shares[k] - metric.shapes.log_det[k] + jnp.logaddexp(*terms)

        # The loop's length is traced, so reverse mode cannot go through it.
        def add(k: Array, total: tuple[Array, Array]) -> tuple[Array, Array]:
            value, gradient = jax.value_and_grad(component, 1)(k, position)
            combined = jnp.logaddexp(total[0], value)
            return combined, total[1] + jnp.exp(value - combined) * (gradient - total[1])

        return lax.fori_loop(0, metric.num_modes, add, (jnp.full_like(position[0], -np.inf), jnp.zeros_like(position)))

    def space(self, target: Target) -> Space:
        return Space(target, self.metric, self.seam if target.periodic.any() else None)
