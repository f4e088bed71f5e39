"""Read points that the user gives in their own parameters: another sampler's draws, or guesses at modes.

They come as dictionaries, arrays, tables or ArviZ's containers. Here they are matched with the model's parameters by
name and shape, and `model.encoding` then finds their positions.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from chmc_ns.adapters.numpy_binding import Binding
from chmc_ns.model.arguments import flatten_in_order
from chmc_ns.model.encoding import Values, shapes_of
from chmc_ns.model.model import Model
from chmc_ns.priors.charts import Chart
from chmc_ns.priors.names import by_name
from chmc_ns.priors.prior import Prior, PyTree, UnitCube
from chmc_ns.second_stage.multistart import MOST_DIM

FEWEST_DRAWS = 100  # chosen: each half then has enough for a rough fit. A shorter axis is taken for one of chains.
MOST_GUESSES = 400  # chosen: as many as the climbs of the largest search


def as_tree(points: Any, keeps_lists: bool = False) -> PyTree:
    """Give the points as an array or a pytree of arrays. Those of ArviZ get the axes of chains and draws first.

    A list is one array, unless the model `keeps_lists` among its own parameters.
    """
    points, inner = getattr(points, "posterior", points), partial(as_tree, keeps_lists=keeps_lists)
    if hasattr(points, "dims") and hasattr(points, "items"):
        return {name: inner(x) for name, x in points.items() if hasattr(x, "dtype")}
    if hasattr(points, "dims"):
        return np.asarray(points.transpose(*(axis for axis in ("chain", "draw", "sample") if axis in points.dims), ...))
    if isinstance(points, Mapping) or hasattr(points, "columns"):
        return {name: inner(x) for name, x in points.items()}
    if isinstance(points, list) and points and not (keeps_lists and np.ndim(points[0])):
        if isinstance(points[0], Mapping) and not keeps_lists:
            return {name: inner([point[name] for point in points]) for name in points[0]}
        if not isinstance(points[0], Mapping):
            traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(points))
            return jax.numpy.asarray(points) if traced else np.asarray(points)
    return jax.tree.map(lambda x: x if isinstance(x, jax.core.Tracer) else np.asarray(x), points)


def matched(what: str, points: Any, model: Model, prior: Any, binding: Binding | None) -> tuple[Values, tuple]:
    """Give the values of the parameters that the model samples, by name, and the leading axes that they share."""
    paths = [path for path, _ in jax.tree.leaves_with_path(model.program.functions["parameters"].shapes)]
    points = as_tree(points, any(isinstance(step, jax.tree_util.SequenceKey) for path in paths for step in path))
    shapes, given = shapes_of(model), by_name(points)
    # Which outputs of a prior transform are derived from others shows only when it is inverted.
    optional = isinstance(prior, UnitCube)
    names = (
        list(shapes)
        if optional
        else [name.split("/")[0] if name not in shapes else name for name in model.layout.names]
    )
    shapes = {name: shapes[name] for name in names}
    if len(given) == len(shapes) == 1 and not (isinstance(points, dict) and "x" not in shapes):
        given = dict(zip(shapes, given.values(), strict=True))
    elif hasattr(points, "shape"):
        given = _by_columns(what, points, shapes, _example(model, prior, binding))
    missing = [name for name in shapes if name not in given]
    if missing and not (optional and len(missing) < len(shapes)):
        raise ValueError(lacking(what, missing, list(given)))

    values, leading = {name: given[name] for name in shapes if name in given}, None
    for name, x in values.items():
        own = x.shape[: max(x.ndim - len(shapes[name]), 0)]
        if x.shape != own + shapes[name] or own != (leading := own if leading is None else leading):
            raise ValueError(
                f"The {what} of {name} have shape {x.shape}, but one value of it has shape {shapes[name]}. "
                f"Give each parameter its own shape, after leading axes of {what} that are the same for all."
            )
        if x.dtype.kind not in "biuf":
            raise TypeError(f"The {what} of {name} are of type {x.dtype}. Give real numbers.")
    return values, leading or ()


def lacking(what: str, missing: list[str], given: list[str]) -> str:
    return (
        f"The {what} lack {', '.join(missing):.200}, and have {', '.join(given) or 'nothing':.200}. "
        "Give every parameter that the model samples, under its name in the model."
    )


def _example(model: Model, prior: Any, binding: Binding | None) -> PyTree:
    """Give a pytree like the parameters whose dictionaries are in the user's order, or None if that is not known."""
    if binding is not None:
        return binding.functions.transform(np.full((1,) * binding.functions.vectorized + (model.dim,), 0.5))
    if isinstance(prior, UnitCube):
        return prior.transform(jax.numpy.full(model.dim, 0.5))
    if isinstance(prior, Prior):
        return prior.sample(jax.random.key(0))  # only the structure is used
    return None if isinstance(prior, Chart) else prior


def _by_columns(what: str, table: Any, shapes: dict[str, tuple[int, ...]], example: PyTree) -> Values:
    """Cut an array into the parameters, which take its last axis in the order in which the prior lists them."""
    if example is None:
        raise ValueError(f"The {what} are one array. Give a dictionary with the names {', '.join(shapes):.200}.")
    leaves, structure = flatten_in_order(example)
    order = sorted(shapes, key=by_name(structure.unflatten(range(len(leaves)))).__getitem__)
    ends = np.cumsum([math.prod(shapes[name]) for name in order])
    if table.shape[-1:] != (ends[-1],):
        raise ValueError(
            f"The {what} have shape {table.shape}, but the model has {ends[-1]} numbers in {', '.join(order):.200}. "
            "Give a column for each, in that order, or a dictionary by name."
        )
    parts = (table[..., end - math.prod(shapes[name]) : end] for name, end in zip(order, ends, strict=True))
    return {name: x.reshape(table.shape[:-1] + shapes[name]) for name, x in zip(order, parts, strict=True)}


def axes_without_a_model(draws: PyTree) -> tuple[int, ...]:
    """Give the leading axes of the draws of one log density, whose shapes only the draws can show."""
    shapes = [x.shape for x in jax.tree.leaves(draws)]
    if not shapes or not all(shapes):
        raise ValueError("The draws are empty, or have no axis of draws. Give an array of shape (draws, parameters).")
    first = shapes[0]
    if hasattr(draws, "shape"):
        return first[: 2 if len(first) > 2 else 1]
    chains = len(first) > 1 and first[0] < FEWEST_DRAWS and all(shape[:2] == first[:2] for shape in shapes)
    for name, x in by_name(draws).items():
        if len(x) != first[0]:
            raise ValueError(f"There are {len(x)} draws of {name}, and {first[0]} of another. Give as many of each.")
    return first[: 2 if chains else 1]


def by_chain(draws: PyTree, leading: tuple[int, ...]) -> PyTree:
    """Check the draws, and give each leaf the leading axes (chains, draws). Of two axes, the shorter is of chains."""
    if len(leading) > 2:
        raise ValueError(f"The draws have the leading axes {leading}. Give at most two, of chains and of draws.")
    if math.prod(leading) < FEWEST_DRAWS:
        raise ValueError(
            f"There are only {math.prod(leading)} draws of {', '.join(by_name(draws)):.200}. "
            f"Give at least {FEWEST_DRAWS}, and better 1,000 or more, along the first axis."
        )
    for name, x in by_name(draws).items():
        if not np.isfinite(x).all():
            raise ValueError(f"Some draws of {name} are NaN or infinite. Leave those draws out, and check the sampler.")
    if len(leading) == 1:
        return jax.tree.map(lambda x: x[None], draws)
    return jax.tree.map(lambda x: x.swapaxes(0, 1), draws) if leading[0] > leading[1] else draws


def guesses_of(
    guesses: Any, model: Model, prior: Any, binding: Binding | None, objects: int | None = None
) -> Values | None:
    """Give each parameter's guesses with a leading axis of guesses, and before it one of any `objects`."""
    if guesses is None:
        return None
    if model.dim > MOST_DIM:
        raise ValueError(f"There is no search for modes above {MOST_DIM:,} dimensions, so leave the guesses out.")
    values, leading = matched("guesses", guesses, model, prior, binding)
    own = objects is not None and len(leading) == 2 and leading[0] == objects
    if len(leading) > 1 and not own or not 0 < (count := math.prod(leading[-1:])) <= MOST_GUESSES:
        raise ValueError(
            f"The guesses have the leading axes {leading}. Give one axis of 1 to {MOST_GUESSES} guesses"
            + ("." if objects is None else f", or the axes (objects, guesses) with {objects} objects.")
        )
    values = {name: x if leading else x[None] for name, x in values.items()}
    if objects is None or own:
        return values
    return {name: np.broadcast_to(x, (objects, count, *x.shape[1:])) for name, x in values.items()}  # type: ignore[misc]
