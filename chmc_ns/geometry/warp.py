"""Nonlinear coordinates for a cloud of points: a slide for what the model tells, then a bend for what the points do."""

from dataclasses import dataclass

from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.target import Hierarchy
from chmc_ns.geometry.bend import Bend
from chmc_ns.geometry.marginals import Marginals
from chmc_ns.geometry.slide import Slide


@dataclass(frozen=True)
class Warp:
    """position = slide(bend(marginals(u))). Any part may be absent. Both methods take shape (..., dim)."""

    hierarchy: Hierarchy | None = None
    slide: Slide | None = None
    bend: Bend | None = None
    marginals: Marginals | None = None

    @property
    def is_identity(self) -> bool:
        return self.slide is None and self.bend is None and self.marginals is None

    def to_position(self, u: Array) -> tuple[Array, Array]:
        """The position, and the log Jacobian of this map."""
        position, total = u, xp.zeros_like(u[..., 0])
        for part in self.marginals, self.bend:
            if part is not None:
                position, more = part.to_position(position)
                total = total + more
        if self.slide is not None and self.hierarchy is not None:
            position, more = self.slide.to_position(self.hierarchy, position)
            total = total + more
        return position, total

    def from_position(self, position: Array) -> tuple[Array, Array]:
        """The coordinates, and the same log Jacobian: that of `to_position`."""
        u, total = position, xp.zeros_like(position[..., 0])
        if self.slide is not None and self.hierarchy is not None:
            u, total = self.slide.from_position(self.hierarchy, u)
        for part in self.bend, self.marginals:
            if part is not None:
                u, more = part.from_position(u)
                total = total + more
        return u, total
