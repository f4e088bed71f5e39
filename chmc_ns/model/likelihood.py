"""Evaluate a model at many points, under a trace or on the host.

The start of a run, `results.finalise` and the second stage reach the model through a `Likelihood`. On the host it cuts
any number of points into calls of one size, so one compiled likelihood serves every stage but the chains and the
climbs. Under a trace it calls the model directly.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from chmc_ns.core import devices, lanes, xp
from chmc_ns.core.keys import substream
from chmc_ns.core.target import Anchors, Hierarchy, Target
from chmc_ns.model.model import Model
from chmc_ns.priors.prior import PyTree

USUAL_SIZE = 1000  # Every batch of the second stage is a multiple of this by default.
POSITIONS_PER_CALL = 2048  # The most points in one call that evaluates no likelihood.


class Values(NamedTuple):
    """The log prior, log L, and whether the prior's constraints hold. Each has shape (points,)."""

    log_prior: Array
    log_likelihood: Array
    within_walls: Array


class Decoded(NamedTuple):
    """The user's parameters at some positions, and the log prior of those positions."""

    parameters: PyTree  # leaves of shape (points, ...)
    log_prior: Array  # (points,)


@dataclass(frozen=True)
class Likelihood:
    """A model, with the limit on its batches and the devices over which it is evaluated.

    This is all that the second stage knows of where its values come from. The model may be an emulator's, and
    `host.calls` has the kinds that keep a journal, or that call functions in NumPy.
    """

    model: Model
    batch_size: int | None = None  # the most points that are evaluated at once, or None for no limit
    mesh: Mesh | None = None
    usual_size: int = USUAL_SIZE  # a number of points that should split evenly into calls
    most_per_call: int = field(default_factory=lambda: devices.width())

    @property
    def is_dear(self) -> bool:
        """Whether every call counts, whatever the price that the model's operations suggest."""
        return False

    @property
    def has_gradient(self) -> bool:
        """Whether the search may follow the model's gradient. A dear call gives a value alone."""
        return self.model.layout.gradients != "none" and not self.is_dear

    @property
    def per_call(self) -> int:
        """The number of likelihoods in one call on the host. It splits `usual_size` evenly, within the limits."""
        calls = -(-self.usual_size // min(self.batch_size or self.most_per_call, self.most_per_call))
        return -(-self.usual_size // calls)

    @property
    def decoded_per_call(self) -> int:
        """The number of positions that one call decodes on the host.

        It obeys `batch_size`, since a derived parameter can need as much memory as the likelihood.
        """
        return min(self.batch_size or POSITIONS_PER_CALL, POSITIONS_PER_CALL)

    @property
    def hierarchy(self) -> Hierarchy | None:
        """The model's hierarchy, or None if it has none.

        Its anchors take one position or a batch, on the host too, and can be passed to jit.
        """
        hierarchy = self.model.hierarchy
        return hierarchy and hierarchy._replace(anchors=jax.tree_util.Partial(_batched_anchors, self.model))

    @property
    def _layout(self) -> dict[str, Any]:
        return dict(batch_size=self.batch_size, mesh=self.mesh, most_per_call=self.most_per_call)

    def cost(self, size: int) -> int:
        """Count the likelihoods that `values` evaluates for `size` points, with those that only pad a call."""
        if xp.on_host():
            return size + -size % self.per_call
        return _target(self.model, self.batch_size, self.mesh).lanes(size)

    def values(self, positions: Array) -> Values:
        """Evaluate the prior, the likelihood and the constraints at positions of shape (points, dim)."""
        return self.in_calls(_values, positions, self.per_call, **self._layout)

    def may_go_on(self, wanted: Any, doing: Callable[[], str]) -> Any:
        """Tell whether to do more work that is `wanted`. A job on the host says what it is doing, and may decline."""
        return wanted

    def decode(self, positions: Array) -> Decoded:
        """Give the parameters and the log prior at positions of shape (points, dim), with no call of the likelihood."""
        return self.in_calls(_decode, positions, self.decoded_per_call, batch_size=self.batch_size)

    def parameters(self, position: Array) -> PyTree:
        """Give the user's parameters at one position."""
        return jax.tree.map(lambda x: x[0], self.decode(position[None]).parameters)

    def draw(self, key: Array, batch: Any, size: int) -> Array:
        """Draw positions of shape (size, dim) from the prior. Each value of the integer `batch` gives other draws."""
        return self.call(_draw, key, batch, size=size)

    def prepare(self) -> None:
        """Start to compile what `decode` needs."""
        positions = np.zeros((self.decoded_per_call, self.model.dim), real())
        self.model.compiled(_decode, batch_size=self.batch_size).prepare(self.model, positions)

    def prepare_values(self, key: Array, num_draws: int) -> None:
        """Start to compile `values`, and `draw` for so many draws."""
        positions = np.zeros((self.per_call, self.model.dim), real())
        self.model.compiled(_values, **self._layout).prepare(self.model, positions)
        self.model.compiled(_draw, size=num_draws).prepare(self.model, key, 0)

    def call(self, function: Callable[..., Any], *args: Any, **static: Any) -> Any:
        """Give `function(model, *args, **static)`, for a function that is written in JAX.

        On the host it is compiled, and its results come back as NumPy arrays.
        """
        if not xp.on_host():
            return function(self.model, *args, **static)
        return xp.fetch(self.model.compiled(function, **static)(self.model, *args))

    def in_calls(self, function: Callable[..., Any], rows: Array, size: int, *shared: Any, **static: Any) -> Any:
        """Give `function(model, rows, *shared, **static)`, for a function that treats each row by itself.

        On the host it is compiled once, for `size` rows at a time, and the last call is padded with repeats.
        """
        if not xp.on_host():
            return function(self.model, rows, *shared, **static)
        compiled, count = self.model.compiled(function, **static), len(rows)
        rows = np.asarray(rows, real())  # type: ignore[assignment]
        results = None
        for first in range(0, count, size):
            own = rows[first : first + size]
            full = own if len(own) == size else np.resize(own, (size, own.shape[1]))
            part, structure = jax.tree.flatten(compiled(self.model, full, *shared))
            # The results are filled in place, since the samples can take a gigabyte.
            results = results or [xp.empty_aligned((count, *x.shape[1:]), x.dtype) for x in part]
            for whole, x in zip(results, part, strict=True):
                whole[first : first + size] = np.asarray(x)[: len(own)]
        return jax.tree.unflatten(structure, results or [])


def real() -> np.dtype:
    """Give JAX's present type of float: float32, or float64 if that is enabled."""
    return jnp.result_type(float)


def _target(model: Model, batch_size: int | None, mesh: Mesh | None) -> Target:
    return replace(model.target(), batch_size=batch_size, mesh=mesh)


def _values(model: Model, positions: Array, batch_size: int | None, mesh: Mesh | None, most_per_call: int) -> Values:
    """Evaluate the model. `most_per_call` only keeps the programs for small and for large calls apart."""
    target = _target(model, batch_size, mesh)

    def at(z: Array) -> Values:
        return Values(model.log_prior(z), model.log_likelihood(z), target.within_walls(z))

    return devices.lay_out(lanes.packed(lambda: target.map(at, positions), len(positions)), mesh, sharded=False)


def _decode(model: Model, positions: Array, batch_size: int | None) -> Decoded:
    return _target(model, batch_size, None).map(lambda z: Decoded(model.parameters(z), model.log_prior(z)), positions)


def _batched_anchors(model: Model, positions: Array) -> Anchors:
    """Give the anchors at one position, or at each row of a batch."""
    if positions.ndim == 1:
        return model.anchors(positions)
    return Likelihood(model).in_calls(_anchors, positions, POSITIONS_PER_CALL)


def _anchors(model: Model, positions: Array) -> Anchors:
    return jax.vmap(model.anchors)(positions)


def _draw(model: Model, key: Array, batch: Array, size: int) -> Array:
    return jax.vmap(lambda row: model.draw(substream(substream(key, batch), row)))(jnp.arange(size))
