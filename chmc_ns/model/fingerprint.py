"""Reduce traced operations to hashable keys, which are equal only if the operations do the same thing.

`graph` uses the keys to share work on the data among a model's functions, and `program` to find compiled code that a
new trace can reuse. When in doubt two keys differ, which costs only a compilation.
"""

import hashlib
import inspect
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

# The derivative rules of these primitives can be new Python objects in every trace. So keys leave the rules out, and
# `program` traces a model's derivatives and compares those.
CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")
DEBUGGING = jax.debug.callback.__module__


class Same:
    """A wrapper that makes any object a dictionary key, and compares it by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value


def of_operation(equation: JaxprEqn) -> Hashable:
    """Give the key of an operation: its primitive and its settings, without its inputs."""
    settings = equation.params
    if equation.primitive.name in CUSTOM_DERIVATIVES:
        settings = {"call_jaxpr": settings["call_jaxpr"]}
    return equation.primitive, *((name, of_value(value)) for name, value in settings.items())


def of_value(value: Any) -> Hashable:
    """Give the key of one setting of an operation: by its contents where we can read them, and else by identity."""
    if value is None or type(value) in (bool, int, str):
        return value
    if isinstance(value, tuple | list):
        return tuple(map(of_value, value))
    if isinstance(value, dict):
        return of_value(list(value.items()))
    if isinstance(value, ClosedJaxpr):
        return _of_jaxpr(value.jaxpr), of_value(value.consts)
    if isinstance(value, Jaxpr):
        return _of_jaxpr(value)
    if isinstance(value, np.ndarray | np.generic | Array | float | complex) or type(value).__name__ == "TypedNdArray":
        return _of_numbers(value)
    if hasattr(value, "callback_func"):
        return _of_function(value.callback_func), value.in_tree
    if inspect.isfunction(value) and value.__module__ == DEBUGGING:
        # `jax.debug.callback` wraps the user's function anew in each trace, and never changes what the wrapper reads.
        read = (cell.cell_contents for cell in value.__closure__ or ())
        return Same(value.__code__), *(_of_function(x) if callable(x) else of_value(x) for x in read)
    try:
        hash(value)
    except (TypeError, ValueError):
        return Same(value)
    return Same(type(value)), value


def _of_numbers(value: Any) -> Hashable:
    """Give the key of an array: its type, its shape and a hash of its bytes."""
    try:
        array = np.ascontiguousarray(value)
    except TypeError:  # NumPy cannot read a random key.
        return Same(value)
    return array.dtype, np.shape(value), hashlib.sha256(array.tobytes()).digest()


def _of_function(function: Any) -> Hashable:
    """Give the key of the Python function behind a callback.

    A compiled program calls the very function that it was traced with, so one that only looks alike must get another
    key. A function that is defined again keeps its key if it has the same code and reads the very same variables. An
    object with a true `compared_by_value` is its own key.
    """
    if getattr(function, "compared_by_value", False):
        return function
    if inspect.ismethod(function):
        return Same(function.__self__), _of_function(function.__func__)
    if not inspect.isfunction(function) or function.__defaults__ or function.__kwdefaults__:
        return Same(function)
    return Same(function.__code__), Same(function.__globals__), *map(Same, function.__closure__ or ())


def _of_jaxpr(jaxpr: Jaxpr) -> Hashable:
    """Give the key of an inner program. Its variables are numbered by position, since each trace makes new ones."""
    numbers = {variable: number for number, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    parts: list[Hashable] = [tuple(variable.aval for variable in numbers)]

    def read(atom: Any) -> Hashable:
        return (atom.aval, of_value(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    for equation in jaxpr.eqns:
        parts.append((of_operation(equation), *map(read, equation.invars)))
        for place, variable in enumerate(equation.outvars):
            numbers[variable] = (len(parts), place)  # type: ignore[assignment]
    return *parts, tuple(map(read, jaxpr.outvars))
