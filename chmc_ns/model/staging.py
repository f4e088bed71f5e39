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
    constants: list[Any]
    outputs: Any  # pytree of shapes


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Staged:
    """A traced function. The tracers that it closed over are among its leaves, so `vmap` and `grad` see them."""

    captured: list[Array]
    program: Program = field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        flat = eval_jaxpr(self.program.jaxpr, self.program.constants, *self.captured, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(self.program.outputs), flat)


def stage(function: Callable[..., Any], *examples: Any) -> Staged:
    closed, outputs = jax.make_jaxpr(function, return_shape=True)(*examples)
    # JAX's caches keep a program long after its last use, so it must not hold large data.
    apart = [i for i, value in enumerate(closed.consts) if isinstance(value, Tracer) or np.size(value) > LARGE]
    with jax.ensure_compile_time_eval():
        captured = [jnp.asarray(closed.consts[i]) for i in apart]

    def with_arguments(captured: list[Array], args: list[Array]) -> list[Array]:
        constants = dict(enumerate(closed.consts)) | dict(zip(apart, captured, strict=True))
        return eval_jaxpr(closed.jaxpr, list(constants.values()), *args)

    opened = jax.make_jaxpr(with_arguments)(captured, jax.tree.leaves(examples)) if apart else closed
    return Staged(captured, Program(opened.jaxpr, opened.consts, outputs))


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
