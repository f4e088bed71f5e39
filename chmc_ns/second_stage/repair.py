"""Replace a run's samples by importance draws, if the run lost a mode or gave its modes the wrong weights.

After importance sampling, `stage` calls `compare_modes` to decide, and `repaired` to change the result. The draws
also stand in for samples that are unmixed or too few.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.density.symmetry import Fold
from chmc_ns.model.likelihood import Likelihood
from chmc_ns.results.diagnostics import Fault
from chmc_ns.results.result import Result
from chmc_ns.results.updates import PER_SAMPLE
from chmc_ns.second_stage.integral import Measured
from chmc_ns.second_stage.peaks import is_missed

MISPLACED = 0.03  # chosen by trial: the share of the posterior that a run may have in the wrong modes, beyond noise


class Repair(NamedTuple):
    """The draws that can replace a run's samples, and whether they should."""

    needed: Array  # ()
    positions: Array  # (batch, dim) of equal weight
    log_likelihood: Array  # (batch,)
    added: Array  # (batch,) whether each lies in a mode that the run missed

    @staticmethod
    def none(size: int, dim: int) -> "Repair":
        return Repair(xp.asarray(False), xp.zeros((size, dim)), xp.zeros(size), xp.zeros(size, bool))


def compare_modes(key: Array, measured: Measured, own: Array, fold: Fold | None, poor: Array) -> tuple[Repair, Array]:
    """Decide whether the draws should replace the run's samples. Also give each mode's share of the draws.

    `own` are the run's samples, of equal weight, in the mixture's coordinates. If `poor`, they are replaced even where
    the modes agree, but never by the draws of an untrusted estimate. With a `fold`, the components of each draw are
    shuffled, so that the draws cover every copy of a mode.
    """
    mixture, draws, size = measured.mixture, measured.draws, len(measured.draws.u)
    modes = xp.split(mixture.gaussians(xp.vstack([draws.u, own]))[1], [size])
    drawn, given = (xp.sum_by(x, xp.full(len(x), 1 / len(x)), mixture.room) for x in modes)

    missed = is_missed(drawn, given)
    noise = xp.sqrt(drawn * (1 - drawn) / xp.minimum(measured.estimate.effective_draws, size))
    misplaced = xp.maximum(xp.abs(drawn - given) - noise, 0).sum() / 2
    needed = measured.estimate.trusted & (missed.any() | (misplaced > MISPLACED) | poor)
    positions = draws.positions
    if fold is not None:
        positions = fold.labelling.arranged(positions, xp.normal(key, 0, (size, len(fold.keys)))[_groups(positions)[1]])
    return Repair(needed, positions, draws.log_likelihood, missed[modes[0]]), drawn


def _groups(positions: Array) -> tuple[Array, Array]:
    """Find repeated rows, which lie side by side. Give a mask of the first of each group, and each row's group."""
    first = xp.append(True, xp.any(positions[1:] != positions[:-1], axis=1))
    return first, xp.cumsum(first) - 1


def repaired(result: Result, repair: Repair, likelihood: Likelihood) -> Result:
    """Append the draws to the result's samples, and give them all the weight if the repair is needed.

    If it is not, the result comes back as it is. Under a trace, where shapes are fixed, it then gets rows of no weight.
    """
    if xp.on_host() and not repair.needed:
        return result
    size, positions = len(repair.added), repair.positions.astype(result.positions.dtype)
    # The first of some repeats takes the weight of all, so that the effective size is honest.
    first, group = _groups(positions)
    weights = xp.where(first & repair.needed, xp.sum_by(group, xp.ones(size), size)[group] / size, 0)

    samples, log_prior = likelihood.decode(xp.where(repair.needed, positions, result.positions[-1]))
    more = dict(
        samples=samples,
        log_weights=xp.log(weights),
        log_likelihood=repair.log_likelihood,
        log_likelihood_birth=xp.full(size, -np.inf),
        positions=xp.where(repair.needed, positions, result.positions[-1]),
        positions_log_prior=log_prior,
        added=repair.added & repair.needed,
        half=group % 2 == 1,
    )
    own = replace(result, log_weights=xp.where(repair.needed, -np.inf, result.log_weights))
    joined = {
        name: jax.tree.map(lambda a, b: xp.concatenate([a, b.astype(a.dtype)]), getattr(own, name), more[name])
        for name in PER_SAMPLE
        if getattr(own, name) is not None
    }
    information = weights @ xp.where(weights > 0, repair.log_likelihood - result.log_evidence, 0)
    # The draws do not come from the run's chains, so the fault of unmixed chains does not apply to them.
    faults = xp.where(repair.needed, result.diagnostics.faults & ~Fault.UNMIXED.value, result.diagnostics.faults)
    return replace(
        result,
        reliable=faults == 0,
        diagnostics=replace(result.diagnostics, faults=faults),
        information=xp.where(repair.needed, information, result.information),
        rows=None if result.rows is None else xp.append(result.rows, xp.full(size, -1, np.int32)),
        **joined,
    )
