"""Trace the user's likelihood, prior and arguments into a `Model`.

`entry` calls `build_model` whenever it is given a model. The functions are traced on every call, since anything that
they read may have changed. Compiled code is still reused if the trace is the same as a recent one (see `program`).
"""

import math
from itertools import groupby
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from chmc_ns.core.devices import on_device
from chmc_ns.core.keys import THREEFRY
from chmc_ns.core.sizes import check_dimensions
from chmc_ns.model import overruns
from chmc_ns.model.arguments import Arguments, WrappedIntegers, check_integers, is_number, readings
from chmc_ns.model.derivatives import likelihood_input
from chmc_ns.model.graph import Graph
from chmc_ns.model.hierarchies import trace_anchors
from chmc_ns.model.model import Layout, LogLikelihood, Model
from chmc_ns.model.program import program_of
from chmc_ns.priors.charts import SUMS_OUT, Chart, Cube, Kind, as_normals, chart_of, summing_out
from chmc_ns.priors.names import name_of
from chmc_ns.priors.passengers import unpacked
from chmc_ns.priors.prior import CubeLikelihood, Prior, PyTree, UnitCube

# JAX raises these when code asks a tracer for its value, as NumPy and `if` do.
NEEDS_VALUES = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
)


def build_model(
    log_likelihood: LogLikelihood, prior: Any, args: Any = (), own_density: bool = False, stored_dim: int | None = None
) -> Model:
    """Trace a likelihood and a prior into a `Model`.

    Args:
        own_density: Whether to trace the prior's density in the user's own parameters too.
        stored_dim: The dimension of an earlier run. If that run sampled the discrete sites that would otherwise be
            summed out, this model samples them too.
    """
    model = _build(log_likelihood, prior, args, own_density)
    if stored_dim is None or model.dim >= stored_dim:
        return model
    with summing_out(False):
        unsummed = _build(log_likelihood, prior, args, own_density)
    return unsummed if unsummed.dim == stored_dim else model


def _build(log_likelihood: LogLikelihood, prior: Any, args: Any, own_density: bool) -> Model:
    """Trace the model with the first way of handing over its arguments that works, or raise the most telling error."""
    if not callable(log_likelihood):
        raise TypeError(
            f"log_likelihood is a {type(log_likelihood).__name__}, not a function. "
            "The order is (key, log_likelihood, prior)."
        )
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple. For one argument write args=(data,).")
    errors = []
    for arguments in readings((log_likelihood, prior, tuple(args)), isinstance(log_likelihood, CubeLikelihood)):
        try:
            return _trace(arguments, own_density)
        except WrappedIntegers:
            # The next attempt would leave the integers in NumPy, and JAX would wrap them just the same.
            raise
        except Exception as error:
            errors.append(error)
    # An error of another kind is the user's own, and says more.
    for failure in errors:
        if not isinstance(failure, NEEDS_VALUES):
            raise failure
    raise TypeError(
        "JAX cannot trace the likelihood or the prior transform. Where it depends on the parameters, write it "
        "with jax.numpy and jnp.where in place of NumPy and `if`, or give both functions to chmc_ns.from_numpy."
    ) from errors[-1]


def _trace(arguments: Arguments, own_density: bool) -> Model:
    """Trace each function of the model into one graph, check its integers and indices, and find its program."""
    graph = Graph()
    inputs = [graph.add_argument(x) for x in on_device([arguments.leaves[place] for place in arguments.traced])]
    given, prior, _ = arguments.rebuild([arguments.leaves[place] for place in arguments.traced])
    from_cube = isinstance(given, CubeLikelihood) and isinstance(prior, UnitCube) and given.transform is prior.transform
    kinds: list[Kind] = []
    blocks: list[PyTree] = []  # the shapes of the coordinates, as the chart arranges them

    def chart(values: list[Array]) -> Chart:
        return chart_of(arguments.rebuild(values)[1])

    def draw(values: list[Array], key_data: Array) -> Array:
        own = chart(values)
        z = own.draw(jax.random.wrap_key_data(key_data, impl=THREEFRY))
        kinds.extend(jax.tree.leaves(own.kinds()))
        blocks.append(jax.tree.map(lambda x: jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(float)), z))
        if not any(map(jnp.size, jax.tree.leaves(z))):
            raise ValueError("The prior has no parameters. Give it at least one.")
        return jnp.concatenate([jnp.ravel(x) for x in jax.tree.leaves(z)], dtype=float)

    def decode(values: list[Array], z: Array) -> tuple[PyTree, Array, Array | None, Array | None]:
        own, z = chart(values), _split(z, blocks[0])
        (parameters, log_density), walls, normals = own.decode(z), own.walls(z), own.normals(z)
        normals = None if normals is None or walls is None else as_normals(normals, walls.size)
        return parameters, log_density.astype(float), walls, normals

    def log_likelihood(values: list[Array], parameters: PyTree) -> Array:
        function, _, args = arguments.rebuild(values)
        return _as_scalar((function.of_cube if from_cube else function)(unpacked(parameters), *args))

    functions = {"draw": graph.trace(draw, inputs, jax.ShapeDtypeStruct((2,), jnp.uint32))}
    z = functions["draw"].shapes
    check_dimensions(z.size)
    decoded = graph.trace(decode, inputs, z)
    for index, name in enumerate(["parameters", "log_prior", "walls", "normals"]):
        if decoded.shapes[index] is not None:
            functions[name] = decoded.part(index)
    if from_cube:
        functions["cube"] = graph.trace(lambda _, z: Cube(prior).in_cube(_split(z, blocks[0]))[0], [], z)
    functions["log_likelihood"] = graph.trace(log_likelihood, inputs, functions[likelihood_input(functions)].shapes)
    anchors, hierarchy = trace_anchors(graph, chart, inputs, blocks[0]) if isinstance(prior, Chart) else (None, ())
    if anchors is not None:
        functions["anchors"] = anchors
    if own_density:
        functions["own_density"] = graph.trace(
            lambda values, z: chart(values).own_density(_split(z, blocks[0])).astype(float), inputs, z
        )

    read = {slot for function in functions.values() for slot in function.reads()}
    for place, slot in zip(arguments.traced, inputs, strict=True):
        if slot in read:
            check_integers(arguments.leaves[place])
    overruns.check(functions, graph.data, prior.transform if isinstance(prior, UnitCube) else None)
    program = program_of(graph, functions)
    data = on_device([graph.data[slot] for slot in program.data_slots])
    sizes = [(name_of(path), x.size) for path, x in jax.tree.leaves_with_path(blocks[0])]
    layout = Layout(
        names=tuple(name for name, size in sizes for _ in range(size)),
        kinds=tuple(kind for kind, (_, size) in zip(kinds, sizes, strict=True) for _ in range(size)),
        own_coordinates=type(prior) is Prior,
        normalised=prior.normalised if isinstance(prior, Chart) else type(prior) is not Prior,
        gradients=program.gradients,
        batches=program.batches,
        # Non-centring needs a reverse-mode gradient through the prior, to map its coordinates to the position.
        hierarchy=hierarchy if program.prior_gradients == "reverse" else (),
        calls_out=program.likelihood_calls_out,
        sums_out=SUMS_OUT.get(),
        shapes=tuple(x.shape for x in jax.tree.leaves(blocks[0])),
    )
    return Model(data, program.derive(data), program, layout)


def _split(z: Array, blocks: PyTree) -> PyTree:
    """Cut the flat vector into a pytree of arrays with the shapes of `blocks`.

    Neighbours of one shape are cut out together, in a few operations however many they are.
    """
    shapes, structure = jax.tree.flatten(blocks)
    parts: list[Array] = []
    first = 0
    for shape, like in groupby(x.shape for x in shapes):
        count = len(list(like))
        own = lax.slice(z, (first,), (first + count * math.prod(shape),))
        parts += jnp.unstack(own.reshape(count, *shape)) if count > 1 else [own.reshape(shape)]
        first += own.size
    return jax.tree.unflatten(structure, parts)


def _as_scalar(value: Any) -> Array:
    """Give the likelihood's value as a float scalar, and refuse anything but one real number."""
    if not is_number(value) or jnp.iscomplexobj(value):
        raise TypeError(f"log_likelihood returned {value!r:.60}. It must return one real number.")
    if jnp.shape(value):
        raise ValueError(
            f"log_likelihood returned shape {jnp.shape(value)}, but must return a scalar. Sum it over the data: .sum()"
        )
    return jnp.asarray(value, float)
