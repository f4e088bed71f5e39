"""A model at many points. On the host, one compiled likelihood serves every stage but the chains and the climbs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from chmc_ns.core import xp
from chmc_ns.core.devices import lay_out
from chmc_ns.core.keys import substream
from chmc_ns.core.target import Anchors, Hierarchy, Target
from chmc_ns.model.model import Model
from chmc_ns.priors.prior import PyTree

LIKELIHOODS_PER_CALL = 250  # at most: enough to hide the cost of a call, and few are wasted to fill the last
POSITIONS_PER_CALL = 2048  # where no likelihood is evaluated


class Values(NamedTuple):
    """Each has shape (points,)."""

    log_prior: Array
    log_likelihood: Array
    within_walls: Array


class Decoded(NamedTuple):
    parameters: PyTree  # leaves of shape (points, ...)
    log_prior: Array  # (points,)


@dataclass(frozen=True)
class Evaluator:
    model: Model
    batch_size: int | None = None
    mesh: Mesh | None = None
    usual_size: int = LIKELIHOODS_PER_CALL  # a number of points that should split evenly into calls

    @property
    def per_call(self) -> int:
        calls = -(-self.usual_size // min(self.batch_size or LIKELIHOODS_PER_CALL, LIKELIHOODS_PER_CALL))
        return -(-self.usual_size // calls)

    @property
    def decoded_per_call(self) -> int:
        """A derived parameter can need as much memory as the likelihood."""
        return min(self.batch_size or POSITIONS_PER_CALL, POSITIONS_PER_CALL)

    @property
    def hierarchy(self) -> Hierarchy | None:
        """The model's, with anchors that take any batch of positions, on the host too, and can be passed to jit."""
        hierarchy = self.model.hierarchy
        return hierarchy and hierarchy._replace(anchors=jax.tree_util.Partial(_batched_anchors, self.model))

    def cost(self, size: int) -> int:
        """How many likelihoods `values` evaluates for so many points."""
        if xp.on_host():
            return size + -size % self.per_call
        return _target(self.model, self.batch_size, self.mesh).lanes(size)

    def values(self, positions: Array) -> Values:
        return self.in_calls(_values, positions, self.per_call, batch_size=self.batch_size, mesh=self.mesh)

    def decode(self, positions: Array) -> Decoded:
        return self.in_calls(_decode, positions, self.decoded_per_call, batch_size=self.batch_size)

    def parameters(self, position: Array) -> PyTree:
        """At one position."""
        return jax.tree.map(lambda x: x[0], self.decode(position[None]).parameters)

    def draw(self, key: Array, batch: Any, size: int) -> Array:
        """Shape (size, dim): draws from the prior. Each number of a batch gives others."""
        return self.call(_draw, key, batch, size=size)

    def prepare(self) -> None:
        """Start to compile what `decode` needs."""
        positions = np.zeros((self.decoded_per_call, self.model.dim), real())
        self.model.compiled(_decode, batch_size=self.batch_size).prepare(self.model, positions)

    def call(self, function: Callable[..., Any], *args: Any, **static: Any) -> Any:
        """`function(model, *args, **static)`, which is written for JAX."""
        if not xp.on_host():
            return function(self.model, *args, **static)
        return xp.fetch(self.model.compiled(function, **static)(self.model, *args))

    def in_calls(self, function: Callable[..., Any], rows: Array, size: int, *shared: Any, **static: Any) -> Any:
        """As `call`, for a function of each row. On the host it is compiled once, for this many rows at a time."""
        if not xp.on_host():
            return function(self.model, rows, *shared, **static)
        compiled, count = self.model.compiled(function, **static), len(rows)
        rows = np.asarray(rows, real())  # type: ignore[assignment]
        results = None
        for first in range(0, count, size):
            own = rows[first : first + size]
            full = own if len(own) == size else np.resize(own, (size, own.shape[1]))
            part, structure = jax.tree.flatten(compiled(self.model, full, *shared))
            # Filled in place, since the samples can be a gigabyte.
            results = results or [xp.empty_aligned((count, *x.shape[1:]), x.dtype) for x in part]
            for whole, x in zip(results, part, strict=True):
                whole[first : first + size] = np.asarray(x)[: len(own)]
        return jax.tree.unflatten(structure, results or [])


def real() -> np.dtype:
    """The type of JAX's floats."""
    return jnp.result_type(float)


def _target(model: Model, batch_size: int | None, mesh: Mesh | None) -> Target:
    return replace(model.target(), batch_size=batch_size, mesh=mesh)


def _values(model: Model, positions: Array, batch_size: int | None, mesh: Mesh | None) -> Values:
    target = _target(model, batch_size, mesh)
    values = target.map(
        lambda z: Values(model.log_prior(z), model.log_likelihood(z), target.within_walls(z)), positions
    )
    return lay_out(values, mesh, sharded=False)


def _decode(model: Model, positions: Array, batch_size: int | None) -> Decoded:
    return _target(model, batch_size, None).map(lambda z: Decoded(model.parameters(z), model.log_prior(z)), positions)


def _batched_anchors(model: Model, positions: Array) -> Anchors:
    if positions.ndim == 1:
        return model.anchors(positions)
    return Evaluator(model).in_calls(_anchors, positions, POSITIONS_PER_CALL)


def _anchors(model: Model, positions: Array) -> Anchors:
    return jax.vmap(model.anchors)(positions)


def _draw(model: Model, key: Array, batch: Array, size: int) -> Array:
    return jax.vmap(lambda row: model.draw(substream(substream(key, batch), row)))(jnp.arange(size))
