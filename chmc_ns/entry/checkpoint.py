"""Save a run's state as it goes, and resume only the very same run."""

import os
import time
import warnings
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.entry import archive
from chmc_ns.entry.programs import compiled
from chmc_ns.model.keys import THREEFRY
from chmc_ns.model.model import Model
from chmc_ns.nested.state import Config, Limits, State
from chmc_ns.nested.store import empty_store

PROBES = 64  # points at which the model is compared: half from the first live points, half from the latest
WRITE_SHARE = 0.1  # of the time, at most, goes to writing


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], seconds: float, key: Array, args: Any) -> None:
        self.path, self.seconds = Path(path), seconds
        numbers = [
            np.asarray(leaf) for leaf in jax.tree.leaves(args) if isinstance(leaf, Array | np.ndarray | float | int)
        ]
        self.identity = {
            "key": np.asarray(jax.random.key_data(key)).tolist(),
            "args": [zlib.crc32(np.asarray(jnp.asarray(x)).tobytes()) for x in numbers],
        }
        self.next_save = 0.0
        self.early_probes: np.ndarray | None = None

    def due(self) -> bool:
        return time.monotonic() >= self.next_save

    def save(self, state: State) -> None:
        began, first = time.monotonic(), self.early_probes is None
        position = np.asarray(state.live.position)
        latest = position[np.linspace(0, len(position) - 1, PROBES // 2).astype(int)]
        self.early_probes = latest if self.early_probes is None else self.early_probes
        probes = np.concatenate([self.early_probes, latest])
        arrays = {name: np.asarray(leaf) for name, leaf in _named(_plain(state)).items()}
        done = int(state.iteration)  # the store fills from the front, and the rest is empty
        arrays |= {name: x[:done] for name, x in arrays.items() if name.startswith("store") and x.ndim}
        arrays |= {"probes": probes, **_probe_values(state.model, state.config, probes)}
        header = {"run": self._describe(state), "capacity": state.store.capacity, "slots": state.store.slots}
        try:
            if jax.process_index() == 0:
                archive.write(self.path, "checkpoint", header, arrays)
        except OSError as error:
            if first:
                raise OSError(error.errno, f"Cannot write the checkpoint {self.path}: {error.strerror}") from error
            warnings.warn(
                f"Cannot write the checkpoint {self.path}: {error}. The last good one is kept, and the run goes on.",
                stacklevel=4,
            )
        now = time.monotonic()
        self.next_save = now + max(self.seconds, 0 if first else (now - began) / WRITE_SHARE)

    def resume(self, like: State, model: Model, limits: Limits) -> State:
        """The saved state. `like` has the shapes of a new one."""
        header, arrays = archive.read(self.path, "checkpoint")
        like = replace(like, model=model, limits=limits)
        saved, now = header["run"], self._describe(like)
        differences = [
            f"{name} differs" if name in self.identity else f"{name} was {saved.get(name)} and is now {value}"
            for name, value in now.items()
            if saved.get(name) != value
        ] or _model_differences(arrays, _probe_values(model, like.config, arrays["probes"]))
        if differences:
            raise ValueError(
                f"The checkpoint {self.path} is from another run: {'; '.join(differences)}. "
                "It is untouched. Undo the change to resume it, or give another path to start afresh."
            )
        self.early_probes = arrays["probes"][: PROBES // 2]
        self.next_save = time.monotonic() + self.seconds

        empty = empty_store(header["capacity"], header["slots"], like.config.num_delete, model.dim)
        plain = _plain(replace(like, key=jax.random.key(0, impl=THREEFRY), store=empty))
        leaves = [
            np.concatenate([arrays[name], np.asarray(leaf)[len(arrays[name]) :]])
            if name.startswith("store") and leaf.ndim
            else arrays[name]
            for name, leaf in _named(plain).items()
        ]
        state = jax.tree.unflatten(jax.tree.structure(plain), jax.device_put(leaves))
        key = jax.random.wrap_key_data(state.key, impl=THREEFRY)
        return replace(state, key=key, model=model, limits=jax.tree.map(jnp.asarray, limits))

    def _describe(self, state: State) -> dict[str, Any]:
        """What must not change. `max_iterations` may, so that a run can be continued."""
        config, dtype = state.config, state.log_volume.dtype
        named = type(config.kernel).__repr__ is not object.__repr__
        return {
            **self.identity,
            "precision": str(dtype),
            "the prior's parameters": list(dict.fromkeys(state.model.layout.names)),
            "the prior's dimension": state.model.dim,
            "num_live": config.num_live,
            "num_delete": config.num_delete,
            "tolerance": float(np.asarray(state.limits.tolerance, dtype)),
            "min_depth": float(np.asarray(state.limits.min_depth, dtype)),
            "kernel": repr(config.kernel) if named else type(config.kernel).__name__,
        }


def _plain(state: State) -> State:
    """The part of a state that goes in the file."""
    return replace(state, key=jax.random.key_data(state.key), model=None, limits=None)  # type: ignore[arg-type]


def _named(tree: Any) -> dict[str, Any]:
    return {jax.tree_util.keystr(path, simple=True, separator="/"): x for path, x in jax.tree.leaves_with_path(tree)}


def _probe_values(model: Model, config: Config, probes: np.ndarray) -> dict[str, np.ndarray]:
    return jax.device_get(compiled(_probe, model, config=replace(config, mesh=None))(jax.device_get(model), probes))


def _probe(model: Model, probes: Array, config: Config) -> dict[str, Array]:
    target = config.target(model, -jnp.inf)

    def values(z: Array) -> dict[str, Array]:
        prior = model.log_prior(z), model.parameters(z), target.walls and target.walls(z)
        flat = [jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(prior)]
        return {"probe_prior": jnp.concatenate(flat), "probe_likelihood": model.log_likelihood(z)}

    return target.map(values, probes)


def _model_differences(saved: dict[str, np.ndarray], now: dict[str, np.ndarray]) -> list[str]:
    def same(name: str) -> bool:
        slack = np.finfo(now[name].dtype).eps ** 0.75  # another processor may round otherwise
        return saved[name].shape == now[name].shape and np.allclose(saved[name], now[name], slack, slack, True)

    if not same("probe_prior"):
        return ["the prior differs"]
    return [] if same("probe_likelihood") else ["the likelihood or its data differ"]
