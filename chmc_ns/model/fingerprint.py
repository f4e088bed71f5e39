"""Tell whether two traced operations do the same thing. When in doubt they differ, which costs only a compilation."""

import hashlib
import inspect
from collections.abc import Hashable
from typing import Any

import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

# Their rules for derivatives are new Python objects in every trace, so a model's derivatives are traced and compared.
CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


class Same:
    """Makes any object a dictionary key, by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value


def of_operation(equation: JaxprEqn) -> Hashable:
    """All of an operation but its inputs."""
    settings = equation.params
    if equation.primitive.name in CUSTOM_DERIVATIVES:
        settings = {"call_jaxpr": settings["call_jaxpr"]}
    return equation.primitive, *((name, of_value(value)) for name, value in settings.items())


def of_value(value: Any) -> Hashable:
    if value is None or type(value) in (bool, int, str):
        return value
    if isinstance(value, tuple | list):
        return tuple(map(of_value, value))
    if isinstance(value, ClosedJaxpr):
        return _of_jaxpr(value.jaxpr), of_value(value.consts)
    if isinstance(value, Jaxpr):
        return _of_jaxpr(value)
    if isinstance(value, np.ndarray | np.generic | Array | float | complex) or type(value).__name__ == "TypedNdArray":
        return _of_numbers(value)
    if hasattr(value, "callback_func"):
        return _of_function(value.callback_func), value.in_tree
    try:
        hash(value)
    except (TypeError, ValueError):
        return Same(value)
    return Same(type(value)), value


def _of_numbers(value: Any) -> Hashable:
    try:
        array = np.ascontiguousarray(value)
    except TypeError:  # a random key
        return Same(value)
    return array.dtype, np.shape(value), hashlib.sha256(array.tobytes()).digest()


def _of_function(function: Any) -> Hashable:
    """A compiled program calls the very function that it was traced with, so a look-alike will not do.

    A function that is defined again does, if it has the same code and reads the very same variables.
    """
    if getattr(function, "compared_by_value", False):
        return function
    if inspect.ismethod(function):
        return Same(function.__self__), _of_function(function.__func__)
    if not inspect.isfunction(function) or function.__defaults__ or function.__kwdefaults__:
        return Same(function)
    return Same(function.__code__), Same(function.__globals__), *map(Same, function.__closure__ or ())


def _of_jaxpr(jaxpr: Jaxpr) -> Hashable:
    numbers = {variable: number for number, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    parts: list[Hashable] = [tuple(variable.aval for variable in numbers)]

    def read(atom: Any) -> Hashable:
        return (atom.aval, of_value(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    for equation in jaxpr.eqns:
        parts.append((of_operation(equation), *map(read, equation.invars)))
        for place, variable in enumerate(equation.outvars):
            numbers[variable] = (len(parts), place)  # type: ignore[assignment]
    return *parts, tuple(map(read, jaxpr.outvars))
