"""The sampler that Cobaya finds by its path, `chmc_ns.cobaya.Nested`."""

import re
from pathlib import Path
from typing import Any

import jax
import numpy as np
from cobaya import mpi
from cobaya.collection import SampleCollection
from cobaya.log import LoggedError
from cobaya.sampler import Sampler
from cobaya.yaml import yaml_dump_file

import chmc_ns

CHECKPOINT, SEED, EVIDENCE = "chmc_ns.npz", "chmc_ns.seed", "logZ"  # the endings of our files
NEGLIGIBLE = 1e-12  # chosen: samples of less weight are left out
TERMS = "logpriors", "loglikes", "derived"


class Nested(Sampler):
    """Options are those of `chmc_ns.run`. An external prior counts as likelihood, so it is not normalised."""

    sampler_type = "nested"
    supports_periodic_params = True

    # Cobaya reads the options and their defaults from these.
    seed: int | None = None
    num_live: int | None = None
    target_error: float | None = 0.01
    max_evaluations: int | None = None
    emulator: bool | None = None
    checkpoint_seconds: float = 60.0

    _at_resume_prefer_new = [*Sampler._at_resume_prefer_new, "target_error", "max_evaluations", "checkpoint_seconds"]

    def initialize(self) -> None:
        if mpi.more_than_one_process():
            raise LoggedError(self.log, "This sampler runs in one process. Start it without mpirun.")
        self.names = list(self.model.parameterization.sampled_params())

    def run(self) -> None:
        info = self.model.parameterization.sampled_params_info()
        periodic = [axis for axis, name in enumerate(self.names) if info[name].get("periodic")]
        model = chmc_ns.from_numpy(self._log_likelihood, self._transform, len(self.names), periodic=periodic)
        self.result = chmc_ns.run(
            jax.random.key(self._seed()),
            *model,
            num_live=self.num_live,
            target_error=self.target_error,
            max_evaluations=self.max_evaluations and int(self.max_evaluations),
            emulator=self.emulator,
            checkpoint=self._file(CHECKPOINT) if self.output else None,
            checkpoint_seconds=self.checkpoint_seconds,
        )
        (self.log.info if self.result.reliable else self.log.warning)("%s", str(self.result).split("\n\n")[0])
        self.collection = self._collection()
        if self.output:
            self.collection.out_update()
            yaml_dump_file(str(self._file(EVIDENCE)), self._evidence(), error_if_exists=False)

    def samples(self, to_getdist: bool = False, **options: Any) -> Any:
        return self.collection.to_getdist() if to_getdist else self.collection

    def products(self, **options: Any) -> dict[str, Any]:
        """The weighted `sample`, `logZ`, `logZstd`, whether they are `reliable`, and our own `result`."""
        return {"sample": self.samples(**options), "result": self.result, **self._evidence()}

    @classmethod
    def output_files_regexps(cls, output: Any, info: Any = None, minimal: bool = False) -> list[tuple[Any, None]]:
        own = [re.compile(output.prefix_regexp_str + re.escape(end) + "$") for end in (CHECKPOINT, SEED, EVIDENCE)]
        return [(pattern, None) for pattern in [output.collection_regexp(name=None), *own]]

    @classmethod
    def get_version(cls) -> str:
        return chmc_ns.__version__

    def _transform(self, u: np.ndarray) -> dict[str, np.ndarray]:
        return {"sampled": np.array([law.ppf(share) for law, share in zip(self.model.prior.pdf, u, strict=True)])}

    def _log_likelihood(self, parameters: dict[str, np.ndarray]) -> Any:
        """Theory codes give derived values only during the call."""
        found = self.model.logposterior(parameters["sampled"], cached=False)
        if not found.logpost > -np.inf:
            return -np.inf
        level = np.sum(found.loglikes) + np.sum(found.logpriors[1:])
        return level, {name: np.asarray(getattr(found, name), float) for name in TERMS}

    def _file(self, ending: str) -> Path:
        return Path(self.output.add_suffix(ending, separator="."))

    def _seed(self) -> int:
        """A run that was given none must find its own again to resume."""
        if self.output and self._file(CHECKPOINT).exists() and self._file(SEED).exists():
            return int(self._file(SEED).read_text())
        seed = int(self.random_state.integers(2**31))
        if self.output:
            self._file(SEED).write_text(str(seed))
        return seed

    def _collection(self) -> SampleCollection:
        if self.output:  # a run that was resumed after its end writes them again
            self.output.delete_with_regexp(self.output.collection_regexp(name=None))
        collection, weights = (
            SampleCollection(self.model, self.output, name="1", sample_type="nested"),
            np.exp(np.asarray(self.result.log_weights)),
        )
        samples = jax.tree.map(np.asarray, self.result.samples)
        for row in np.flatnonzero(weights > NEGLIGIBLE):
            collection.add(samples["sampled"][row], weight=weights[row], **{name: samples[name][row] for name in TERMS})
        return collection

    def _evidence(self) -> dict[str, Any]:
        found = self.result
        return {
            "logZ": float(found.log_evidence),
            "logZstd": float(found.log_evidence_error),
            "reliable": bool(found.reliable),
        }
