"""Decide which peaks a run has missed: add them to the fitted mixture, and flag one that the samples still lack.

`search` calls `with_peaks` after each wave of climbs, and `stage` calls `flag_missed` at its very end. Both, and the
repair of the samples, use the one test `is_missed`.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.weights import evenly
from chmc_ns.density.circles import Seam, unroll
from chmc_ns.density.cloud import cholesky_solve
from chmc_ns.density.fit import Density
from chmc_ns.density.gaussian import Gaussian, from_correlations
from chmc_ns.density.mixture import Component, Mixture
from chmc_ns.density.transforms import Composed
from chmc_ns.model.likelihood import Likelihood
from chmc_ns.results.diagnostics import Fault
from chmc_ns.results.result import Result
from chmc_ns.results.updates import extended
from chmc_ns.second_stage.multistart import Peaks

# The tuning numbers here were chosen by trial.
SAMPLES = 256  # posterior samples that are looked at to tell which peaks the run holds
NEAR = 4  # a sample within so many standard deviations of a peak, in every coordinate, belongs to it
# A mode is worth adding to the mixture if it holds over LIGHTEST of Z.
# Its loss is a fault if it holds over HEAVY.
LIGHTEST, HEAVY = 0.001, 0.1
NOTABLE = 0.01  # a lighter find is often only the end of a ridge, so it is neither reported nor a sign of more
SHORTFALL = 5.0  # a mode counts as missed if it holds over so many times the share that it was given
# The loss of a lighter mode is a fault too, if its share is over both MOST_ERRORS errors of log Z and NOTICEABLE.
MOST_ERRORS, NOTICEABLE = 4, 0.03
TANGENT = 0.1  # the step of the central differences, in widths of a peak, over which the transforms are nearly linear
LOOSEST_BOUND = 2  # nats by which a new component that outweighs the run's Z may exceed the bound on its peak's mass
LOG_HEAVIEST = 50  # the limit on a component's log mass, which keeps the mass within float32
CELL = 1 / math.sqrt(math.tau)  # derived: a Gaussian of this width is as high as the unit cell of one integer


def is_missed(share: Array | float, given: Array) -> Array:
    """Tell whether a mode that holds this `share` of the posterior matters, and was `given` far too small a share."""
    return (share > LIGHTEST) & (share > SHORTFALL * given)


def share_of_samples(samples: Array, peaks: Peaks, periodic: np.ndarray) -> Array:
    """Give the share of these equally weighted samples that lies near each peak, in shape (climbers,)."""
    apart = xp.take(samples, evenly(SAMPLES, len(samples))) - peaks.position[:, None]
    apart = unroll(apart, -np.pi, periodic) if periodic.any() else apart
    return xp.all(xp.abs(apart) < NEAR * xp.sqrt(xp.sum(peaks.factor**2, axis=2))[:, None], axis=2).mean(1)


class Joined(NamedTuple):
    """The mixtures after new peaks have joined them, and what became of each peak."""

    fitted: Mixture
    plain: Mixture  # the same components, in the model's own coordinates
    modes: Array  # (peaks,) the known mode that is nearest
    missed: Array  # (peaks,) whether the fitted mixture lacked it


class _Joining(NamedTuple):
    """The state of the loop that adds peaks to the mixtures."""

    mixtures: tuple[Mixture, ...]
    log_covered: Array  # (peaks,) the fitted mixture's log density at each top, times Z
    waiting: Array  # (peaks,) which are still to be added


def with_peaks(fitted: Density, plain: Density, peaks: Peaks) -> Joined:
    """Add a component for each peak that the fitted density misses, heaviest first.

    The masses of the mixtures, and the densities and masses of the peaks, are in units of the run's Z.
    """
    (tops, axes, log_det), in_plain = (_carried(peaks, density.transform) for density in (fitted, plain))
    log_height = peaks.log_density + log_det

    def lacking(log_covered: Array) -> Array:
        return (peaks.log_mass > np.log(LIGHTEST)) & is_missed(1.0, xp.exp(log_covered - log_height))

    def join(last: _Joining) -> _Joining:
        best, count = xp.argmax(xp.where(last.waiting, peaks.log_mass, -np.inf)), last.mixtures[0].size
        new = [_gaussian(xp.row(centres, best), xp.row(own, best)) for centres, own in ((tops, axes), in_plain[:2])]
        # Give the component the mass that matches the peak's height, so that the peak is not added again. That mass is
        # limited, since a cusp would get far too much.
        log_shape = new[0].log_density(new[0].whiten(tops)[1])
        log_mass = xp.minimum(log_height - log_shape, xp.clip(peaks.log_mass + LOOSEST_BOUND, 0, LOG_HEAVIEST))
        log_mass = xp.row(log_mass, best)
        grown = tuple(
            mixture.with_component(count, Component(gaussian, xp.exp(log_mass), count))
            for mixture, gaussian in zip(last.mixtures, new, strict=True)
        )
        sound = xp.isfinite(new[0].log_det + new[0].centre.sum())
        mixtures, log_covered = xp.choose(sound, (grown, xp.add_logs(last.log_covered, log_mass + log_shape)), last[:2])
        return _Joining(mixtures, log_covered, last.waiting & (np.arange(len(tops)) != best) & lacking(log_covered))

    log_covered, modes = fitted.mixture.gaussians(tops)
    first = _Joining((fitted.mixture, plain.mixture), log_covered, lacking(log_covered))
    last = xp.while_loop(lambda last: last.waiting.any() & (last.mixtures[0].size < fitted.mixture.room), join, first)
    return Joined(last.mixtures[0], last.mixtures[1], modes, first.waiting)


def _gaussian(centre: Array, axes: Array) -> Gaussian:
    """Give the Gaussian that has these axes, which are rows."""
    scale = xp.sqrt(xp.sum(axes**2, axis=0))
    roots = cholesky_solve((axes / scale).T @ (axes / scale), xp.eye(len(centre)))
    return from_correlations(centre, scale, *roots, xp.isfinite(roots[1]).all())


def _carried(peaks: Peaks, transform: Composed) -> tuple[Array, Array, Array]:
    """Give the tops, the axes and the log Jacobians of the peaks in the coordinates of this transform.

    The axes are carried through the transforms by central differences.
    """
    (size, dim), steps = peaks.position.shape, TANGENT * peaks.factor.swapaxes(1, 2)
    near = (peaks.position[:, None] + xp.concatenate([0 * steps[:, :1], steps, -steps], 1)).astype(float)
    total = xp.zeros(size)
    for part in transform.parts:
        moved, log_det = (x.reshape(size, 2 * dim + 1, -1) for x in part.inverse(near.reshape(-1, dim)))
        # At the cut of an angle, the displaced points must stay in the same turn as their top.
        near, total = near + (moved - near)[:, :1] if isinstance(part, Seam) else moved, total + log_det[:, 0, 0]
    return near[:, 0], (near[:, 1 : dim + 1] - near[:, dim + 1 :]) / (2 * TANGENT), total


def flag_missed(result: Result, samples: Array, peaks: Peaks, offset: Array | float, likelihood: Likelihood) -> Result:
    """Add the fault MISSED_MODE to the result if a heavy peak has far too few of the equally weighted samples.

    Z is taken two errors high for this test, and a peak counts only at the values that its climb gave the integers.
    The diagnostics get the parameters of the heaviest such peak, and the lower bound on its log evidence.
    """
    target = likelihood.model.target()
    share_near, integers = share_of_samples(samples, peaks, target.periodic), np.flatnonzero(target.discrete)
    log_mass = peaks.log_mass - xp.log(peaks.factor[:, integers, integers] / CELL).sum(1)
    log_share = log_mass + (offset - result.log_evidence) - 2 * result.log_evidence_error
    heavy = xp.clip(MOST_ERRORS * result.log_evidence_error, NOTICEABLE, HEAVY)
    missed = (log_share > xp.log(heavy)) & is_missed(xp.exp(log_share), share_near)
    bounds = xp.where(missed, offset + log_mass, -np.inf)

    # Many climbs end on the heaviest peak, with bounds that differ by chance. The highest is nearest to its top.
    best = xp.argmax(xp.where(bounds > bounds.max() - 1, peaks.log_density, -np.inf))
    top = likelihood.parameters(xp.where(missed.any(), xp.row(peaks.position, best), result.positions[-1]))
    diagnostics = replace(result.diagnostics, missed_log_evidence=bounds.max(), missed_parameters=top)
    return extended(replace(result, diagnostics=diagnostics), 0, {Fault.MISSED_MODE: missed.any()})
