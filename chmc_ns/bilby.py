"""The sampler that `bilby.run_sampler(..., sampler="chmc_ns")` finds through its entry point."""

import os
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from bilby.core.sampler import base_sampler
from bilby.core.utils import logger, random

import chmc_ns

# Chosen: prior draws that must pass the constraints, for an error of 0.003; and the most that are made.
ALLOWED_DRAWS, MOST_DRAWS = 100_000, 100_000_000
RUN_OPTIONS = "num_live", "target_error", "max_evaluations", "emulator"


def _transform(u: np.ndarray) -> np.ndarray:
    """bilby keeps the model in each worker, so that it is not pickled again."""
    model = base_sampler._sampling_convenience_dump
    return np.hstack(model.priors.rescale(model.search_parameter_keys, u)).astype(float)


def _log_likelihood(values: np.ndarray) -> float:
    model = base_sampler._sampling_convenience_dump
    parameters = model.parameters | dict(zip(model.search_parameter_keys, values, strict=True))
    if not model.priors.evaluate_constraints(dict(parameters)):
        return -np.inf
    return base_sampler._safe_likelihood_call(model.likelihood, parameters, model.use_ratio)


class Chmc_ns(base_sampler.NestedSampler):  # bilby takes the sampler's name from that of the class
    """Takes `num_live` (or `nlive`), `target_error`, `max_evaluations` and `emulator` as `chmc_ns.run` does.

    The others are bilby's usual `seed`, `resume`, `check_point_delta_t`, `npool` and `pool`.
    """

    pool: Any
    sampler_name = "chmc_ns"
    sampling_seed_key = "seed"
    default_kwargs: dict[str, Any] = dict.fromkeys([*RUN_OPTIONS, "seed", "pool"]) | {
        "target_error": 0.01,
        "resume": True,
        "check_point_delta_t": 600,
    }

    def _translate_kwargs(self, kwargs: dict[str, Any]) -> dict[str, Any]:
        aliases = {"num_live": self.npoints_equiv_kwargs, "check_point_delta_t": self.check_point_equiv_kwargs}
        for name, others in aliases.items():
            for other in kwargs.keys() & others:
                kwargs[name] = kwargs.pop(other)
        for other in kwargs.keys() & self.npool_equiv_kwargs:
            self._npool = kwargs.pop(other)
        return super()._translate_kwargs(kwargs)

    @classmethod
    def get_expected_outputs(cls, outdir: str, label: str) -> tuple[list[str], list[str]]:
        """The files and the folders that bilby_pipe must carry between nodes."""
        return [], [os.path.join(outdir, f"{cls.sampler_name}_{label}", "")]

    def write_current_state(self) -> None:
        """`chmc_ns.run` has saved by the time that it passes a signal on."""

    def _close_pool(self) -> None:
        """Without waiting for work that a signal may have killed. A pool of the user's own stays open."""
        if self.owns_pool and self.pool is not None:
            self.pool.terminate()
        self.pool = self.kwargs["pool"] = None

    @base_sampler.signal_wrapper
    def run_sampler(self) -> Any:
        self.owns_pool, began = self.kwargs["pool"] is None, time.monotonic()
        self._setup_pool()  # bilby forks, which is safest before the run starts JAX's threads
        try:
            folder, names = Path(self.get_expected_outputs(self.outdir, self.label)[1][0]), self.search_parameter_keys
            key = jax.random.key(self._seed(folder))
            periodic = [axis for axis, name in enumerate(names) if self.priors[name].boundary == "periodic"]
            model = chmc_ns.from_numpy(_log_likelihood, _transform, self.ndim, pool=self.pool, periodic=periodic)
            options = {name: self.kwargs[name] for name in RUN_OPTIONS}
            options |= {
                "checkpoint": folder / "checkpoint.npz",
                "checkpoint_seconds": self.kwargs["check_point_delta_t"],
            }
            result = chmc_ns.run(key, model[0], model[1], **options)
        finally:
            self._close_pool()
        chmc_ns.save(folder / "result.npz", result)
        self._fill_in(result, key, time.monotonic() - began)
        return self.result

    def _seed(self, folder: Path) -> int:
        """A run that was given none must find its own again to resume."""
        folder.mkdir(parents=True, exist_ok=True)
        if not self.kwargs["resume"]:
            (folder / "checkpoint.npz").unlink(missing_ok=True)
        if self.kwargs["seed"] is not None:
            return self.kwargs["seed"]
        if not (folder / "checkpoint.npz").exists() or not (folder / "seed").exists():
            (folder / "seed").write_text(str(random.rng.integers(2**31)))
        return int((folder / "seed").read_text())

    def _fill_in(self, result: chmc_ns.Result, key: jax.Array, seconds: float) -> None:
        log_share, share_error = self._allowed_share()
        size, calls = round(float(result.effective_sample_size)), int(result.num_evaluations)
        self.result.samples, self.result.log_likelihood_evaluations = map(np.array, result.resample(key, size))
        self.result.nested_samples = pd.DataFrame(
            np.asarray(result.samples), columns=self.search_parameter_keys
        ).assign(weights=np.exp(np.asarray(result.log_weights)), log_likelihood=np.asarray(result.log_likelihood))
        self.result.log_evidence = float(result.log_evidence) - log_share
        self.result.log_evidence_err = float(np.hypot(float(result.log_evidence_error), share_error))
        self.result.information_gain = float(result.information) + log_share
        self.result.num_likelihood_evaluations = calls
        self.result.meta_data["run_statistics"] = {
            "nlikelihood": calls,
            "neffsamples": size,
            "sampling_time_s": seconds,
            "ncores": self.npool,
            "reliable": bool(result.reliable),
        }
        if not result.reliable:
            logger.warning(str(result))

    def _allowed_share(self) -> tuple[float, float]:
        """The log of the prior's mass within its constraints, and its error. bilby's own figure is rounded."""
        if not self.constraint_parameter_keys:
            return 0.0, 0.0
        allowed = draws = 0
        while allowed < ALLOWED_DRAWS and draws < MOST_DRAWS:
            sample = self.priors.sample_subset(self.search_parameter_keys + self.fixed_parameter_keys, ALLOWED_DRAWS)
            passed = np.broadcast_to(self.priors.evaluate_constraints(sample), ALLOWED_DRAWS)
            allowed, draws = allowed + int(np.count_nonzero(passed)), draws + ALLOWED_DRAWS
        return float(np.log(allowed / draws)), float(np.sqrt(1 / allowed - 1 / draws))
