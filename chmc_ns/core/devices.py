"""Helpers for arrays on devices, and for code that runs inside the user's jit, vmap or `shard_map`.

JAX can carry a sharding in an array's type, and then wants one stated for every loop and gather. Our code leaves that
to the compiler, so `compiling.py` runs it without those types. The kernel and the rounds use `lay_out` to shard the
chains and to replicate the rest.
"""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxprs_in_params
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

REPLICATED = PartitionSpec()
# Measured on a CPU: so many evaluations hide the cost of a call, and waste few to fill the last one. A multiprocessor
# of a GPU is taken to need as many, and a device that does not count its own to have USUAL_CORES.
POINTS_PER_CORE, USUAL_CORES = 250, 64
# Chosen: a batch may take this share of a device's own memory, and in any case so many bytes, which any machine has.
MEMORY_SHARE, FEWEST_BYTES = 1 / 16, 2**28


def is_traced(*trees: Any) -> bool:
    """Tell whether we are inside jit, or any leaf is being mapped or differentiated."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((trees, jax.device_put(0))))


def default_device() -> Any:
    """Give the device that new arrays go to, which `jax.default_device` may have set to a device or to a platform."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def is_serial() -> bool:
    """Tell whether the device does lanes one after another, so that those which wait for the slowest are not free."""
    return default_device().platform == "cpu"


def width() -> int:
    """Give the number of evaluations that the device should be sent at once."""
    return POINTS_PER_CORE * (1 if is_serial() else getattr(default_device(), "core_count", None) or USUAL_CORES)


def working_bytes() -> int:
    """Give the memory that one batch of evaluations may take."""
    return max(int(MEMORY_SHARE * (default_device().memory_stats() or {}).get("bytes_limit", 0)), FEWEST_BYTES)


def num_cores() -> int:
    """Count the cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@jax.custom_batching.custom_vmap
def any_lane(flag: Array) -> Array:
    """Tell whether the flag holds in any lane of any enclosing vmap.

    A loop with a batched condition copies its whole state in every pass, and a batched branch runs both ways.
    """
    return flag


@any_lane.def_vmap
def _any_lane_batched(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_lane(flag.any()), False


def on_device(values: list[Any]) -> list[Array]:
    """Turn the values into JAX arrays, which do not change if the user's NumPy arrays do."""
    with jax.ensure_compile_time_eval():
        copies = [x.copy() if isinstance(x, np.ndarray) else x for x in values]
        return [x if isinstance(x, Array) else jax.device_put(x) for x in copies]


def lay_out(tree: Any, mesh: Mesh | None, sharded: bool) -> Any:
    """Spread each leading axis over the mesh if `sharded`, and else give every device all of it."""
    if mesh is None:
        return tree
    # JAX takes one mesh at a time, so that of the caller's context comes first.
    current = jax.sharding.get_abstract_mesh()
    chosen = mesh if current.empty else current
    return lax.with_sharding_constraint(
        tree, NamedSharding(chosen, PartitionSpec(chosen.axis_names) if sharded else REPLICATED)
    )


def _meshes(trees: Any) -> list[AbstractMesh]:
    """List the mesh of the context, and then that of each leaf. Any of them may be empty."""
    leaves = [x for x in jax.tree.leaves(trees) if isinstance(x, Array)]
    return [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in leaves)]


def on_a_mesh(*trees: Any) -> bool:
    """Tell whether the context or any leaf has a mesh."""
    return not all(mesh.empty for mesh in _meshes(trees))


def typed_mesh(*trees: Any) -> AbstractMesh | None:
    """Give the mesh of the context or of any leaf, if shardings on it are part of the types, and else None."""
    return next((mesh for mesh in _meshes(trees) if mesh.explicit_axes), None)


def without_sharding_types(function: Callable[..., Any], *args: Any) -> Any:
    """Call `function(*args)` under a trace, with shardings left to the compiler.

    If the context or the inputs have shardings in their types, the results are replicated.
    """
    mesh = typed_mesh(args)
    if mesh is None:
        return function(*args)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, out_sharding=REPLICATED)(*args)


def bind(equation: Any, inputs: list[Any]) -> list[Array]:
    """Evaluate one equation of a user's jaxpr, which may have been traced with sharding types that we took off."""
    primitive, settings = equation.primitive, equation.params

    def apply(inputs: list[Any]) -> list[Array]:
        results = primitive.bind(*inputs, **primitive.get_bind_params(settings))
        return list(results) if primitive.multiple_results else [results]

    if not jax.sharding.get_abstract_mesh().auto_axes:
        return apply(inputs)
    if primitive.name == "reshard":
        return inputs
    kinds = [atom.aval for atom in (*equation.invars, *equation.outvars) if hasattr(atom.aval, "sharding")]
    # An inner jaxpr still has the types that it was traced with, so they are put back on its inputs.
    if any(jaxprs_in_params(settings)) and any(kind.sharding.mesh.explicit_axes for kind in kinds):
        specs = [atom.aval.sharding.spec for atom in equation.invars]
        return jax.sharding.explicit_axes(apply, in_sharding=(specs,))(list(map(jnp.asarray, inputs)))
    if primitive.name != "sharding_constraint":
        settings = settings | {name: None for name in ("sharding", "out_sharding") if name in settings}
    return apply(inputs)


def in_any_shard_map(function: Callable[[], Any]) -> Any:
    """Call the function as if any enclosing `shard_map` had been given check_vma=False.

    JAX has no public switch for that. The results are then marked as varying over the mapped axes, for the caller's own
    check.
    """
    axes = jax.sharding.get_abstract_mesh().manual_axes
    if not axes:
        return function()
    from jax._src.config import _check_vma

    if not _check_vma.value:
        return function()
    with _check_vma(False):
        result = function()

    def varying(x: Any) -> Any:
        missing = tuple(set(axes) - jax.typeof(x).mat.varying) if isinstance(x, Array) else ()
        return lax.pcast(x, missing, to="varying") if missing else x

    return jax.tree.map(varying, result)
