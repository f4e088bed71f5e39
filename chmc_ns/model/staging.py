"""Trace a user's function once, and tell when that trace can be used again."""

import dis
import functools
import inspect
import zlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from types import CodeType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.core import Tracer, eval_jaxpr

LARGE = 10_000  # entries; smaller arrays are left for XLA to fold


@dataclass(frozen=True, eq=False)
class Program:
    jaxpr: Any
    constants: list[Any]  # None where the function closed over a tracer or a large array
    outputs: Any  # pytree of shapes


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Staged:
    """A traced function. The tracers that it closed over are among its leaves, so `vmap` and `grad` see them."""

    captured: list[Array]
    program: Program = field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        captured = iter(self.captured)
        constants = [next(captured) if value is None else value for value in self.program.constants]
        flat = eval_jaxpr(self.program.jaxpr, constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.program.outputs), flat)


def stage(function: Callable[..., Any], *examples: Any) -> Staged:
    closed, outputs = jax.make_jaxpr(function, return_shape=True)(*examples)
    # JAX's caches keep a program long after its last use, so it must not hold large data.
    leaf = [isinstance(value, Tracer) or np.size(value) > LARGE for value in closed.consts]
    constants = [None if apart else value for value, apart in zip(closed.consts, leaf, strict=True)]
    with jax.ensure_compile_time_eval():
        captured = [jnp.asarray(value) for value, apart in zip(closed.consts, leaf, strict=True) if apart]
    return Staged(captured, Program(closed.jaxpr, constants, outputs))


class Same:
    """Makes any object a dictionary key, by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value


def as_key(value: Any) -> Hashable:
    try:
        hash(value)
    except (TypeError, ValueError):
        return Same(value)
    return value


def data_seen_by(value: Any, visited: set[int], depth: int = 4) -> Iterator[Hashable]:
    """Fingerprints of the data that a function reads from its closure, its globals or its object.

    `jax.jit` would go on using the old data after `y = next_data_set`, and log Z would be wrong.
    """
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield value.shape, zlib.crc32(value.tobytes())
    elif isinstance(value, float | np.number):
        yield repr(value)
    elif isinstance(value, Array):
        yield Same(value)
    elif depth and id(value) not in visited and not (inspect.ismodule(value) or inspect.isclass(value)):
        visited.add(id(value))
        for part in _parts(value):
            if inspect.isfunction(value) and isinstance(part, int | str) or inspect.isfunction(part):
                yield part
            yield from data_seen_by(part, visited, depth - 1)


def _parts(value: Any) -> list[Any]:
    if inspect.isfunction(value):
        if (value.__module__ or "").partition(".")[0] in ("jax", "numpy", "numpyro", "scipy", "chmc_ns"):
            return []
        scope = dict(value.__globals__)
        for name, cell in zip(value.__code__.co_freevars, value.__closure__ or (), strict=True):
            try:
                scope[name] = cell.cell_contents
            except ValueError:  # not assigned yet
                continue
        return [scope[name] for name in _names_read(value.__code__) if name in scope]
    if inspect.ismethod(value):
        return [value.__self__, value.__func__]
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, list | tuple | dict):
        items = value.values() if isinstance(value, dict) else value
        return [item for item in items if not isinstance(item, Tracer)]
    return list(getattr(value, "__dict__", {}).values())


@functools.lru_cache(256)
def _names_read(code: CodeType) -> tuple[str, ...]:
    """Outer names that the code reads. One that it also assigns is its own state, not data."""
    used = [(op.opname, op.argval) for op in dis.get_instructions(code)]
    names = {name for op, name in used if op == "LOAD_GLOBAL"} | set(code.co_freevars)
    names.update(*(_names_read(inner) for inner in code.co_consts if isinstance(inner, CodeType)))
    return tuple(sorted(names - {name for op, name in used if op in ("STORE_GLOBAL", "STORE_DEREF")}))
