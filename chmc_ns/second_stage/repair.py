"""Where the run gave its modes the wrong weights, or lost one, the importance draws take the place of its samples."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.model.evaluator import Evaluator
from chmc_ns.results.findings import PER_SAMPLE, Findings
from chmc_ns.second_stage.importance import Integral, Measured

MISPLACED = 0.05  # share of the posterior that the run may have in the wrong modes, beyond the noise of the comparison
SHORTFALL = 5  # a mode was missed if the run gave it this many times too little
MIN_DRAWS = 8  # in a missed mode, of a batch of equal weights


class Repair(NamedTuple):
    needed: Array  # ()
    positions: Array  # (batch, dim) of equal weight
    log_likelihood: Array  # (batch,)
    added: Array  # (batch,) whether each lies in a mode that the run missed

    @staticmethod
    def none(size: int, dim: int) -> "Repair":
        return Repair(xp.asarray(False), xp.zeros((size, dim)), xp.zeros(size), xp.zeros(size, bool))


def compare_modes(integral: Integral, measured: Measured) -> Repair:
    mixture, draws, size = measured.mixture, measured.draws, len(measured.draws.u)
    own = integral.coordinates.from_position(xp.vstack([integral.fitted.positions, integral.held_out.positions]))[0]
    drawn_modes, own_modes = xp.split(mixture.cores(xp.vstack([draws.u, own]))[1], [size])
    drawn, given = (
        xp.sum_by(modes, xp.ones(len(modes)) / len(modes), mixture.room) for modes in (drawn_modes, own_modes)
    )

    missed = (drawn > SHORTFALL * given) & (drawn >= MIN_DRAWS / size)
    noise = xp.sqrt(drawn * (1 - drawn) / xp.minimum(measured.estimate.effective_draws, size))
    misplaced = xp.maximum(xp.abs(drawn - given) - noise, 0).sum() / 2
    needed = measured.estimate.trusted & (missed.any() | (misplaced > MISPLACED))
    return Repair(needed, draws.positions, draws.log_likelihood, missed[drawn_modes])


def repaired(findings: Findings, repair: Repair, evaluator: Evaluator) -> Findings:
    """The draws follow the run's samples, and one kind or the other has all the weight."""
    if xp.on_host() and not repair.needed:
        return findings
    size, positions = len(repair.added), repair.positions.astype(findings.positions.dtype)
    # Repeats lie side by side. The first takes the weight of all, so that the effective size is honest.
    first = xp.append(True, xp.any(positions[1:] != positions[:-1], axis=1))
    group = xp.cumsum(first) - 1
    weights = xp.where(first & repair.needed, xp.sum_by(group, xp.ones(size), size)[group] / size, 0)

    samples, log_prior = evaluator.decode(xp.where(repair.needed, positions, findings.positions[-1]))
    more = dict(
        samples=samples,
        log_weights=xp.log(weights),
        log_likelihood=repair.log_likelihood,
        log_likelihood_birth=xp.full(size, -np.inf),
        positions=xp.where(repair.needed, positions, findings.positions[-1]),
        positions_log_prior=log_prior,
        added=repair.added & repair.needed,
    )
    own = replace(findings, log_weights=xp.where(repair.needed, -np.inf, findings.log_weights))
    joined = {
        name: jax.tree.map(lambda a, b: xp.concatenate([a, b.astype(a.dtype)]), getattr(own, name), more[name])
        for name in PER_SAMPLE
    }
    information = weights @ xp.where(weights > 0, repair.log_likelihood - findings.log_evidence, 0)
    return replace(
        findings,
        information=xp.where(repair.needed, information, findings.information),
        rows=xp.append(findings.rows, xp.full(size, -1, np.int32)),
        **joined,
    )
