"""A likelihood, its arguments and a prior, as one pytree of functions of a flat vector."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from chmc_ns.model.charts import Kind, as_normals, chart_of, is_distribution
from chmc_ns.model.keys import THREEFRY
from chmc_ns.model.names import name_of
from chmc_ns.model.priors import Prior, PyTree, UnitCube
from chmc_ns.model.staging import Staged, as_key, data_seen_by, stage
from chmc_ns.model.target import Target, with_gradient

LogLikelihood = Callable[..., Any]

CACHED_MODELS = 8


class Layout(NamedTuple):
    """What is known of each coordinate, and of the likelihood, before any number is."""

    names: tuple[str, ...]
    kinds: tuple[Kind, ...]
    own_coordinates: bool  # whether the user wrote the density that the chains follow
    gradients: str = "reverse"  # or "forward", or "none"
    batches: bool = True  # whether the likelihood has a rule for vmap


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """Each staged function takes `inputs` first: the arrays among the args and the prior's parameters."""

    inputs: list[Array]
    sample: Staged
    density: Staged
    own_density: Staged
    values: Staged
    likelihood: Staged
    walls: Staged | None
    normals: Staged | None
    layout: Layout = field(metadata={"static": True})

    @property
    def dim(self) -> int:
        return len(self.layout.kinds)

    def draw(self, key: Array) -> Array:
        return self.sample(self.inputs, key)

    def log_prior(self, z: Array) -> Array:
        return self.density(self.inputs, z)

    def parameters(self, z: Array) -> PyTree:
        """The user's parameters at z."""
        return self._batched(lambda model, z: model.values(model.inputs, z))(self, z)

    def log_likelihood(self, z: Array) -> Array:
        return self._batched(lambda model, p: model.likelihood(model.inputs, p))(self, self.parameters(z))

    def log_likelihood_and_gradient(self, z: Array) -> tuple[Array, Array]:
        if self.layout.gradients == "reverse":
            return jax.value_and_grad(self.log_likelihood)(z)
        if self.layout.gradients == "forward":
            gradient, value = jax.jacfwd(lambda z: (self.log_likelihood(z),) * 2, has_aux=True)(z)
            return value, gradient
        return self.log_likelihood(z), jnp.zeros_like(z)

    def _batched(self, function: Callable[..., Any]) -> Callable[..., Any]:
        return function if self.layout.batches else jax.custom_batching.sequential_vmap(function)

    def target(self, threshold: Array | float = -np.inf) -> Target:
        """The prior, restricted to log L > threshold."""
        walls, normals = self.walls, self.normals
        return Target(
            log_density=self.log_prior,
            level=self.log_likelihood,
            level_and_gradient=self.log_likelihood_and_gradient,
            threshold=threshold,
            walls=None if walls is None else lambda z: walls(self.inputs, z),
            normals=None if normals is None else lambda z: normals(self.inputs, z),
            discrete=np.array([kind is Kind.DISCRETE for kind in self.layout.kinds]),
            periodic=np.array([kind is Kind.PERIODIC for kind in self.layout.kinds]),
        )

    def posterior(self, offset: Array | float, jacobian: bool = True) -> Target:
        """The density prior * likelihood / exp(offset): of z, or without the Jacobian of the user's parameters."""
        log_likelihood, prior = with_gradient(self.log_likelihood_and_gradient), self.target()

        def log_density(z: Array) -> Array:
            log_prior = self.log_prior(z) if jacobian else self.own_density(self.inputs, z)
            return log_likelihood(z) - offset + log_prior

        return Target.of_density(
            log_density,
            walls=prior.walls,
            normals=prior.normals,
            discrete=prior.discrete,
            periodic=prior.periodic,
        )


_cache: OrderedDict[Hashable, Model] = OrderedDict()


def build_model(log_likelihood: LogLikelihood, prior: Any, args: tuple[Any, ...] = ()) -> Model:
    """Trace the user's functions, unless they were traced lately with arrays of the same shapes."""
    if not callable(log_likelihood):
        raise TypeError(
            f"log_likelihood is a {type(log_likelihood).__name__}, not a function. "
            "The order is (key, log_likelihood, prior)."
        )
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple. For one argument write args=(data,).")
    leaves, structure = jax.tree.flatten((log_likelihood, prior, tuple(args)), is_leaf=_loses_attributes)
    inputs = [jnp.asarray(leaf) for leaf in leaves if _is_number(leaf)]
    fixed = [None if _is_number(leaf) else leaf for leaf in leaves]
    # Two calls of from_unit_cube make the same prior out of different closures.
    essence = [(x.transform, x.ndim, x.periodic) if isinstance(x, UnitCube) else x for x in fixed]
    key = (
        as_key(structure),
        tuple(map(as_key, essence)),
        tuple(data_seen_by(essence, set(), depth=6)),
        tuple((x.shape, x.dtype, x.weak_type) for x in map(jax.typeof, inputs)),
        jnp.result_type(float),
    )

    def rebuild(inputs: list[Array]) -> Any:
        arrays = iter(inputs)
        return jax.tree.unflatten(structure, [next(arrays) if leaf is None else leaf for leaf in fixed])

    model = _cache.pop(key, None) or _trace(rebuild, inputs)
    # A captured tracer dies with its trace.
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(model)):
        _cache[key] = model
        if len(_cache) > CACHED_MODELS:
            _cache.popitem(last=False)
    return replace(model, inputs=inputs)


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, Array | float | int | complex) and not isinstance(leaf, bool)


def _loses_attributes(node: Any) -> bool:
    """A user's own distribution may hold attributes that NumPyro drops when it is flattened."""
    if not is_distribution(node) or type(node).__module__.startswith(("numpyro.", "chmc_ns.")):
        return False
    return not set(vars(node)) <= {*node.gather_pytree_data_fields(), *node.gather_pytree_aux_fields()}


def _trace(rebuild: Callable[[list[Array]], Any], inputs: list[Array]) -> Model:
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in map(jax.typeof, inputs)]
    key = jax.eval_shape(lambda: jax.random.key(0, impl=THREEFRY))
    kinds: list[Kind] = []

    def draw(inputs: list[Array], key: Array) -> PyTree:
        chart = chart_of(rebuild(inputs)[1])
        kinds[:] = jax.tree.leaves(chart.kinds())
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), chart.draw(key))

    draw_tree = stage(draw, shapes, key)
    example = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), draw_tree.program.outputs)
    named = jax.tree.leaves_with_path(example)
    sizes = [leaf.size for _, leaf in named]
    if not sum(sizes):
        raise ValueError("The prior has no parameters. Give it at least one.")
    z = jax.ShapeDtypeStruct((sum(sizes),), jnp.result_type(float))

    def on_chart(method: str, inputs: list[Array], z: Array) -> Any:
        return getattr(chart_of(rebuild(inputs)[1]), method)(ravel_pytree(example)[1](z))

    def likelihood(inputs: list[Array], parameters: PyTree) -> Array:
        log_likelihood, _, args = rebuild(inputs)
        return _as_scalar(log_likelihood(parameters, *args))

    def optional(function: Callable[..., Any]) -> Staged | None:
        staged = stage(function, shapes, z)
        return None if staged.program.outputs is None else staged

    def normals(inputs: list[Array], z: Array) -> Array | None:
        value = on_chart("normals", inputs, z)
        return None if value is None or walls is None else as_normals(value, walls.program.outputs.size)

    try:
        values = stage(lambda inputs, z: on_chart("decode", inputs, z)[0], shapes, z)
        staged_likelihood = stage(likelihood, shapes, values.program.outputs)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "JAX cannot trace the likelihood or the prior transform. Write it with jax.numpy and "
            "jnp.where in place of NumPy and `if`, or wrap it in jax.pure_callback. Numbers in args "
            "are traced too, so close over one that sets a shape."
        ) from error
    walls = optional(lambda inputs, z: on_chart("walls", inputs, z))
    model = Model(
        inputs=[],
        sample=stage(lambda inputs, key: ravel_pytree(draw_tree(inputs, key))[0], shapes, key),
        density=stage(lambda inputs, z: on_chart("decode", inputs, z)[1].astype(float), shapes, z),
        own_density=stage(lambda inputs, z: on_chart("own_density", inputs, z).astype(float), shapes, z),
        values=values,
        likelihood=staged_likelihood,
        walls=walls,
        normals=optional(normals),
        layout=Layout(
            names=tuple(np.repeat([name_of(path) for path, _ in named], sizes).tolist()),
            kinds=tuple(kind for kind, size in zip(kinds, sizes, strict=True) for _ in range(size)),
            own_coordinates=type(rebuild(inputs)[1]) is Prior,
        ),
    )
    return _choose_gradients(model, shapes, jax.ShapeDtypeStruct((2, *z.shape), z.dtype))


def _as_scalar(value: Any) -> Array:
    if not _is_number(value) or jnp.iscomplexobj(value):
        raise TypeError(f"log_likelihood returned {value!r:.60}. It must return one real number.")
    if jnp.shape(value):
        raise ValueError(
            f"log_likelihood returned shape {jnp.shape(value)}, but must return a scalar. Sum it over the data: .sum()"
        )
    return jnp.asarray(value, float)


def _choose_gradients(model: Model, inputs: Any, batch: Any) -> Model:
    """The best way of differentiating and batching that JAX accepts for this likelihood."""

    def attempt(model: Model, inputs: list[Array], z: Array) -> Any:
        return jax.vmap(replace(model, inputs=inputs).log_likelihood_and_gradient)(z)

    for gradients in "reverse", "forward", "none":
        candidate = replace(model, layout=model.layout._replace(gradients=gradients))
        try:
            jax.eval_shape(lambda *args, model=candidate: attempt(model, *args), inputs, batch)
        except (ValueError, TypeError, NotImplementedError):
            continue
        return candidate
    return replace(model, layout=model.layout._replace(gradients="none", batches=False))
