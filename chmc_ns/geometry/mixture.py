"""A mixture to draw from. Each component is a Gaussian core with a heavy-tailed halo, which keeps weights bounded."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.geometry.metric import Metric, Shape

HALO_SHARE, HALO_DEGREES = 0.15, 3  # of a Student t with the same scale
EVEN_SHARE = 0.1  # of the draws go to all components alike: one that gets too few costs far more than too many


class Component(NamedTuple):
    """In a `Mixture`, each field has a leading axis of components."""

    mass: Array  # () up to a constant; zero in rows that are not used
    centre: Array  # (dim,)
    factor: Array  # (dim, dim)
    inverse: Array  # (dim, dim)
    log_det: Array  # () of the factor
    mode: Array  # () the peak that it is a part of

    @staticmethod
    def of(shape: Shape, mass: Array, mode: Array) -> "Component":
        """From one shape, or a table of them."""
        identity = xp.eye(shape.scale.shape[-1], dtype=shape.scale.dtype)
        factor = identity * shape.scale[..., None] if shape.factor is None else shape.factor
        inverse = identity / shape.scale[..., None] if shape.inverse is None else shape.inverse
        return Component(mass, shape.centre, factor, inverse, shape.log_det, mode)

    def whiten(self, points: Array) -> tuple[Array, Array]:
        """The points whitened, and their squared distances."""
        white = (points - self.centre) @ self.inverse.T
        return white, xp.einsum("nd,nd->n", white, white)

    def log_core(self, squared: Array) -> Array:
        return -(squared + len(self.centre) * math.log(2 * math.pi)) / 2 - self.log_det

    def log_density(self, squared: Array) -> Array:
        dim, nu = len(self.centre), HALO_DEGREES
        constant = math.lgamma((nu + dim) / 2) - math.lgamma(nu / 2) - dim / 2 * math.log(nu * math.pi)
        halo = constant - (nu + dim) / 2 * xp.log1p(squared / nu) - self.log_det
        return xp.add_logs(math.log(1 - HALO_SHARE) + self.log_core(squared), math.log(HALO_SHARE) + halo)


class Mixture(NamedTuple):
    size: Array  # () only so many rows of `table` are used
    table: Component

    @staticmethod
    def of(metric: Metric) -> "Mixture":
        """A component for each mode."""
        used = xp.arange(metric.room) < metric.num_modes
        mass = xp.where(used, metric.shapes.num_points, 0)
        return Mixture(metric.num_modes, Component.of(metric.shapes, mass / mass.sum(), xp.arange(metric.room)))

    @property
    def room(self) -> int:
        return len(self.table.mass)

    def component(self, index: Array | int) -> Component:
        return jax.tree.map(lambda x: x[index], self.table)

    def with_component(self, index: Array | int, component: Component) -> "Mixture":
        table = jax.tree.map(lambda rows, row: xp.put(rows, index, row), self.table, component)
        return Mixture(xp.maximum(self.size, index + 1), table)

    def shares(self) -> Array:
        """Shape (room,): of the draws."""
        even = (xp.arange(self.room) < self.size) / self.size
        return (1 - EVEN_SHARE) * self.table.mass / self.table.mass.sum() + EVEN_SHARE * even

    def log_density(self, points: Array) -> Array:
        """Of the draws, at points of shape (points, dim)."""
        shares = self.shares()

        def add(index: Array, total: Array) -> Array:
            own = self.component(index)
            return xp.add_logs(total, xp.log(shares[index]) + own.log_density(own.whiten(points)[1]))

        return xp.fori_loop(0, self.size, add, xp.full(len(points), -np.inf, float))

    def cores(self, points: Array) -> tuple[Array, Array]:
        """The log density of the cores alone, and the mode of the one that is densest at each point."""

        def add(index: Array, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            own, (total, best, mode) = self.component(index), found
            term = xp.log(own.mass / self.table.mass.sum()) + own.log_core(own.whiten(points)[1])
            return xp.add_logs(total, term), xp.maximum(best, term), xp.where(term > best, own.mode, mode)

        nothing = xp.full(len(points), -np.inf, float)
        total, _, mode = xp.fori_loop(0, self.size, add, (nothing, nothing, xp.zeros(len(points), int)))
        return total, mode

    def draw(self, key: Array, stream: Array | int, size: int) -> Array:
        """Shape (size, dim)."""
        dim = self.table.centre.shape[1]
        white, for_chi, for_choices = xp.split(
            xp.normal(key, stream, (size, dim + HALO_DEGREES + 2)), [dim, dim + HALO_DEGREES], axis=1
        )
        for_halo, for_component = xp.special("ndtr")(for_choices).T
        stretch = xp.where(for_halo < HALO_SHARE, 1 / xp.sqrt(xp.mean(for_chi**2, axis=1)), 1)
        return self.place(for_component, stretch[:, None] * white)

    def place(self, uniform: Array, white: Array) -> Array:
        """Put each whitened point in a component, which its uniform number chooses by the shares."""
        chosen = xp.minimum(xp.sum(uniform[:, None] > xp.cumsum(self.shares()), axis=1), self.size - 1)

        def fill(index: Array, points: Array) -> Array:
            own = self.component(index)
            return xp.where(chosen[:, None] == index, own.centre + white @ own.factor.T, points)

        return xp.fori_loop(0, self.size, fill, xp.zeros_like(white))
