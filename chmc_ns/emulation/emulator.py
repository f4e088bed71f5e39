"""Define the emulator of log L: a network for each mode, as in a mixture of experts (Jacobs and others 1991).

`training` fits an `Emulator`. `emulated` puts it in place of a model's likelihood, so that the usual chains and climbs
can run on it with no true calls.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core import xp
from chmc_ns.density.circles import unroll
from chmc_ns.density.gaussian import Gaussian
from chmc_ns.emulation.network import Network, quadratic
from chmc_ns.model.model import Model

MOST_EXPERTS = 32  # chosen by argument: each expert adds to the time of every evaluation


class Expert(NamedTuple):
    """The emulator of one mode: log L = base + unit * network(u), where the Gaussian `frame` whitens a point to u."""

    frame: Gaussian
    network: Network
    base: Array  # ()
    unit: Array  # ()

    def __call__(self, positions: Array, periodic: np.ndarray) -> Array:
        return self.base + self.unit * self.network(whitened(self.frame, positions, periodic).astype(np.float32))


class Emulator(NamedTuple):
    """A table of experts, of fixed size. A point belongs to the expert whose frame is densest there."""

    size: Array  # () only so many rows of `experts` are used
    experts: Expert  # each field has a leading axis of MOST_EXPERTS

    @staticmethod
    def empty(dim: int) -> "Emulator":
        """Give an emulator with no experts, whose arrays have the shapes of a trained one."""
        with xp.host():
            zero, network = xp.zeros(()), quadratic(np.random.default_rng(0), np.eye(dim + 1, dim), 0)
            blank = Expert(Gaussian(xp.zeros(dim), xp.eye(dim), xp.eye(dim), zero), network, zero, zero)
            table = jax.tree.map(lambda x: np.zeros((MOST_EXPERTS, *x.shape), x.dtype), blank)
            return Emulator(xp.zeros((), np.int32), table)

    @staticmethod
    def of(experts: list[Expert]) -> "Emulator":
        """Stack the experts into a table, and fill its spare rows with repeats."""
        table = jax.tree.map(lambda *rows: np.resize(np.stack(rows), (MOST_EXPERTS, *np.shape(rows[0]))), *experts)
        return Emulator(xp.asarray(len(experts), np.int32), table)

    def expert(self, index: Array | int) -> Expert:
        return jax.tree.map(lambda rows: xp.row(rows, index), self.experts)


def whitened(frame: Gaussian, positions: Array, periodic: np.ndarray) -> Array:
    """Give the positions in the frame's whitened coordinates. Angles are measured the short way from its centre."""
    offset = positions - frame.centre
    return (unroll(offset, -np.pi, periodic) if periodic.any() else offset) @ frame.inverse.T


def closeness(frame: Gaussian, positions: Array, periodic: np.ndarray) -> Array:
    """Give the frame's log density at the positions, which decides the expert that each belongs to."""
    return frame.log_density(xp.sum(whitened(frame, positions, periodic) ** 2, axis=-1))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Emulated(Model):
    """A model with its own prior, and an emulator in place of its likelihood."""

    emulator: Emulator

    def log_likelihood(self, z: Array) -> Array:
        return self.log_likelihood_and_gradient(z)[0]

    def log_likelihood_and_gradient(self, z: Array) -> tuple[Array, Array]:
        """Give the value and gradient of the expert that z belongs to. A value that is not finite becomes -inf."""
        periodic = self.target().periodic

        def consult(index: Array, best: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            expert = self.emulator.expert(index)
            own = closeness(expert.frame, z, periodic), *jax.value_and_grad(expert.__call__)(z, periodic)
            return xp.choose_rows(own[0] > best[0], own, best)

        nothing = jnp.full((), -np.inf, z.dtype)
        _, level, gradient = lax.fori_loop(0, self.emulator.size, consult, (nothing, nothing, jnp.zeros_like(z)))
        return jnp.where(jnp.isfinite(level), level, -np.inf), gradient


def emulated(model: Model, emulator: Emulator) -> Emulated:
    """Give the model with this emulator for its likelihood, which has a gradient even if the true one has none."""
    layout = model.layout._replace(gradients="reverse", calls_out=False)
    return Emulated(model.data, model.derived, model.program, layout, jax.device_put(emulator))
