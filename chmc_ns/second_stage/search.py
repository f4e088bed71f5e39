"""Search for what the run missed: where to send scouts, and how the peaks that they find join the mixture."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.weights import systematic
from chmc_ns.geometry.cloud import fit_cloud
from chmc_ns.geometry.metric import shape_of
from chmc_ns.geometry.mixture import Component, Mixture
from chmc_ns.nested.state import State
from chmc_ns.results.findings import Findings
from chmc_ns.second_stage import scouts
from chmc_ns.second_stage.importance import Integral
from chmc_ns.second_stage.proposal import Coordinates
from chmc_ns.second_stage.scouts import Peaks

PROBE_STREAM, DRAW_STREAM = -(2**27), -(2**26)  # of the run's key. Each wave takes the next one down.
SEARCH_SHARE = 0.6  # of the budget, at most, unless the first wave takes more
CANDIDATES_PER_LEAD = 100  # about as many evaluations as a scout takes
LEADS_PER_PROBED = 10  # one lead in so many comes from probes
GOLDEN_RATIO = 1.618  # its multiples spread evenly modulo 1
SMALLEST_PROBE = 0.02  # of a peak's width. A scout's climb to its top goes further in.
MIN_SHARE = 0.001  # of Z, in a peak that is worth a component
POORLY_COVERED = 5  # a peak's top, if the posterior is so many times as dense there as the mixture
TANGENT = 0.1  # of a peak's width: over this the coordinates are as good as linear
MANY = 1e6  # points: the shape of a peak has no sampling noise
LOOSEST_BOUND = 2  # nats by which a peak that outweighs the run's Z may exceed its bound
LOG_HEAVIEST = 50  # keeps a mass within float32


class Search(NamedTuple):
    mixture: Mixture
    peaks: Peaks  # for each scout, the heaviest of any wave
    waves: Array  # ()
    empty_waves: Array  # () since the last new peak
    spent: Array  # ()


class _Candidates(NamedTuple):
    positions: Array  # (candidates, dim)
    log_density: Array  # (candidates,)


def scouts_in_wave(state: State) -> int:
    return 2 * state.config.num_scouts


def search(
    state: State, findings: Findings, integral: Integral, mixture: Mixture, offset: Array, budget: Array
) -> Search:
    """Send out waves of scouts, for as long as they find peaks that the mixture lacks.

    A mode that was lost left dead points. One that was never reached may show among fresh draws of the prior, which
    cost far less than scouts. A spike on top of a peak shows to probes at shrinking scales round it.
    """
    size, evaluator = scouts_in_wave(state), state.evaluator
    probed = -(-size // LEADS_PER_PROBED)
    num_probes, num_others = probed * CANDIDATES_PER_LEAD, (size - probed) * CANDIDATES_PER_LEAD
    price, price_of_draws = evaluator.cost(num_probes) + scouts.cost(state, size), evaluator.cost(num_others)

    def fresh_draws(number: Array) -> _Candidates:
        positions = evaluator.draw(state.key, DRAW_STREAM - number, num_others)
        return _Candidates(xp.asarray(positions, float), integral.log_density(positions)[0])

    def wave(last: Search) -> Search:
        draws = last.waves % 2 == 1
        probes = _probes(state.key, PROBE_STREAM - last.waves, integral, last.mixture, num_probes)
        dead = _dead_points(findings, offset, num_others, last.waves)
        others = xp.when(draws, lambda: fresh_draws(last.waves), dead)
        starts = _oddest(jax.tree.map(lambda *x: xp.concatenate(x), probes, others), integral.coordinates, last.mixture)
        # The run's own leads take every other place in the first wave.
        starts = xp.where(last.waves == 0, xp.put(starts, slice(1, None, 2), state.leads.positions), starts)

        peaks = scouts.climb(state, starts, offset)
        grown = with_peaks(last.mixture, integral.coordinates, peaks)
        empty_waves = xp.where(grown.size > last.mixture.size, 0, last.empty_waves + 1)
        spent = last.spent + price + draws * price_of_draws
        return Search(grown, last.peaks.heavier(peaks), last.waves + 1, empty_waves, spent)

    def worthwhile(last: Search) -> Array | bool:
        # Where several were missed there are probably more, so each kind of wave must come back empty.
        patience = xp.where(last.mixture.size > mixture.size + 1, 2, 1)
        again = (last.empty_waves < patience) & (last.spent + price + price_of_draws <= SEARCH_SHARE * budget)
        wanted = xp.where(last.waves == 0, price <= budget, again)
        return wanted if integral.may_go_on is None else wanted and integral.may_go_on("looking for missed modes")

    none = xp.asarray(0, int)
    return xp.while_loop(worthwhile, wave, Search(mixture, Peaks.none(size, state.model.dim), none, none, xp.zeros(())))


def _probes(key: Array, stream: Array, integral: Integral, mixture: Mixture, size: int) -> _Candidates:
    dim = mixture.table.centre.shape[1]
    white, for_choices = xp.split(xp.normal(key, stream, (size, dim + 2)), [dim], axis=1)
    for_scale, for_component = xp.special("ndtr")(for_choices).T
    u = mixture.place(for_component, SMALLEST_PROBE ** for_scale[:, None] * white)
    positions = integral.coordinates.to_position(u)[0]
    positions = xp.where(xp.isfinite(positions), positions, integral.fitted.positions[0])
    return _Candidates(positions, integral.log_density(positions)[0])


def _dead_points(findings: Findings, offset: Array, size: int, wave: Array) -> _Candidates:
    """Evenly spaced, and shifted from wave to wave."""
    assert findings.rows is not None and findings.positions_log_prior is not None
    real = (findings.rows >= 0) & (findings.log_likelihood > -np.inf)
    rows = systematic(real.astype(float), size, wave * GOLDEN_RATIO % 1)
    log_density = findings.positions_log_prior[rows] + (findings.log_likelihood[rows] - offset)
    return _Candidates(xp.asarray(findings.positions[rows], float), xp.asarray(log_density, float))


def _oddest(candidates: _Candidates, coordinates: Coordinates, mixture: Mixture) -> Array:
    """Of each group of neighbouring rows, the one where the posterior most exceeds what the known modes give."""
    u, log_jacobian = coordinates.from_position(candidates.positions)
    log_density, expected = candidates.log_density + log_jacobian, mixture.cores(u)[0]
    # Far out, small errors in the widths add up to many nats, so the excess is measured against the depth.
    oddness = (log_density - expected) / (u.shape[1] + xp.maximum(xp.nanmax(expected) - log_density, 0))
    groups = xp.where(xp.isnan(oddness), -np.inf, oddness).reshape(-1, CANDIDATES_PER_LEAD)
    return candidates.positions[np.arange(0, len(u), CANDIDATES_PER_LEAD) + xp.argmax(groups, axis=1)]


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
        new = Component.of(shape, xp.ones(()), size)
        # The mass that gives it the height of the peak, so that it is not added again. A cusp would get far too much.
        bound, log_core = peaks.log_mass[best], new.log_core(new.whiten(tops)[1])
        log_mass = xp.minimum(log_height[best] - log_core[best], xp.clip(bound + LOOSEST_BOUND, 0, LOG_HEAVIEST))
        new = new._replace(mass=xp.exp(log_mass))
        sound = xp.isfinite(new.log_det + new.centre.sum())

        log_covered = xp.logaddexp(last.log_covered, log_mass + log_core)
        log_covered = xp.where(sound, log_covered, last.log_covered)
        waiting = xp.put(last.waiting, best, False) & poorly_covered(log_covered)
        return _Joining(xp.choose(sound, last.mixture.with_component(size, new), last.mixture), log_covered, waiting)

    log_covered = mixture.cores(tops)[0] + xp.log(mixture.table.mass.sum())
    first = _Joining(mixture, log_covered, (peaks.log_mass > np.log(MIN_SHARE)) & poorly_covered(log_covered))
    return xp.while_loop(lambda last: last.waiting.any() & (last.mixture.size < mixture.room), join, first).mixture
