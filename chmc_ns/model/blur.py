"""Round float32 data more coarsely. Their lost digits are gone, but if those mattered then so do the last ones left."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from chmc_ns.model.graph import Function, Operation, Slot, evaluate

BLUR_BITS = 2  # are rounded away
EXACT_BITS = 8  # a number whose last so many bits are zero was probably not rounded


def call_blurred(function: Function, data: dict[Slot, Array], wanted: Array, arguments: Any) -> Any:
    """The function of the data, which are blurred if that is `wanted`. So are integers as they become floats."""
    values = {slot: _blur(x, wanted) for slot, x in data.items()}
    values |= dict(zip(function.arguments, jax.tree.leaves(arguments), strict=True))
    for operation in function.operations:
        evaluate(operation, values)
        if _converts_integers(operation):
            values[operation.outputs[0]] = _blur(values[operation.outputs[0]], wanted)
    return Function((), (), function.outputs, function.shapes)(values)


def _converts_integers(operation: Operation) -> bool:
    equation = operation.equation
    return equation.primitive.name == "convert_element_type" and equation.invars[0].aval.dtype.kind in "iu"


def _blur(x: Array, wanted: Array) -> Array:
    """Rounding keeps order, ties and small whole numbers, so a likelihood that tests for those is not upset."""
    if x.dtype != jnp.float32 or not x.size:
        return x
    kind = jnp.finfo(x.dtype)
    coarse = lax.reduce_precision(x, kind.nexp, kind.nmant - BLUR_BITS)
    if x.size > 1:
        # Values that have all collapsed onto a few floats would move together, so part them.
        spacing = 2**BLUR_BITS * kind.eps * jnp.abs(x)
        rounded = lax.reduce_precision(x, kind.nexp, kind.nmant - EXACT_BITS) != x
        alternate = (jnp.arange(x.size) % 2).reshape(x.shape).astype(x.dtype)
        coarse += jnp.where(rounded & (jnp.ptp(x) < spacing), alternate * spacing, 0)
    return jnp.where(wanted, coarse, x)
