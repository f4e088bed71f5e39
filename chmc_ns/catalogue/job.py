"""A catalogue as steps for the host loop: which objects are still to run, and what a checkpoint must agree with."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from chmc_ns.catalogue.attempts import needs_more, plan_attempts
from chmc_ns.catalogue.chunks import Fitter
from chmc_ns.catalogue.objects import Catalogue, of_object
from chmc_ns.core import xp
from chmc_ns.core.keys import standard_key
from chmc_ns.core.sizes import whole_number
from chmc_ns.engine.plan import Options
from chmc_ns.host.session import Session
from chmc_ns.intake import model_check
from chmc_ns.intake.later_model import PROBES, Stored, gaps_of
from chmc_ns.intake.points import guesses_of
from chmc_ns.model.likelihood import real
from chmc_ns.model.model import Model
from chmc_ns.model.reference import Reference
from chmc_ns.model.tracing import build_model
from chmc_ns.results.batches import Table
from chmc_ns.results.diagnostics import Fault
from chmc_ns.results.report import is_cut_short
from chmc_ns.results.result import Result
from chmc_ns.results.updates import extended
from chmc_ns.storage import identity
from chmc_ns.storage.folder import Folder
from chmc_ns.storage.resuming import kernel_name
from chmc_ns.storage.same_model import Gaps

PROBED_AT_ONCE = 64  # objects, chosen: enough to hide the cost of a call
ROUNDING_ERRORS = 4  # derived: an error of log Z is at least the usual rounding of log L, and this covers the largest


class Job:
    """The table of results, and the work that fills it. Every process of a mesh holds the same table."""

    def __init__(
        self, key: Array, catalogue: Catalogue, given: Options, num_samples: int, mesh: Mesh | None, guesses: Any = None
    ) -> None:
        self.key, self.catalogue, self.batch_size = standard_key(key), catalogue, given.batch_size
        self.num_samples = whole_number("num_samples", num_samples, 1)
        self.template = template = catalogue.template()
        self.model, self.attempts = template.shared, plan_attempts(template.shared, given)
        common = self.key, catalogue, template, self.num_samples, mesh, given.batch_size is not None
        if guesses is not None:
            guesses = guesses_of(guesses, self.model, catalogue.problem(catalogue.rows(0)).prior, None, len(catalogue))
        self.fitters = [Fitter(attempt, *common, guesses) for attempt in self.attempts]
        self.table = Table(self.fitters[0].shapes(), len(catalogue))
        self.shared_summary = identity.summary(catalogue.leaves)
        self.misread: bool | None = None  # until the model has been checked

    def steps(self, session: Session, folder: Folder | None) -> Iterator[None]:
        """Make each attempt at the objects that need it, and yield between each two chunks."""
        if folder is not None:
            self.resume(folder)
        for number, fitter in enumerate(self.fitters):
            waiting, done = self._waiting(number), int(np.sum(self.table.attempts > number))
            session.bar.say("compiling")
            for first in range(0, len(waiting), fitter.size):
                yield
                objects = waiting[first : first + fitter.size]
                self._fit(objects, number)
                self._check_model(objects)
                if folder is not None:
                    folder.unsaved += objects.tolist()
                session.advanced()
                session.bar.count(
                    done + first + len(objects), done + len(waiting), "run again" if number else "objects"
                )

    def results(self) -> Result:
        """Give the batch, with the objects that are unfinished marked as out of time."""
        for number in range(len(self.attempts)):
            self.table.mark_unfinished(self._waiting(number))
        with xp.host():
            return extended(self.table.results, 0, {Fault.MISREAD_MODEL: bool(self.misread)})

    def resume(self, folder: Folder) -> None:
        """Take over the saved objects, if the model still gives the values that each of them holds."""
        folder.read()
        saved = np.flatnonzero(self.table.attempts)
        for first in range(0, len(saved), PROBED_AT_ONCE):
            folder.refuse(self._differences(np.resize(saved[first : first + PROBED_AT_ONCE], PROBED_AT_ONCE)))
        self._check_model(saved)

    def _differences(self, objects: np.ndarray) -> list[str]:
        """Say in words how the first of these objects whose model has changed differs from what was saved."""
        results, rows = self.table.results, np.ix_(objects, np.arange(PROBES) % self.num_samples)
        stored = Stored(results.positions, results.samples, results.positions_log_prior, results.log_likelihood)
        own = self.template.own_data(self.catalogue.rows(objects))
        measure = self.model.compiled(_gaps_of_objects, batch_size=self.model.batch_size(self.batch_size))
        gaps = jax.device_get(measure(self.model, own, jax.tree.map(lambda x: x[rows], stored)))
        # In float32 one object may round by about its error, and any amount if it is flagged for that.
        coarse = results.diagnostics.faults[objects] & Fault.PRECISION.value > 0
        rounding = np.where(results.reliable[objects], ROUNDING_ERRORS * results.log_evidence_error[objects], 0)
        for part, gap in ("prior", gaps.parameters + gaps.log_prior), ("likelihood or the data", gaps.log_likelihood):
            differs = ~coarse & (gap > 0)
            if (changed := differs if differs.mean() > 0.5 else differs & (gap > rounding)).any():
                return [f"the {part} of object {objects[np.argmax(changed)]} changed"]
        return []

    def settings(self) -> dict[str, Any]:
        """Give the settings that must not change when a job is resumed."""
        config, _, limits, goal = self.attempts[0]
        return {
            "key": np.asarray(jax.random.key_data(self.key)).tolist(),
            "precision": str(real()),
            "the number of objects": len(self.catalogue),
            "the prior's parameters": list(dict.fromkeys(self.model.layout.names)),
            "the prior's dimension": self.model.dim,
            "num_samples": self.num_samples,
            "num_live": config.num_live,
            "num_delete": config.num_delete,
            "tolerance": float(limits.tolerance),
            "min_depth": [float(attempt.limits.min_depth) for attempt in self.attempts],
            "max_iterations": int(limits.max_iterations),
            "kernel": kernel_name(config.kernel),
            "target_error": None if goal.target_error is None else float(goal.target_error),
            "max_evaluations": int(goal.max_evaluations) if goal.max_evaluations < np.inf else None,
        }

    def summary(self, objects: np.ndarray) -> np.ndarray:
        """Summarise the data that these objects are fitted to."""
        return np.vstack([self.shared_summary, *(identity.summary(self.catalogue.rows(one)) for one in objects)])

    def _waiting(self, number: int) -> np.ndarray:
        """List the objects that this attempt has still to run."""
        due = self.table.attempts == number
        return np.flatnonzero(due & needs_more(self.table.results, self.attempts[number]) if number else due)

    def _fit(self, objects: np.ndarray, number: int) -> None:
        before = self.table.results[objects]
        found = self.fitters[number].fit(objects, before.num_evaluations)
        # An answer that holds is better than a second attempt that ran out of evaluations.
        stands, before = before.reliable & is_cut_short(found), replace(before, num_evaluations=found.num_evaluations)
        with xp.host():
            self.table.write(objects, xp.choose_rows(stands, before, found), number + 1)

    def _check_model(self, objects: np.ndarray) -> None:
        """Check the model against the user's own code, as `run` does, but only for the first reliable object."""
        sound = objects[self.table.results.reliable[objects]]
        if self.misread is None and len(sound):
            problem = self.catalogue.problem(self.catalogue.rows(sound[0]))
            reference = Reference(*problem, self.batch_size)
            model = build_model(*problem, own_density=reference.of_library)
            checked = model_check.check_posterior(self.table.results[sound[0]], model, reference)
            self.misread = not checked.reliable


def _gaps_of_objects(shared: Model, own: dict[int, Array], stored: Stored, batch_size: int | None) -> Gaps:
    return lax.map(lambda row: gaps_of(of_object(shared, row[0]), row[1], batch_size), (own, stored))
