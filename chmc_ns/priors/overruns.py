"""Find where a unit-cube transform indexes past the end of an array.

NumPy raises IndexError there. JAX clamps the index or drops the write, and two parameters become one.
The traced transform is read, not run: only its integer constants are worked out. An index that
depends on the point, as in a table look-up, is left alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jax.lax import GatherScatterMode

SPARE_STEPS = 8  # a loop is followed for ndim steps and this many more, by when a counter has left the cube
WIDER = 8, 16  # added to ndim to see what a slice asks for; a stop further out is taken to mean 'to the end'

# Loop counters pass through these, and NumPy is a hundred times quicker than a call to XLA.
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "convert_element_type": lambda x: x,
}
CALLS = "jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"


class Fact(NamedTuple):
    """What is known of one array in the trace."""

    value: Any = None  # if it is a constant
    from_cube: bool = False
    overrun: str | None = None  # the bad index that it was computed from


def check(transform: Callable[[Any], Any], ndim: int) -> None:
    """Refuse a transform whose result depends on an index that is out of range."""
    traced = _trace(transform, ndim)
    if traced is None:
        return
    facts = _follow(traced, [Fact(from_cube=True)], ndim + SPARE_STEPS)
    if overrun := _merge(facts).overrun or _cut_slice(transform, traced, ndim):
        raise ValueError(
            f"The prior transform uses {overrun}, with ndim={ndim}. JAX lets that pass and gives a wrong prior. "
            "Set ndim to the number of entries that the transform reads, or correct the index."
        )


def _trace(transform: Callable[[Any], Any], size: int) -> Any:
    try:
        # A new function each time, or JAX would return the trace of an earlier state of the transform.
        return jax.make_jaxpr(lambda u: transform(u))(jax.ShapeDtypeStruct((size,), jnp.result_type(float)))
    except Exception:  # at the true size, the same error reaches the user when the model is traced
        return None


def _merge(facts: list[Fact]) -> Fact:
    overrun = next((fact.overrun for fact in facts if fact.overrun), None)
    return Fact(None, any(fact.from_cube for fact in facts), overrun)


def _is_constant(value: Any) -> bool:
    """Whether NumPy can read it, as it cannot a tracer or a key."""
    return not isinstance(value, jax.core.Tracer) and not jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.extended)


def _indexes(params: Any) -> bool:
    """Whether any program among an equation's parameters indexes an array."""
    if isinstance(params, dict | tuple | list):
        return any(map(_indexes, params.values() if isinstance(params, dict) else params))
    equations = getattr(params, "eqns", ())
    return any(e.primitive.name.startswith(("dynamic_", "gather", "scatter")) or _indexes(e.params) for e in equations)


def _follow(program: Any, inputs: list[Fact], steps: int) -> list[Fact]:
    jaxpr = getattr(program, "jaxpr", program)
    constants = [Fact(x if _is_constant(x) else None) for x in getattr(program, "consts", ())]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], constants + inputs, strict=True))

    def read(variable: Any) -> Fact:
        return Fact(variable.val) if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, _apply(equation, list(map(read, equation.invars)), steps), strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation: Any, inputs: list[Fact], steps: int) -> list[Fact]:
    name, params = equation.primitive.name, equation.params
    if name in CALLS:
        return _follow(params.get("jaxpr") or params["call_jaxpr"], inputs, steps)
    if name == "scan" and _indexes(params):
        return _scan(params, inputs, steps, len(equation.outvars))
    if name == "while" and _indexes(params):
        return _while(params, inputs, steps)
    if name == "cond":
        if inputs[0].value is not None:
            return _follow(params["branches"][int(inputs[0].value)], inputs[1:], steps)
        each = [_follow(branch, inputs[1:], steps) for branch in params["branches"]]
        return [_merge([inputs[0], *facts]) for facts in zip(*each, strict=True)]
    if name == "select_n" and inputs[0].value is not None:
        return [_select(np.asarray(inputs[0].value).astype(int), inputs[1:])]
    fact = _merge(inputs)
    if fact.from_cube:
        fact = fact._replace(overrun=fact.overrun or _bad_index(equation, inputs))
    elif all(x.value is not None for x in inputs) and _makes_an_index(equation):
        return [Fact(_evaluate(equation, [x.value for x in inputs]))]
    return [fact] * len(equation.outvars)


def _makes_an_index(equation: Any) -> bool:
    if equation.primitive.multiple_results or equation.effects:
        return False
    return any(jnp.issubdtype(equation.outvars[0].aval.dtype, kind) for kind in (jnp.integer, jnp.bool_))


def _evaluate(equation: Any, values: list[Any]) -> Any:
    if function := ARITHMETIC.get(equation.primitive.name):
        return np.asarray(function(*map(np.asarray, values))).astype(equation.outvars[0].aval.dtype)
    with jax.ensure_compile_time_eval():
        value = equation.primitive.bind(*values, **equation.params)
    return None if isinstance(value, jax.core.Tracer) else value


def _select(which: np.ndarray, cases: list[Fact]) -> Fact:
    """A bad index that `where` throws away is harmless. If only some entries are kept, assume that they are good."""
    if which.size and which.min() == which.max():
        return cases[which.flat[0]]
    if all(case.value is not None for case in cases):
        return Fact(np.choose(which, [np.asarray(case.value) for case in cases]))
    return _merge(cases)._replace(overrun=None)


def _scan(params: dict[str, Any], inputs: list[Fact], steps: int, num_outputs: int) -> list[Fact]:
    if "num_carry" in params:
        first, count = params["num_consts"], params["num_carry"]
    else:  # JAX 0.12 groups the inputs in a tree
        first, count, _ = map(len, params["ft_in"].unpack())
    length = params["length"]
    constants, carry, rows = inputs[:first], inputs[first : first + count], inputs[first + count :]
    stacked = [Fact()] * (num_outputs - count)
    for i in range(length)[:: -1 if params["reverse"] else 1][:steps]:
        row = [x if x.value is None else Fact(np.asarray(x.value)[i]) for x in rows]
        outputs = _follow(params["jaxpr"], constants + carry + row, steps)
        carry, stacked = outputs[:count], [_merge(list(pair)) for pair in zip(stacked, outputs[count:], strict=True)]
    return (carry if length <= steps else [_merge([x]) for x in carry]) + stacked


def _while(params: dict[str, Any], inputs: list[Fact], steps: int) -> list[Fact]:
    first = params["cond_nconsts"]
    last = first + params["body_nconsts"]
    carry = inputs[last:]
    for _ in range(steps):
        going = _follow(params["cond_jaxpr"], inputs[:first] + carry, steps)[0].value
        if going is None or np.ndim(going):
            break
        if not going:
            return carry
        carry = _follow(params["body_jaxpr"], inputs[first:last] + carry, steps)
    return [_merge([x, *inputs]) for x in carry]


def _bad_index(equation: Any, inputs: list[Fact]) -> str | None:
    name, params = equation.primitive.name, equation.params
    if name in ("dynamic_slice", "dynamic_update_slice"):
        shape = equation.invars[0].aval.shape
        window = params["slice_sizes"] if name == "dynamic_slice" else equation.invars[1].aval.shape
        starts = {axis: x.value for axis, x in enumerate(inputs[len(inputs) - len(shape) :])}
    elif (name == "gather" or name.startswith("scatter")) and inputs[1].value is not None:
        shape, numbers = equation.invars[0].aval.shape, params["dimension_numbers"]
        if name == "gather":
            window, axes = params["slice_sizes"], numbers.start_index_map
            # The user asked for clipping or filling. With no collapsed axis, it is vmap that asked.
            asked = params["mode"] == GatherScatterMode.CLIP and numbers.collapsed_slice_dims
            asked = asked or params["fill_value"] is not None and not np.isnan(params["fill_value"])
        else:
            window, axes = (1,) * len(shape), numbers.scatter_dims_to_operand_dims
            asked = params["mode"] == GatherScatterMode.CLIP
        starts = {} if asked else dict(zip(axes, np.moveaxis(np.asarray(inputs[1].value), -1, 0), strict=True))
    else:
        return None
    for axis, start in starts.items():
        if start is not None and np.size(start) and window[axis]:
            lowest, highest = int(np.min(start)), int(np.max(start)) + window[axis] - 1
            if lowest < 0 or highest >= shape[axis]:
                # JAX has already added the length to a negative index.
                return f"index {lowest - shape[axis] if lowest < 0 else highest} of an array of length {shape[axis]}"
    return None


def _cut_slice(transform: Callable[[Any], Any], traced: Any, ndim: int) -> str | None:
    """A slice of the cube, such as u[2:4], that the end cuts to one entry or none.

    One entry broadcasts in silence, where more would give an error of shape. The trace holds only
    the cut slice, so the transform is traced on longer cubes to see whether the stop is a fixed number.
    """
    slices = _slices(traced)
    if not any(stop == ndim and stop - start <= 1 for start, stop in slices):
        return None
    longer = [_trace(transform, ndim + extra) for extra in WIDER]
    if any(program is None or len(_slices(program)) != len(slices) for program in longer):
        return None
    for (start, stop), asked, again in zip(slices, *map(_slices, longer), strict=True):
        if asked == again and asked[1] > max(ndim, asked[0]) and stop - start <= 1:
            return f"the slice [{asked[0]}:{asked[1]}] of an array of length {ndim}"
    return None


def _slices(traced: Any) -> list[tuple[int, int]]:
    """The start and stop of each slice of the cube itself, but for those from 0 and those that a single index makes."""
    equations, cube = traced.jaxpr.eqns, traced.jaxpr.invars[0]
    squeezed = {id(equation.invars[0]) for equation in equations if equation.primitive.name == "squeeze"}
    slices = [
        (equation.params["start_indices"][0], equation.params["limit_indices"][0])
        for equation in equations
        if equation.primitive.name == "slice" and equation.invars[0] is cube and id(equation.outvars[0]) not in squeezed
    ]
    return [(start, stop) for start, stop in slices if start]
