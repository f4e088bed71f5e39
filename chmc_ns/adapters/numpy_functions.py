"""A likelihood and a prior transform in plain NumPy, as dynesty, UltraNest and nautilus take them."""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.core.failures import remembered
from chmc_ns.model.arguments import Structure, flatten_in_order
from chmc_ns.priors.charts import is_distribution
from chmc_ns.priors.prior import CubeLikelihood, Prior, PyTree

POINTS_PER_TASK = 16  # of a vectorized function in a pool: a usual batch then has work for several processes
BELOW_ONE, ABOVE_ZERO = np.nextafter(1.0, 0.0), np.finfo(float).tiny  # on a face, a quantile function is infinite


class Pool(Protocol):
    def map(self, function: Any, items: Any, /) -> Iterable[Any]: ...


def from_numpy(
    log_likelihood: Callable[..., Any],
    prior_transform: Callable[[np.ndarray], Any],
    ndim: int,
    *,
    vectorized: bool = False,
    pool: Pool | None = None,
    periodic: Sequence[int] = (),
) -> tuple[CubeLikelihood, Prior]:
    """The `(log_likelihood, prior)` of two functions that JAX cannot trace. They are always called in float64.

    Args:
        log_likelihood: Takes what `prior_transform` returns, then any `args` of the run, and returns a number.
        prior_transform: Takes a point of the unit cube, which it may change, and returns an array or a dictionary.
        ndim: The dimension of the cube.
        vectorized: Whether both take many points at once, along a leading axis.
        pool: Anything with `map(function, items)`, to spread each batch of points over.
        periodic: The axes of the cube whose two faces are joined, or a mask with a boolean for each axis.
    """
    for name, function in ("log_likelihood", log_likelihood), ("prior_transform", prior_transform):
        if not callable(function):
            raise TypeError(f"{name} is {function!r:.40}. The order is (log_likelihood, prior_transform, ndim).")
    if pool is not None and not hasattr(pool, "map"):
        raise TypeError(f"pool is {pool!r:.40}. Give an object with a map method, such as multiprocessing.Pool(4).")
    bridge = _Bridge(_Functions(log_likelihood, prior_transform, vectorized), pool, operator.index(ndim))
    transform = bridge.transform
    prior = Prior.from_unit_cube(transform, ndim, periodic=periodic)
    return CubeLikelihood(bridge.log_likelihood, transform, bridge.log_likelihood_of_cube, bridge.on_host), prior


@dataclass(frozen=True)
class _Functions:
    """The user's own. Each method takes one task: a point, or several if they are vectorized."""

    user_likelihood: Callable[..., Any]
    user_transform: Callable[[np.ndarray], Any]
    vectorized: bool

    def transform(self, u: np.ndarray) -> PyTree:
        try:
            value = self.user_transform(np.clip(u, ABOVE_ZERO, BELOW_ONE))  # a copy
        except Exception as error:
            error.add_note(f"Raised by prior_transform at u = {_in_full(u)}")
            raise
        if value is None:
            raise TypeError("prior_transform returned None. Return the parameters, even if it changes u in place.")
        if isinstance(value, Mapping):
            return dict(value)
        return np.asarray(value)

    def log_likelihood(self, args: tuple[Any, ...], parameters: PyTree) -> np.ndarray:
        try:
            # A copy, so that the note has the point as it was.
            value = self.user_likelihood(_map_in_order(_copied, parameters), *args)
        except Exception as error:
            error.add_note(f"Raised by log_likelihood at {_in_full(parameters)}")
            raise
        level = np.asarray(value[0] if isinstance(value, tuple) else value)  # what follows it is a blob
        wanted = len(jax.tree.leaves(parameters)[0]) if self.vectorized else 1
        if level.dtype.kind not in "iuf" or level.size != wanted:
            raise TypeError(
                f"log_likelihood returned {value!r:.60} at {_in_full(parameters):.200}. "
                "It must return one real number for each point, and -inf where that is ruled out."
            )
        return level.astype(float).ravel()

    def of_sorted(self, arrange: "_Arrangement", args: tuple[Any, ...], parameters: PyTree) -> np.ndarray:
        """The log likelihood of parameters that have been through JAX."""
        return self.log_likelihood(args, arrange(parameters))

    def both(self, args: tuple[Any, ...], u: np.ndarray) -> np.ndarray:
        parameters = self.transform(u)
        try:
            return self.log_likelihood(args, parameters)
        except Exception:
            # Name the one point that fails, if it fails alone too.
            if self.vectorized and len(u) > 1:
                for row in u:
                    self.both(args, row[None])
            raise


class _Bridge:
    """The same as functions of JAX. A batch of points is one callback."""

    def __init__(self, functions: _Functions, pool: Pool | None, ndim: int) -> None:
        if ndim < 1:
            raise ValueError(f"ndim is {ndim}. Give the number of parameters, at least 1.")
        self.functions, self.pool, self.ndim = functions, pool, ndim
        centre = np.full(ndim, 0.5)
        example = functions.transform(np.stack([centre] * 2) if functions.vectorized else centre)
        if functions.vectorized:
            if any(np.shape(leaf)[:1] != (2,) for leaf in jax.tree.leaves(example)):
                raise ValueError("With vectorized=True, prior_transform must return a row for each row of u.")
            example = jax.tree.map(lambda x: x[0], example)
        self.shapes = jax.tree.map(np.shape, example)
        self.structure: Any = jax.tree.structure(example)
        self.arrange = _arrangement(example)

    def transform(self, u: Array) -> PyTree:
        shapes = self.structure.flatten_up_to(self.shapes)
        results = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]
        return jax.pure_callback(self._transform, self.structure.unflatten(results), u, vmap_method="expand_dims")

    def log_likelihood(self, parameters: PyTree, *args: Any) -> Array:
        callback = _Callback(self._of_parameters, _arrangement(args))
        return jax.pure_callback(callback, _scalar(), parameters, args, vmap_method="expand_dims")

    def log_likelihood_of_cube(self, u: Array, *args: Any) -> Array:
        callback = _Callback(self._of_cube, _arrangement(args))
        return jax.pure_callback(callback, _scalar(), u, args, vmap_method="expand_dims")

    def on_host(self, u: np.ndarray, *args: Any) -> float:
        point = np.asarray(u, float)
        return self.functions.both(args, point[None] if self.functions.vectorized else point).item()

    def _transform(self, u: Array) -> PyTree:
        with remembered():
            # Batches are filled up with repeats.
            distinct, place = np.unique(np.asarray(u, float).reshape(-1, self.ndim), axis=0, return_inverse=True)
            join = np.concatenate if self.functions.vectorized else np.stack
            table = jax.tree.map(lambda *x: join(x), *self._map(self.functions.transform, distinct))
            return jax.tree.map(lambda x: x[place.reshape(u.shape[:-1])].astype(u.dtype), table)

    def _of_cube(self, u: Array, args: tuple[Any, ...], arrange: "_Arrangement") -> np.ndarray:
        return self._levels(lambda args: partial(self.functions.both, arrange(args)), u, args, u.ndim - 1)

    def _of_parameters(self, parameters: PyTree, args: tuple[Any, ...], arrange: "_Arrangement") -> np.ndarray:
        def task(args: tuple[Any, ...]) -> Callable[[PyTree], np.ndarray]:
            return partial(self.functions.of_sorted, self.arrange, arrange(args))

        axes = jax.tree.leaves(parameters)[0].ndim - len(self.structure.flatten_up_to(self.shapes)[0])
        return self._levels(task, parameters, args, axes)

    def _levels(
        self, task: Callable[[Any], Callable[[PyTree], np.ndarray]], points: PyTree, args: Any, axes: int
    ) -> np.ndarray:
        """Each `vmap` gave every array a leading axis, of length 1 where the array is not batched."""

        def spread(tree: Any, shape: tuple[int, ...]) -> Any:
            return jax.tree.map(lambda x: np.broadcast_to(_widened(x), shape + x.shape[axes:]), tree)

        data_sets = np.broadcast_shapes((1,) * axes, *(x.shape[:axes] for x in jax.tree.leaves(args)))
        shape = np.broadcast_shapes(data_sets, *(x.shape[:axes] for x in jax.tree.leaves(points)))
        owner = np.broadcast_to(np.arange(np.prod(data_sets, dtype=int)).reshape(data_sets), shape)
        levels = np.empty(shape, jax.tree.leaves(points)[0].dtype)
        points, args = spread(points, shape), spread(args, data_sets)
        with remembered(), np.errstate(over="ignore" if levels.itemsize < 8 else None):
            for number, index in enumerate(np.ndindex(data_sets)):
                own_args = jax.tree.map(operator.itemgetter(index), args)
                own_points = jax.tree.map(operator.itemgetter(owner == number), points)
                levels[owner == number] = np.concatenate(self._map(task(own_args), own_points))
        return levels

    def _map(self, function: Callable[[Any], Any], points: PyTree) -> list[Any]:
        """The function of each task that these points make."""
        size = len(jax.tree.leaves(points)[0])
        rows: Iterable[int | slice] = range(size)
        if self.functions.vectorized:
            step = size if self.pool is None else POINTS_PER_TASK
            rows = [slice(first, first + step) for first in range(0, size, step)]
        tasks = [jax.tree.map(operator.itemgetter(row), points) for row in rows]
        return list((map if self.pool is None else self.pool.map)(function, tasks))


@dataclass(frozen=True)
class _Arrangement:
    """JAX sorts the keys of dictionaries. This puts them back in the order that the user gave them."""

    structure: Structure
    places: tuple[int, ...]  # of each leaf among the sorted ones

    def __call__(self, tree: PyTree) -> PyTree:
        leaves = jax.tree.leaves(tree, is_leaf=is_distribution)
        return self.structure.unflatten(leaves[place] for place in self.places)


def _arrangement(tree: PyTree) -> _Arrangement:
    leaves, structure = flatten_in_order(tree)
    as_sorted = jax.tree.leaves(structure.unflatten(range(len(leaves))))
    return _Arrangement(structure, tuple(np.argsort(as_sorted).tolist()))


@dataclass(frozen=True)
class _Callback:
    """A method of a bridge. Equal ones do the same, so that a second run need not compile again."""

    method: Callable[..., np.ndarray]
    arrange: _Arrangement
    compared_by_value = True

    def __call__(self, points: PyTree, args: tuple[Any, ...]) -> np.ndarray:
        return self.method(points, args, self.arrange)


def _map_in_order(function: Callable[[Any], Any], tree: PyTree) -> PyTree:
    if isinstance(tree, np.ndarray):
        return function(tree)
    leaves, structure = flatten_in_order(tree)
    return structure.unflatten(map(function, leaves))


def _scalar() -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((), jnp.result_type(float))


def _widened(x: Array) -> np.ndarray:
    return np.asarray(x, float if x.dtype.kind == "f" else None)


def _copied(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _in_full(point: PyTree) -> str:
    """With every digit, so that the user can call their function there."""
    return repr(jax.tree.map(lambda x: np.asarray(x).tolist(), point))
