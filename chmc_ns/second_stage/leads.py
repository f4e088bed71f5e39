"""Where to send more scouts, and how the peaks that they find join the mixture."""

from typing import NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.weights import systematic
from chmc_ns.geometry.cloud import fit_cloud
from chmc_ns.geometry.metric import shape_of
from chmc_ns.geometry.mixture import Component, Mixture
from chmc_ns.results.findings import Findings
from chmc_ns.second_stage.importance import Integral
from chmc_ns.second_stage.proposal import Coordinates
from chmc_ns.second_stage.scouts import Peaks

DEAD_PER_LEAD = 150  # dead points of about one likelihood, of which the oddest is followed up
PROBES_PER_LEAD = 100
LEADS_PER_PROBED = 5  # one lead in so many comes from probes
SMALLEST_PROBE = 0.02  # of a peak's width. A scout's climb to its top goes further in.
MIN_SHARE = 0.001  # of Z, in a peak that is worth a component
POORLY_COVERED = 5  # a peak's top, if the posterior is so many times as dense there as the mixture
TANGENT = 0.1  # of a peak's width: over this the coordinates are as good as linear
MANY = 1e6  # points: the shape of a peak has no sampling noise
LOG_HEAVIEST = 50  # keeps a mass within float32


def num_probes(num_leads: int) -> int:
    return -(-num_leads // LEADS_PER_PROBED) * PROBES_PER_LEAD


def find_leads(
    key: Array, stream: int, findings: Findings, integral: Integral, mixture: Mixture, num_leads: int
) -> Array:
    """Shape (num_leads, dim): points where the posterior is far denser than the known modes would have it.

    A mode that was lost left dead points. A spike on top of a peak shows to probes at shrinking scales round it.
    """
    assert findings.rows is not None and findings.positions_log_prior is not None
    coordinates, dim, size = integral.coordinates, findings.positions.shape[1], num_probes(num_leads)
    white, for_choices = xp.split(xp.normal(key, stream, (size, dim + 2)), [dim], axis=1)
    for_scale, for_component = xp.special("ndtr")(for_choices).T
    probes = coordinates.to_position(mixture.place(for_component, SMALLEST_PROBE ** for_scale[:, None] * white))[0]
    probes = xp.where(xp.isfinite(probes), probes, integral.fitted.positions[0])

    real = (findings.rows >= 0) & (findings.log_likelihood > -np.inf)
    rows = systematic(real.astype(float), (num_leads - size // PROBES_PER_LEAD) * DEAD_PER_LEAD)
    points = xp.vstack([probes, findings.positions[rows]])
    log_density = xp.append(
        integral.log_density(probes)[0], findings.positions_log_prior[rows] + findings.log_likelihood[rows]
    )
    u, log_jacobian = coordinates.from_position(points)
    oddness = log_density + log_jacobian - mixture.cores(u)[0]

    def oddest(first: int, stop: int, group: int) -> Array:
        groups = xp.where(xp.isnan(oddness), -np.inf, oddness)[first:stop].reshape(-1, group)
        return np.arange(first, stop, group) + xp.argmax(groups, axis=1)

    return points[xp.append(oddest(0, size, PROBES_PER_LEAD), oddest(size, len(points), DEAD_PER_LEAD))]


class _Joining(NamedTuple):
    mixture: Mixture
    log_covered: Array  # (scouts,) the mixture's log density at each top, times Z
    waiting: Array  # (scouts,)


def with_peaks(mixture: Mixture, coordinates: Coordinates, peaks: Peaks) -> Mixture:
    """Add a component for each peak that matters and that it covers poorly, heaviest first.

    The masses of the mixture, and the densities and masses of the peaks, are in units of the run's Z.
    """
    tops, log_jacobian = coordinates.from_position(xp.asarray(peaks.position, float))
    log_height, dim = peaks.log_density + log_jacobian, tops.shape[1]

    def poorly_covered(log_covered: Array) -> Array:
        return log_height - log_covered > np.log(POORLY_COVERED)

    def join(last: _Joining) -> _Joining:
        best = xp.argmax(xp.where(last.waiting, peaks.log_mass, -np.inf))
        # Points that have the covariance of the peak, times TANGENT squared, carry it into the coordinates.
        offsets = TANGENT * np.sqrt(dim) * xp.asarray(peaks.factor[best].T, float)
        start = coordinates.to_position(tops[best][None])[0]
        near = coordinates.warp.from_position(start + xp.vstack([offsets, -offsets] * 2))[0]
        cloud = fit_cloud(tops[best] + (near - tops[best]) / TANGENT, xp.ones(len(near), bool))
        shape = shape_of(cloud._replace(num_points=xp.asarray(MANY)), float(np.finfo(near.dtype).eps))
        size = last.mixture.size
        new = Component.of(shape, xp.exp(xp.minimum(peaks.log_mass[best], LOG_HEAVIEST)), size)
        sound = xp.isfinite(new.log_det + new.centre.sum())

        log_covered = xp.logaddexp(last.log_covered, peaks.log_mass[best] + new.log_core(new.whiten(tops)[1]))
        log_covered = xp.where(sound, log_covered, last.log_covered)
        waiting = xp.put(last.waiting, best, False) & poorly_covered(log_covered)
        return _Joining(xp.choose(sound, last.mixture.with_component(size, new), last.mixture), log_covered, waiting)

    log_covered = mixture.log_density(tops)
    first = _Joining(mixture, log_covered, (peaks.log_mass > np.log(MIN_SHARE)) & poorly_covered(log_covered))
    return xp.while_loop(lambda last: last.waiting.any() & (last.mixture.size < mixture.room), join, first).mixture
