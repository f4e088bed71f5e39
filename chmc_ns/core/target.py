"""What a kernel is asked to sample, and what it hands back.

These types are all that `nested/` and a kernel know of each other. The model builds a `Target`, in which the density is
the prior and the level is log L, and the kernel answers with a `Move`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from chmc_ns.core.devices import lay_out

MOST_LABELLINGS = 8  # the most sets of exchangeable components that a target may list


class Points(NamedTuple):
    """A batch of positions, and the level at each."""

    position: Array  # (points, dim)
    level: Array  # (points,) in nested sampling, log L


class Tuning(NamedTuple):
    """How a move went. Each is a scalar, and a kernel may leave any at its default."""

    acceptance: Array | float = np.nan  # share of trajectories accepted
    bounce_rate: Array | float = np.nan  # share of steps that landed outside
    step_size: Array | float = np.nan
    num_steps: Array | float = np.nan
    num_trajectories: Array | float = np.nan
    num_modes: Array | float = 1.0  # that the kernel told apart; ours does not look for them
    position_memory: Array | float = 0.0  # largest correlation between seeds and end points
    resolution: Array | float = np.inf  # narrowest width of the region, in spacings of floats


class Move(NamedTuple):
    """What a kernel returns, beside its state."""

    points: Points  # one for each seed
    num_evaluations: Array | int  # () calls of `level`, over all chains
    num_nan: Array | int = 0  # () how many of them gave NaN
    nan_position: Array | float = np.nan  # (dim,) where one did
    tuning: Tuning = Tuning()
    complexity: Array | float = np.inf  # () about 1 in one ellipsoid; more in other regions, or if chains stay unmixed


class Anchors(NamedTuple):
    """The location and the scale of the prior of each coordinate, given the others."""

    location: Array  # (dim,)
    log_scale: Array  # (dim,)


class Hierarchy(NamedTuple):
    """Coordinates whose anchors depend on other coordinates."""

    anchors: Callable[[Array], Anchors]  # of a position
    level: np.ndarray  # (dim,) depth in the hierarchy: 0 for fixed anchors, and else above all that they depend on
    heavy: np.ndarray  # (dim,) whether the coordinate is asinh((value - location) / scale), and not the value


@dataclass(frozen=True)
class Target:
    """The density exp(log_density), restricted to level > threshold and to walls >= 0.

    The functions take one position of shape (dim,).
    """

    log_density: Callable[[Array], Array]
    level: Callable[[Array], Array]
    level_and_gradient: Callable[[Array], tuple[Array, Array]]
    threshold: Array | float  # ()
    walls: Callable[[Array], Array] | None  # gives (walls,)
    normals: Callable[[Array], Array] | None  # gives (walls, dim); None means the walls' gradients
    discrete: np.ndarray  # (dim,) coordinates that count only by their floor
    periodic: np.ndarray  # (dim,) coordinates with period 2 pi
    batch_size: int | None = None
    mesh: Mesh | None = None
    hierarchy: Hierarchy | None = None
    allowance: Array | float = np.inf  # () the most evaluations that a move may make, over all chains
    has_gradient: bool = True  # if not, `level_and_gradient` gives a gradient of zero
    halves: tuple[Array, Array] | None = None  # (seeds,) and (others,): which half of the run each point belongs to
    labellings: tuple[np.ndarray, ...] = ()  # each (components, size): coordinates that may be exchangeable by rows
    sticks: tuple[np.ndarray, ...] = ()  # each (shares - 1,): logits of a simplex. Its last share is labelled dim + i.
    block: int | None = None  # if given, the seeds come in blocks of this size
    num_blocks: Array | int = 1  # () and only the first so many blocks need to move

    @staticmethod
    def of_density(log_density: Callable[[Array], Array], **rest: Any) -> "Target":
        """Make a target with no level and no threshold, which only its walls restrict."""
        return Target(log_density, _flat, jax.value_and_grad(_flat), -np.inf, **rest)

    @property
    def has_level(self) -> bool:
        return self.level is not _flat

    @property
    def bounded(self) -> bool:
        """Tell whether there can be anything to bounce off."""
        return self.walls is not None or self.has_level

    def within_walls(self, position: Array) -> Array:
        return jnp.asarray(True) if self.walls is None else jnp.all(self.walls(position) >= 0)

    def map(self, function: Callable[..., Any], *batches: Any) -> Any:
        """Map a function over chains as `vmap` does, but within the batch size and spread over the mesh."""

        def block(batches: Any) -> Any:
            return lay_out(jax.vmap(function)(*lay_out(batches, self.mesh, True)), self.mesh, True)

        size = len(jax.tree.leaves(batches)[0])
        if self.batch_size is None or size <= self.batch_size:
            return block(batches)
        # Blocks of equal size compile once. The last is filled up with repeats.
        blocks = -(-size // self.batch_size)
        index = np.arange(self.lanes(size)).reshape(blocks, -1) % size
        results = jax.lax.map(block, jax.tree.map(lambda x: x[index], batches))
        return jax.tree.map(lambda x: x.reshape(index.size, *x.shape[2:])[:size], results)

    def lanes(self, size: int) -> int:
        """Count the times that `map` evaluates its function for a batch of this size, repeats included."""
        blocks = -(-size // (self.batch_size or size))
        return blocks * -(-size // blocks)

    def num_moving(self, num_seeds: int) -> Array | int:
        """Count the seeds that need to move, which are the first rows."""
        return num_seeds if self.block is None else self.num_blocks * self.block

    def lanes_moving(self, num_seeds: int) -> Array | int:
        """Count the evaluations that one step of all the moving chains takes, repeats included."""
        return self.num_blocks * self.lanes(self.block or num_seeds)


def stick_offsets(size: int) -> np.ndarray:
    """Give the shifts that NumPyro applies to the logits in stick breaking, so that z = 0 gives equal shares."""
    return np.log(np.arange(size, 0, -1))


def _flat(position: Array) -> Array:
    """Give zero, which is the level of a target that has none."""
    return jnp.zeros_like(position[0])


def with_gradient(
    value: Callable[[Array], Array], value_and_gradient: Callable[[Array], tuple[Array, Array]]
) -> Callable[[Array], Array]:
    """Make a function of a vector whose value comes from `value`, and whose `jax.grad` from `value_and_gradient`."""

    def tangent(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        value, gradient = value_and_gradient(*primals)
        return value, jnp.sum(gradient * tangents[0])

    function = jax.custom_jvp(lambda position: value(position))
    function.defjvp(tangent)
    return function
