"""Differentiate and batch a model's functions in the best way that JAX accepts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from chmc_ns.model.graph import Function, Graph, Slot

NO_RULE = (ValueError, TypeError, NotImplementedError)  # how JAX says that it cannot

OfPosition = Callable[[Array], Array]


class Gradients(NamedTuple):
    way: str  # of the likelihood's: "reverse", "forward" or "none"
    prior_way: str
    functions: dict[str, Function]  # each gives a value and its gradient


def likelihood_input(functions: dict[str, Function]) -> str:
    """The function whose value the likelihood takes."""
    return "cube" if "cube" in functions else "parameters"


def trace_gradients(graph: Graph, functions: dict[str, Function]) -> Gradients:
    def level(data: dict[Slot, Array], z: Array) -> Array:
        return functions["log_likelihood"](data, functions[likelihood_input(functions)](data, z))

    z = functions["draw"].shapes
    prior_way, prior = _best(graph, functions["log_prior"], z)
    way, likelihood = _best(graph, level, z)
    return Gradients(way, prior_way, {"log_prior_and_gradient": prior, "log_likelihood_and_gradient": likelihood})


def has_batching_rules(graph: Graph, gradients: Gradients, z: jax.ShapeDtypeStruct) -> bool:
    def both(data: dict[Slot, Array], z: Array) -> Any:
        return [function(data, z) for function in gradients.functions.values()]

    batch = jax.ShapeDtypeStruct((2, *z.shape), z.dtype)
    try:
        jax.eval_shape(jax.vmap(both, (None, 0)), graph.shapes, batch)
    except NO_RULE:
        return False
    return True


def _best(graph: Graph, function: Callable[[dict[Slot, Array], Array], Array], z: Any) -> tuple[str, Function]:
    slots = list(graph.data)

    def traced(way: Callable[[OfPosition, Array], tuple[Array, Array]]) -> Function:
        def both(values: list[Array], z: Array) -> tuple[Array, Array]:
            return way(lambda z: function(dict(zip(slots, values, strict=True)), z), z)

        return graph.trace(both, slots, z, users=False)

    for name, way in ("reverse", _reverse), ("forward", _forward):
        try:
            return name, traced(way)
        except NO_RULE:
            continue
    return "none", traced(_flat)


def _reverse(function: OfPosition, z: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(function)(z)


def _forward(function: OfPosition, z: Array) -> tuple[Array, Array]:
    gradient, value = jax.jacfwd(lambda z: (function(z),) * 2, has_aux=True)(z)
    return value, gradient


def _flat(function: OfPosition, z: Array) -> tuple[Array, Array]:
    return function(z), jnp.zeros_like(z)
