"""Join the importance draws to a run's samples, or put them in their place if the run had them wrong.

The draws are independent and already paid for, where the run's samples share ancestors. After importance sampling,
`stage` calls `compare_modes` to decide, and `with_draws` to change the result.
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
from chmc_ns.results.updates import PER_SAMPLE, information_of
from chmc_ns.second_stage.integral import Measured
from chmc_ns.second_stage.peaks import NOTABLE, is_missed

MISPLACED = 0.03  # chosen by trial: the share of the posterior that a run may have in the wrong modes, beyond noise
CUTS = np.array(
    [-1.0, 0.0, 1.0]
)  # chosen: in standard deviations, the places at which two sets of samples are compared
MOST_NOISE = 4.5  # derived: errors that one of 3,000 such comparisons exceeds in 2% of sound runs


class Repair(NamedTuple):
    """The draws that join a run's samples, and whether they should replace them."""

    needed: Array  # ()
    worth: Array  # () as independent draws from the posterior, or zero if they are not to be trusted
    positions: Array  # (batch, dim) of equal weight
    log_likelihood: Array  # (batch,)
    added: Array  # (batch,) whether each lies in a mode that the run missed

    @staticmethod
    def none(size: int, dim: int) -> "Repair":
        return Repair(xp.asarray(False), xp.zeros(()), xp.zeros((size, dim)), xp.zeros(size), xp.zeros(size, bool))

    @property
    def groups(self) -> tuple[Array, Array]:
        return _groups(self.positions)

    @property
    def weights(self) -> Array:
        """The weights of the draws. The first of some repeats takes that of all, so that they count as one."""
        (first, group), size = self.groups, len(self.added)
        return xp.where(first, xp.sum_by(group, xp.ones(size), size)[group] / size, 0)


def compare_modes(
    key: Array, measured: Measured, own: Array, worth: Array, apart: Array, fold: Fold | None, poor: Array
) -> tuple[Repair, Array]:
    """Decide whether the draws should replace the run's samples. Also give each mode's share of the draws.

    `own` are the run's samples, of equal weight, in the mixture's coordinates, and count as `worth` independent ones.
    `apart` marks those that were added before. If `poor`, they are replaced even where they agree with the draws, but
    never by the draws of an untrusted estimate. With a `fold`, the components of each draw are shuffled, so that the
    draws cover every copy of a mode.
    """
    mixture, draws, size = measured.mixture, measured.draws, len(measured.draws.u)
    modes = xp.split(mixture.gaussians(xp.vstack([draws.u, own]))[1], [size])
    drawn, given = (xp.sum_by(x, xp.full(len(x), 1 / len(x)), mixture.room) for x in modes)

    missed = is_missed(drawn, given)
    noise = xp.sqrt(drawn * (1 - drawn) / xp.minimum(measured.estimate.effective_draws, size))
    misplaced = xp.maximum(xp.abs(drawn - given) - noise, 0).sum() / 2
    needed = measured.estimate.trusted & (missed.any() | (misplaced > MISPLACED) | _differ(measured, own, worth) | poor)
    positions, group, found = draws.positions, _groups(draws.positions)[1], measured.estimate
    if fold is not None:
        positions = fold.arranged(positions, xp.normal(key, 0, (size, len(fold.keys)))[group])
    # The draws lack the part of the posterior above the cap, and whatever the error of log Z allows to be unseen.
    distinct = xp.minimum(size**2 / xp.sum(xp.sum_by(group, xp.ones(size), size) ** 2), found.effective_draws)
    worth = xp.where(found.trusted, 1 / (1 / distinct + found.unreached**2 + found.sample_error**2), 0)
    added = missed & (drawn > NOTABLE) | (xp.sum_by(modes[1], apart - 0.5, mixture.room) > 0)
    return Repair(needed, worth, positions, draws.log_likelihood, added[modes[0]]), drawn


def _differ(measured: Measured, own: Array, worth: Array) -> Array:
    """Tell whether the samples and the draws have clearly different shares below a cut in some coordinate."""
    u, found = measured.draws.u, measured.estimate
    cuts = u.mean(0) + xp.outer(CUTS, u.std(0))
    drawn, given = (xp.mean(x[:, None] < cuts, axis=0) for x in (u, own))
    noise = xp.sqrt(drawn * (1 - drawn) * (1 / worth + 1 / found.effective_draws + 1 / len(u)))
    return xp.any(xp.abs(drawn - given) > MISPLACED + found.unreached + MOST_NOISE * noise)


def _groups(positions: Array) -> tuple[Array, Array]:
    """Find repeated rows, which lie side by side. Give a mask of the first of each group, and each row's group."""
    first = xp.append(True, xp.any(positions[1:] != positions[:-1], axis=1))
    return first, xp.cumsum(first) - 1


def with_draws(result: Result, repair: Repair, likelihood: Likelihood) -> Result:
    """Put the draws before the result's samples, and give each set weight in proportion to what it is worth.

    If the repair is needed, the draws get all of it. Under a trace, where shapes are fixed, draws that are worth
    nothing become rows of no weight.
    """
    if xp.on_host() and not repair.worth:
        return result
    size, joins = len(repair.added), repair.worth > 0
    positions = xp.where(joins, repair.positions.astype(result.positions.dtype), result.positions[-1])
    own_worth = xp.where(repair.needed, 0, result.effective_sample_size)
    share = xp.where(joins, repair.worth / (repair.worth + own_worth), 0)

    samples, log_prior = likelihood.decode(positions)
    more = dict(
        samples=samples,
        log_weights=xp.log(share * repair.weights),
        log_likelihood=repair.log_likelihood,
        log_likelihood_birth=xp.full(size, -np.inf),
        positions=positions,
        positions_log_prior=log_prior,
        added=repair.added & joins,
        half=repair.groups[1] % 2 == 1,
    )
    own = replace(result, log_weights=(result.log_weights + xp.log1p(-share)).astype(result.log_weights.dtype))
    joined = {
        name: jax.tree.map(lambda a, b: xp.concatenate([b.astype(a.dtype), a]), getattr(own, name), more[name])
        for name in PER_SAMPLE
        if getattr(own, name) is not None
    }
    # The draws do not come from the run's chains, so the fault of unmixed chains does not apply to them.
    faults = xp.where(repair.needed, result.diagnostics.faults & ~Fault.UNMIXED.value, result.diagnostics.faults)
    both = replace(
        result,
        reliable=faults == 0,
        diagnostics=replace(result.diagnostics, faults=faults),
        rows=None if result.rows is None else xp.append(xp.full(size, -1, np.int32), result.rows),
        source_size=(own_worth + repair.worth).astype(result.log_weights.dtype),
        **joined,
    )
    return replace(both, information=xp.where(joins, information_of(both), result.information))
