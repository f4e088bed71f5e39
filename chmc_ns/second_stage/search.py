"""Search for what the run missed: where climbs start, and how the peaks that they find join the mixture."""

from typing import NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.keys import substream
from chmc_ns.core.weights import systematic
from chmc_ns.density.circles import Seam
from chmc_ns.density.cloud import cholesky_solve
from chmc_ns.density.fit import Density
from chmc_ns.density.gaussian import from_correlations
from chmc_ns.density.mixture import Component, Mixture
from chmc_ns.density.transforms import Composed
from chmc_ns.nested.state import State
from chmc_ns.results.result import Result
from chmc_ns.second_stage import multistart
from chmc_ns.second_stage.integral import Integral
from chmc_ns.second_stage.multistart import LIGHTEST, Peaks, is_missed

# All are measured.
SEARCH_SHARE = 0.6  # of the budget, at most, unless the first wave takes more
CANDIDATES = 100  # for each start: about as many evaluations as its climb takes
STARTS_PER_PROBED = 10  # one start in so many comes from probes
SMALLEST_PROBE = 0.02  # of a peak's width. A climb to its top goes further in.
TANGENT = 0.1  # of a peak's width: over this the coordinates are as good as linear
LOOSEST_BOUND = 2  # nats by which a peak that outweighs the run's Z may exceed its bound
LOG_HEAVIEST = 50  # keeps a mass within float32


class Search(NamedTuple):
    mixture: Mixture
    peaks: Peaks  # for each place in a wave, the heaviest of any wave
    confirmed: Array  # (room,) the modes that a climb from the prior has reached
    waves: Array  # ()
    empty_waves: Array  # () since the last new peak
    spent: Array  # ()

    @staticmethod
    def none(state: State, mixture: Mixture) -> "Search":
        none, peaks = xp.asarray(0, int), Peaks.none(wave_size(state), state.model.dim)
        return Search(mixture, peaks, xp.zeros(mixture.room, bool), none, none, xp.zeros(()))


def wave_size(state: State) -> int:
    return multistart.num_climbers(2 * state.config.num_starts, state.model.dim)


def search(
    key: Array, state: State, result: Result, integral: Integral, density: Density, fewest_starts: Array, budget: Array
) -> Search:
    """Send out waves of climbs, for as long as they find peaks that the mixture lacks.

    A spike on top of a peak shows to probes at shrinking scales round it. A mode that was lost left dead points.
    One that was never reached may show among fresh draws of the prior, which cost far less than climbs.
    """
    size, evaluator = wave_size(state), state.evaluator
    probed = -(-size // STARTS_PER_PROBED)
    dead = (size - probed) // 2
    fresh = size - probed - dead
    leads = state.leads.positions[np.linspace(0, state.config.num_starts - 1, size // 2).astype(int)]
    price = evaluator.cost((probed + fresh) * CANDIDATES) + multistart.cost(state, size)

    def wave(last: Search) -> Search:
        stream, known = substream(key, last.waves), density._replace(mixture=last.mixture)
        probes = density.transform.forward(last.mixture.sample(stream, 0, probed * CANDIDATES, SMALLEST_PROBE))[0]
        new = xp.vstack([evaluator.draw(stream, 1, fresh * CANDIDATES), probes])
        old, old_log_density = _dead_points(result, integral.offset, dead * CANDIDATES, last.waves)
        starts = _oddest(xp.vstack([old, new]), xp.append(old_log_density, integral.at(new)[0]), known)
        # The run's own leads take every other place in the first wave. The last of them are draws of the prior too.
        starts = xp.where(last.waves == 0, xp.put(starts, slice(0, None, 2), leads), starts)

        peaks = multistart.climb(state, stream, starts, integral.offset)
        # In many dimensions a fit is too rough for its height to tell whether it holds a peak, so ask the samples too.
        unseen = state.model.dim <= multistart.LOW_DIM or is_missed(
            xp.exp(peaks.log_mass), multistart.share_of_samples(result, peaks)
        )
        grown, modes = with_peaks(known, peaks._replace(log_mass=xp.where(unseen, peaks.log_mass, -np.inf)))
        reached = (dead <= np.arange(size)) & (np.arange(size) < dead + fresh) & (peaks.log_mass > np.log(LIGHTEST))
        return Search(
            mixture=grown,
            peaks=last.peaks.heavier(peaks),
            confirmed=last.confirmed | (reached @ (modes[:, None] == np.arange(grown.room))),
            waves=last.waves + 1,
            empty_waves=xp.where(grown.size > last.mixture.size, 0, last.empty_waves + 1),
            spent=last.spent + price,
        )

    def worthwhile(last: Search) -> Array | bool:
        # Where several were missed there are probably more, so two waves must come back empty.
        patience = xp.where(last.mixture.size > density.mixture.size + 1, 2, 1)
        too_few = (last.waves * size < fewest_starts) & (last.mixture.size == density.mixture.size)
        again = ((last.empty_waves < patience) | too_few) & (last.spent + price <= SEARCH_SHARE * budget)
        return integral.allows(xp.where(last.waves == 0, price <= budget, again), lambda: "looking for missed modes")

    return xp.while_loop(worthwhile, wave, Search.none(state, density.mixture))


def _dead_points(result: Result, offset: Array | float, size: int, wave: Array) -> tuple[Array, Array]:
    """Evenly spaced, with their log densities. Multiples of the golden ratio shift them evenly from wave to wave."""
    assert result.rows is not None and result.positions_log_prior is not None
    real = (result.rows >= 0) & (result.log_likelihood > -np.inf)
    rows = systematic(real.astype(float), size, wave * (1 + 5**0.5) / 2 % 1)
    log_density = result.positions_log_prior[rows] + (result.log_likelihood[rows] - offset)
    return xp.asarray(result.positions[rows], float), xp.asarray(log_density, float)


def _oddest(candidates: Array, log_density: Array, density: Density) -> Array:
    """Of each group of neighbouring rows, the one where the posterior most exceeds what the known modes give."""
    u, log_det = density.transform.inverse(candidates)
    log_density, expected = log_density + log_det, density.mixture.gaussians(u)[0]
    # Far out, small errors in the widths add up to many nats, so the excess is measured against the depth.
    oddness = (log_density - expected) / (u.shape[1] + xp.maximum(xp.nanmax(expected) - log_density, 0))
    groups = xp.where(xp.isnan(oddness), -np.inf, oddness).reshape(-1, CANDIDATES)
    return candidates[(np.arange(0, len(u), CANDIDATES) + xp.argmax(groups, axis=1)).astype(np.uint32)]


class _Joining(NamedTuple):
    mixture: Mixture
    log_covered: Array  # (peaks,) the mixture's log density at each top, times Z
    waiting: Array  # (peaks,)


def with_peaks(density: Density, peaks: Peaks) -> tuple[Mixture, Array]:
    """Add a component for each peak that the mixture misses, heaviest first. Also give the known mode of each peak.

    The masses of the mixture, and the densities and masses of the peaks, are in units of the run's Z.
    """
    size, dim = peaks.position.shape
    tops, axes, log_det = _carried(peaks, density.transform)
    log_height = peaks.log_density + log_det

    def lacking(log_covered: Array) -> Array:
        return (peaks.log_mass > np.log(LIGHTEST)) & is_missed(1.0, xp.exp(log_covered - log_height))

    def join(last: _Joining) -> _Joining:
        best, count = xp.argmax(xp.where(last.waiting, peaks.log_mass, -np.inf)), last.mixture.size
        own, scale = xp.row(axes, best), xp.sqrt(xp.sum(xp.row(axes, best) ** 2, axis=0))
        roots = cholesky_solve((own / scale).T @ (own / scale), xp.eye(dim))
        new = from_correlations(xp.row(tops, best), scale, *roots, xp.isfinite(roots[1]).all())
        # The mass that gives it the height of the peak, so that it is not added again. A cusp would get far too much.
        log_shape, most = new.log_density(new.whiten(tops)[1]), xp.clip(peaks.log_mass + LOOSEST_BOUND, 0, LOG_HEAVIEST)
        log_mass = xp.row(xp.minimum(log_height - log_shape, most), best)
        grown = last.mixture.with_component(count, Component(new, xp.exp(log_mass), count))
        more = grown, xp.add_logs(last.log_covered, log_mass + log_shape)
        mixture, log_covered = xp.choose(xp.isfinite(new.log_det + new.centre.sum()), more, last[:2])
        return _Joining(mixture, log_covered, last.waiting & (np.arange(size) != best) & lacking(log_covered))

    log_covered, modes = density.mixture.gaussians(tops)
    first = _Joining(density.mixture, log_covered, lacking(log_covered))
    last = xp.while_loop(lambda last: last.waiting.any() & (last.mixture.size < last.mixture.room), join, first)
    return last.mixture, xp.where(first.waiting, -1, modes)


def _carried(peaks: Peaks, transform: Composed) -> tuple[Array, Array, Array]:
    """The tops, the axes and the log Jacobians of the peaks in the mixture's coordinates, by central differences."""
    (size, dim), steps = peaks.position.shape, TANGENT * peaks.factor.swapaxes(1, 2)
    near, total = (
        (peaks.position[:, None] + xp.concatenate([0 * steps[:, :1], steps, -steps], 1)).astype(float),
        xp.zeros(size),
    )
    for part in transform.parts:
        moved, log_det = (x.reshape(size, 2 * dim + 1, -1) for x in part.inverse(near.reshape(-1, dim)))
        # At a seam the steps must stay with their top.
        near, total = near + (moved - near)[:, :1] if isinstance(part, Seam) else moved, total + log_det[:, 0, 0]
    return near[:, 0], (near[:, 1 : dim + 1] - near[:, dim + 1 :]) / (2 * TANGENT), total
