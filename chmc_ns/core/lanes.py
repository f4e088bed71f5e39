"""Under `vmap`, do costly work only in the lanes that need it, a device's width of them at a time.

The runs of a batch move in lockstep on a GPU, and a loop goes on for as long as any lane does. So the loops and
branches of `xp` note here which lanes want their outcome. Each step that evaluates the likelihood goes through
`packed`, which gathers those lanes, so that a run which has finished gives its place on the device to the next.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from chmc_ns.core import devices

Output = TypeVar("Output")

_wanted: ContextVar[Array | bool] = ContextVar("wanted", default=True)


def and_wanted(flag: Array) -> Array:
    """Give the flag, but false in the lanes whose outcome will be discarded. An inner loop must not wait for those."""
    return flag if _wanted.get() is True else flag & _wanted.get()


@contextmanager
def only_if(wanted: Callable[[], Array | bool]) -> Iterator[None]:
    """Say that the caller discards the outcome of this block in the lanes where `wanted()` is false."""
    token = _wanted.set(True if devices.is_serial() else and_wanted(jnp.asarray(wanted())))
    try:
        yield
    finally:
        _wanted.reset(token)


def packed(work: Callable[[], Output], points: int, steps: Array | int = 1) -> Output:
    """Give `work()`, which evaluates so many `points` at once in each of its `steps`.

    Under a `vmap` that is wider than the device, the lanes that are wanted go in groups. They are sorted by their
    steps, so that none waits long for the others of its group. A lane that is not wanted gets zeros. Lanes that are
    spread over a mesh stay where they are.
    """
    if devices.is_serial() or not devices.is_traced():
        return work()
    traced, shapes = jax.make_jaxpr(work, return_shape=True)()
    width = max(devices.width() // points, 1)

    def one(inputs: list[Any]) -> list[Array]:
        return jax.core.eval_jaxpr(traced.jaxpr, inputs)

    @jax.custom_batching.custom_vmap
    def each(need: Array, inputs: list[Any]) -> list[Array]:
        return one(inputs)

    @each.def_vmap
    def in_groups(size: int, batched: Any, need: Array, inputs: list[Any]) -> tuple[list[Array], list[bool]]:
        axes, kinds = [0 if own else None for own in batched[1]], traced.out_avals
        if size <= width or devices.on_a_mesh(inputs):
            return jax.vmap(one, (axes,), axis_size=size)(inputs), [True] * len(kinds)
        need = jnp.broadcast_to(need, size)
        order, count = jnp.argsort(-need), jnp.sum(need > 0)

        def group(index: Array, outputs: list[Array]) -> list[Array]:
            # The last group is filled up with repeats, since the inputs of an idle lane may be nonsense.
            rows = order[jnp.minimum(index * width + jnp.arange(width), count - 1)]
            own = [x if axis is None else x[rows] for x, axis in zip(inputs, axes, strict=True)]
            found = jax.vmap(one, (axes,), axis_size=width)(own)
            return [whole.at[rows].set(part) for whole, part in zip(outputs, found, strict=True)]

        blank = [jnp.zeros((size, *kind.shape), kind.dtype) for kind in kinds]  # type: ignore[attr-defined]
        return lax.fori_loop(0, -(-count // width), group, blank), [True] * len(kinds)

    need = jnp.where(_wanted.get(), 1.0 + steps, 0)
    return jax.tree.unflatten(jax.tree.structure(shapes), each(need, list(traced.consts)))
