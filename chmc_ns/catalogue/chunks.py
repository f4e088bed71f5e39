"""The program that fits a chunk of a catalogue: a whole traced run for each object, of which a few draws are kept."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from chmc_ns.catalogue.objects import Catalogue, Template, of_object
from chmc_ns.core import devices
from chmc_ns.core.compiling import Compiled
from chmc_ns.engine import stages
from chmc_ns.engine.plan import Plan, Room
from chmc_ns.model.encoding import Values
from chmc_ns.model.model import Model
from chmc_ns.nested.state import Config, Limits
from chmc_ns.results.batches import thinned
from chmc_ns.results.result import Result
from chmc_ns.results.updates import extended
from chmc_ns.second_stage import halves
from chmc_ns.second_stage.stage import Goal

IN_TURN = 16  # chosen: objects that a core takes at a time, a second or two of work, which hides a call and a save
# The chunk of any other device has this many live points for each evaluation of its width. Chosen: the chains of a
# round then fill it four times, so that there are runs to take the places of those that end.
LIVE_PER_WIDTH = 16
RUN_BYTES = 3000  # measured on spectra: the memory of a run, for each live point and each dimension


class Objects(NamedTuple):
    """Each field has a leading axis of objects."""

    number: Array  # () its row in the catalogue, or -1 in a place that only fills the chunk
    spent: Array  # () the evaluations of an earlier attempt
    data: dict[int, Array]  # its own, by place in the model's
    guesses: Values | None


@dataclass(frozen=True)
class Fitter:
    """One attempt at the objects of a catalogue. Every process of the mesh gets all of the results."""

    attempt: Plan
    key: Array
    catalogue: Catalogue
    template: Template
    num_samples: int  # draws that are kept of each object
    mesh: Mesh | None
    limited: bool  # whether the user gave the batch size
    guesses: Values | None  # with a leading axis of objects

    @property
    def per_device(self) -> int:
        """The number of objects that one device, or one core of a CPU, takes of each chunk."""
        config = self.attempt.config
        fitting = devices.working_bytes() // (RUN_BYTES * self.template.shared.dim)
        at_once = min(LIVE_PER_WIDTH * devices.width(), fitting, config.batch_size or fitting) // config.num_live
        needed = -(-len(self.catalogue) // self.num_devices)
        return IN_TURN if devices.is_serial() else max(min(at_once, needed), 1)

    @property
    def num_devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def num_threads(self) -> int:
        """The number of threads.

        A run is too fine-grained for XLA to spread over cores, so each core takes objects of its own.

        Not if the user limits the evaluations at once, nor for code outside JAX, which may not be safe in threads.
        """
        alone = self.limited or self.template.shared.layout.calls_out
        return devices.num_cores() if devices.is_serial() and self.mesh is None and not alone else 1

    @property
    def size(self) -> int:
        """The most objects in a chunk."""
        return self.per_device * self.num_devices * self.num_threads

    def fit(self, objects: np.ndarray, spent: np.ndarray) -> Result:
        """Run these objects, and give a batch in NumPy arrays. `spent` are the evaluations that each object has had."""
        shares = np.array_split(np.arange(len(objects)), min(self.num_threads, len(objects)))
        inputs = [self._inputs(objects[share], spent[share]) for share in shares]
        program = self._program.executable(*inputs[0])  # here, since JAX's settings are those of this thread
        with ThreadPoolExecutor(len(shares)) as pool:
            found = pool.map(lambda own: jax.device_get(program(*own)), inputs)
            parts = [part[: len(share)] for part, share in zip(found, shares, strict=True)]
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    def shapes(self) -> Result:
        return self._program.shapes(*self._inputs(np.zeros(1, int), np.zeros(1, int)))

    @property
    def _program(self) -> Compiled:
        config, room, *_ = self.attempt
        if config.batch_size is not None and not devices.is_serial():
            config = replace(config, batch_size=config.batch_size // self.per_device)
        return self.template.shared.compiled(
            _fit_chunk, config=config, room=room, size=self.num_samples, mesh=self.mesh
        )

    def _inputs(self, objects: np.ndarray, spent: np.ndarray) -> tuple[Any, ...]:
        """Give the arguments of the program. A chunk that is short is filled up with places that do no work."""
        size = self.per_device * self.num_devices
        filled, spent = (np.resize(x, size).astype(np.int32) for x in (objects, spent))
        numbers: Any = np.where(np.arange(size) < len(objects), filled, -1)
        guesses = jax.tree.map(lambda x: np.asarray(x[filled], float), self.guesses)
        chunk = Objects(numbers, spent, self.template.own_data(self.catalogue.rows(filled)), guesses)  # type: ignore[arg-type]
        return jax.device_put((chunk, self.key, self.template.shared, self.attempt.limits, self.attempt.goal))


def _fit_chunk(objects: Objects, *common: Any, mesh: Mesh | None, **static: Any) -> Result:
    """Run each object of a chunk: in turn on a CPU, and in lockstep on any other device."""

    def on_one_device(objects: Objects, common: Any) -> Result:
        def one(own: Objects) -> Result:
            return _fit_object(own, *common, **static)

        return lax.map(one, objects) if devices.is_serial() else jax.vmap(one)(objects)

    if mesh is None:
        return on_one_device(objects, common)
    spread = PartitionSpec(mesh.axis_names)
    everywhere = jax.shard_map(
        on_one_device, mesh=mesh, in_specs=(spread, devices.REPLICATED), out_specs=spread, check_vma=False
    )
    return devices.lay_out(everywhere(objects, common), mesh, sharded=False)


def _fit_object(
    own: Objects, key: Array, shared: Model, limits: Limits, goal: Goal, config: Config, room: Room, size: int
) -> Result:
    """Do the whole run of one object, within what is left of its budget, and keep `size` of its draws."""
    model = of_object(shared, own.data)
    # Its key depends on its number alone, so neither its neighbours nor a pause can change its answer.
    run_key, draw_key = jax.random.split(jax.random.fold_in(key, jnp.maximum(own.number, 0)))
    limits = limits._replace(
        max_iterations=jnp.where(own.number < 0, 0, limits.max_iterations),
        max_evaluations=limits.max_evaluations - own.spent,
    )
    goal = goal._replace(max_evaluations=goal.max_evaluations - own.spent, guesses=own.guesses)
    result = stages.whole_run(run_key, model, limits, goal, config, room)
    # Once the draws are shuffled, only this tells which are copies of one sample and must stay in one half.
    result = replace(result, half=halves.apart(result)[1] > -np.inf)
    return thinned(draw_key, extended(result, own.spent, {}), size)
