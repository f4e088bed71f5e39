"""Search for modes that the samples lack, and add them to the fitted mixture.

This is the one search, for every way to run. `stage` calls it before importance sampling, so that the draws cover the
new modes too. It goes in waves: `scan` chooses the starts, `multistart` climbs from them, and `peaks` adds what is new.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core import devices, xp
from chmc_ns.core.keys import substream
from chmc_ns.core.weights import evenly
from chmc_ns.density.fit import Density
from chmc_ns.density.mixture import Mixture
from chmc_ns.model.likelihood import Likelihood
from chmc_ns.model.model import Model
from chmc_ns.second_stage import halves, multistart, scan
from chmc_ns.second_stage.integral import Integral
from chmc_ns.second_stage.multistart import LOW_DIM, MOST_DIM, Peaks
from chmc_ns.second_stage.peaks import CELL, LIGHTEST, NOTABLE, SHORTFALL, is_missed, share_of_samples, with_peaks
from chmc_ns.second_stage.scan import Candidates, Known

# The scan of a usual run may do WORK, in the units of `model.price`, which was measured as under a second of one core.
# Its own arithmetic has the price OVERHEAD for each coordinate of a point.
WORK, OVERHEAD = 1.1e9, 65
# The rest were chosen by trial, on the problems of benchmarks/problems.py.
# It takes at most MOST_VALUES. Below FULL_DIM dimensions it takes fewer, but at least the share LEAST_SHARE.
MOST_VALUES, FULL_DIM, LEAST_SHARE = 8e5, 10, 0.1
# However dear a call is, it takes FEWEST_VALUES, or DEAR_SHARE of the evaluations so far. A model with several modes is
# likely to have more, so each further one adds PER_MODE of that, up to MOST_MODES. A missed one counts twice.
FEWEST_VALUES, DEAR_SHARE, PER_MODE, MOST_MODES = 5000, 0.04, 0.35, 6
DEAR_GROUP = 32  # points for each lane in a batch of dear calls: the best of more would hide the slope of a second peak
LATER_SHARE = 0.025  # of the cheap values, or of the budget if that is less, which each later wave takes afresh
# The scan and the whole search may take these shares of a budget, unless the first climbs alone take more.
SCAN_SHARE, SEARCH_SHARE = 0.25, 0.6
CHEAP_FROM = 50_000  # values in a second: a likelihood that gives so many is cheaper to call again than to journal
LARGE_CALLS_FROM = 150_000  # values in a scan: with fewer, larger calls would not repay their compilation
# A wave has a lane for every LIVE_PER_LANE live points, within these limits. Without a gradient it has the fewest.
LIVE_PER_LANE, FEWEST_LANES, MOST_LANES = 10, 8, 400
# With a gradient, one more climb starts at a draw of the prior for every LANES_PER_DRAW lanes. And for every
# LANES_PER_SAMPLE, one starts at the worst explained of SAMPLES_PER_CLIMB samples, in a mode too light for a valley.
LANES_PER_DRAW, LANES_PER_SAMPLE, SAMPLES_PER_CLIMB = 8, 4, 64
FEWEST_DRAWS = 100  # of the prior, which show its size
FIRST_WIDTH = 0.1  # of a climber's first Gaussian, over the start's distance from the known modes
MOST_UNSEEN = 1  # if the run missed several peaks, waves go on while more than so many are expected to be unseen
EXPLAINED = 0.13  # a dear climb stops if less than this share of its depth is `scan.unexplained`
CURVED_TOP = 0.25  # nats for each dimension, by which the excess at a curved mode's top may be above the typical
SURE_HITS = 3  # derived: a region that expects so many draws gets at least one in 95% of runs


class Effort(NamedTuple):
    """How hard to search."""

    likelihood: Likelihood  # which keeps no journal, and may make larger calls than usual, if its values are cheap
    lanes: int
    group: int  # points for each lane in a batch of the scan
    cheap_values: Array | float  # () how many values of the likelihood take no time that matters
    num_guesses: int = 0  # of the user's, each of which starts a climb

    @property
    def num_climbers(self) -> int:
        return self.lanes + sum(self.other_starts) + self.num_guesses

    @property
    def other_starts(self) -> tuple[int, int]:
        """The numbers of climbs that start at draws of the prior, and at samples."""
        lanes = self.lanes * self.likelihood.has_gradient
        return lanes // LANES_PER_DRAW, lanes // LANES_PER_SAMPLE

    @property
    def num_drawn(self) -> int:
        """The number of draws of the prior in a batch of the scan."""
        return self.group * scan.num_from_prior(self.lanes, self.likelihood.model.dim)

    def prepare(self, key: Array) -> None:
        """Start to compile the search, so that it is ready when the run needs it."""
        self.likelihood.prepare_values(key, self.num_drawn)
        multistart.prepare(self.likelihood, key, self.num_climbers, self.num_guesses)


def cheap_values(model: Model, seconds: float = 1.0) -> float:
    """Give the number of values that a scan can take in about so many seconds."""
    return min(seconds * WORK / (model.program.price + OVERHEAD * model.dim), MOST_VALUES)


def share_for(dim: int) -> float:
    """Give the share of the cheap values that a scan takes. In few dimensions a slope is easier to hit."""
    return float(np.clip((dim / FULL_DIM) ** 1.5, LEAST_SHARE, 1))


def effort_of(
    likelihood: Likelihood, num_live: int, batch: int, values: Array | float, guesses: int = 0
) -> Effort | None:
    """Choose the effort for so many live points, draws in a batch and cheap values. None means no search."""
    model, dim = likelihood.model, likelihood.model.dim
    if dim > MOST_DIM:
        return None
    # In many dimensions each climber holds a large matrix.
    lanes = int(num_live / LIVE_PER_LANE * min(2 * LOW_DIM / dim, 1) ** 2) if likelihood.has_gradient else 0
    lanes = int(np.clip(lanes, FEWEST_LANES, MOST_LANES))
    if likelihood.is_dear or cheap_values(model) < CHEAP_FROM:
        return Effort(likelihood, lanes, DEAR_GROUP, values, guesses)
    group = max(batch // lanes, DEAR_GROUP)
    large = cheap_values(model) * share_for(dim) > LARGE_CALLS_FROM or not devices.is_serial()
    sizes = (group * lanes, group * lanes) if large else (likelihood.usual_size, likelihood.most_per_call)
    return Effort(Likelihood(model, likelihood.batch_size, likelihood.mesh, *sizes), lanes, group, values, guesses)


class Clues(NamedTuple):
    """What the run has left for the search."""

    fitted: Density
    plain: Density  # a Gaussian for each mode, in the model's own coordinates
    samples: Array  # (batch, dim) of equal weight
    log_density: Array  # (batch,) of the posterior there, over the run's Z
    samples_u: Array  # (batch, dim) those in the coordinates of the fitted mixture
    samples_log_density: Array  # (batch,) of the posterior in those, over the run's Z
    dead: Array  # (batch, dim) dead points in order of likelihood
    dead_log_density: Array  # (batch,) of the posterior, over the run's Z
    held: Array  # (2, room) the share of the posterior that each half of the run has in each mode
    wary: Array  # () whether a mode that only one half holds suggests others
    num_evaluations: Array  # () so far
    guesses: Array  # (guesses, dim) the user's


class Search(NamedTuple):
    """The state of the search between two waves, and its outcome after the last."""

    mixture: Mixture
    plain: Mixture
    peaks: Peaks  # for each place in a wave, the heaviest of any wave
    confirmed: Array  # (room,) the modes that a climb from the prior has reached
    waves: Array  # ()
    fruitful: Array  # () whether the last wave found a new peak
    scanned: Array  # () evaluations by the scan
    climbed: Array  # () and by the climbs
    share: Array  # () the smallest share of the prior that its draws would probably have touched

    @staticmethod
    def none(peaks: Peaks, fitted: Density, plain: Density) -> "Search":
        """Give a search that has made none of its waves."""
        none, zero, unconfirmed = xp.asarray(0, int), xp.zeros(()), xp.zeros(fitted.mixture.room, bool)
        return Search(fitted.mixture, plain.mixture, peaks, unconfirmed, none, none > 0, zero, zero, zero + 1)


def search(key: Array, integral: Integral, clues: Clues, effort: Effort, budget: Array, strict: Array) -> Search:
    """Run waves of climbs, for as long as they find peaks that the mixture lacks or the run's halves are in doubt.

    The climbs stay within the `budget` of evaluations. So does the scan, but for its cheap values unless that budget is
    `strict`.
    """
    (likelihood, lanes, group, *_), dim = effort, clues.samples.shape[1]
    target, size, drawing = likelihood.model.target(), effort.num_climbers, scan.num_from_prior(lanes, dim)
    num_drawn, num_sampled = effort.other_starts
    # Dear climbs can be left out one by one, so a wave needs only what the first of them takes.
    batch_price, least = likelihood.cost(group * lanes), multistart.cost(likelihood, 1 if likelihood.is_dear else size)

    repeats = -(-FEWEST_DRAWS // effort.num_drawn)  # of the scan's own size, so that they compile nothing more
    draws = xp.vstack([xp.asarray(likelihood.draw(key, -i, effort.num_drawn), float) for i in range(repeats)])
    at_first = Known.of(clues.plain, clues.samples, clues.log_density, draws)
    cheap = effort.cheap_values * share_for(dim)

    def num_batches(last: Search) -> Array:
        """Give the number of batches that the scan of the next wave takes."""
        modes = last.plain.size
        counted = xp.minimum(2 * modes - clues.plain.mixture.size, MOST_MODES)
        wanted = xp.maximum(DEAR_SHARE * clues.num_evaluations, FEWEST_VALUES) * (1 + PER_MODE * (counted - 1))
        wanted = xp.maximum(xp.maximum(wanted, cheap) - last.scanned, LATER_SHARE * xp.minimum(cheap, budget))
        # Each point is whitened twice for each mode.
        wanted = xp.ceil(xp.minimum(wanted, WORK / ((OVERHEAD + dim) * dim * (1 + modes / 8))) / batch_price)
        left = xp.minimum(SCAN_SHARE * budget, budget - least - last.climbed) - last.scanned
        return xp.where(strict, xp.clip(xp.floor(left / batch_price), 0, wanted), wanted).astype(int)

    def spent(last: Search) -> Array:
        return last.climbed + xp.where(strict, last.scanned, xp.maximum(last.scanned - cheap, 0))

    def wave(carry: tuple[Search, Candidates]) -> tuple[Search, Candidates]:
        last, kept = carry
        known = at_first._replace(density=clues.plain._replace(mixture=last.plain))
        first, count = xp.round(last.scanned / batch_price).astype(int), num_batches(last)
        kept, highest = scan.scan(key, integral, known, kept.ranked(known), group, first, first + count)
        last, best = last._replace(scanned=last.scanned + count * batch_price), kept.best()

        # The later waves are for rugged posteriors, where only a high draw leads to a peak that matters.
        drawn = xp.where((last.waves > 0) & (count > 0), highest.positions[:num_drawn], draws[:num_drawn])
        # Once the unexplained points yield nothing, high draws tell more: they show which modes the search can reach.
        settled = (last.waves > 0) & (count > 0) & ~last.fruitful
        from_prior = xp.where(settled, highest.positions, best.positions[:drawing])
        worst = _worst_explained(clues, last, num_sampled)
        starts = xp.vstack([drawn, from_prior, best.positions[drawing:], worst, clues.guesses])
        goes_on = partial(_is_worth_a_climb, known)
        active = xp.ones(size, bool)
        if likelihood.is_dear:
            active = goes_on(best.positions, best.log_density) & (best.rank > -np.inf)
            affordable = max((SEARCH_SHARE * budget - spent(last)) // least, 1)
            active &= xp.argsort(xp.argsort(-xp.where(active, best.rank, -np.inf))) < affordable
            guessing = (last.waves == 0) & ~(
                strict & ((np.arange(effort.num_guesses) + active.sum() + 1) * least > budget - spent(last))
            )
            active = xp.append(active, guessing)
        scales = _first_scales(known, starts, target.discrete)
        peaks, price = multistart.climb(
            substream(key, -1 - last.waves), integral, starts, scales, active, goes_on, effort.num_guesses
        )

        # With many dimensions or with integers, a fit is too rough for its height to tell whether it holds a peak.
        near, rough = share_of_samples(clues.samples, peaks, target.periodic), dim > LOW_DIM or target.discrete.any()
        unseen = peaks._replace(
            log_mass=xp.where(not rough or is_missed(xp.exp(peaks.log_mass), near), peaks.log_mass, -np.inf)
        )
        joined = with_peaks(clues.fitted._replace(mixture=last.mixture), known.density, unseen)
        reached = (np.arange(size) < num_drawn + drawing) & (
            (peaks.log_mass > np.log(LIGHTEST)) & ~joined.missed | (near > 0)
        )
        notable = (peaks.log_mass > np.log(NOTABLE)) | (not likelihood.has_gradient)  # differences give loose bounds
        found = last._replace(
            mixture=joined.fitted,
            plain=joined.plain,
            peaks=last.peaks.heavier(peaks),
            confirmed=last.confirmed | (reached @ (joined.modes[:, None] == np.arange(joined.fitted.room))),
            waves=last.waves + 1,
            fruitful=(joined.fitted.size > last.mixture.size) & xp.any(joined.missed & notable),
            climbed=last.climbed + price,
            share=xp.minimum(SURE_HITS / xp.asarray((first + count) * effort.num_drawn, float), 1),
        )
        return found, kept._replace(log_density=xp.where(kept.rank == best.rank, -np.inf, kept.log_density))

    def worthwhile(carry: tuple[Search, Candidates]) -> Array:
        """Tell whether another wave is both wanted and affordable."""
        last, again = carry[0], carry[0].fruitful
        if likelihood.has_gradient:
            # With W peaks from N climbs, about W (W + 1) / N are still unseen (Boender and Rinnooy Kan 1987).
            known, added = last.mixture.size, last.mixture.size - clues.fitted.mixture.size
            again = again | (added > 1) & (known * (known + 1) > MOST_UNSEEN * last.waves * size)
            again = again | clues.wary & halves.are_doubtful(clues.held, clues.held.sum(0), last.confirmed)
        wanted = xp.where(last.waves == 0, least <= budget, again & (spent(last) + least <= SEARCH_SHARE * budget))
        return integral.may_go_on(wanted, lambda: "looking for missed modes")

    nothing = Search.none(Peaks.none(size, dim), clues.fitted, clues.plain)
    dead = scan.from_dead(at_first, clues.dead, clues.dead_log_density, lanes)
    return xp.while_loop(worthwhile, wave, (nothing, dead))[0]


def _worst_explained(clues: Clues, last: Search, count: int) -> Array:
    """Choose so many samples at which the posterior most exceeds the fitted mixture. Each wave looks at others."""
    size = len(clues.samples)
    rows = (evenly(count * SAMPLES_PER_CLIMB, size) + last.waves) % size
    excess = xp.take(clues.samples_log_density, rows) - last.mixture.gaussians(xp.take(clues.samples_u, rows))[0]
    worst = xp.argmax(excess.reshape(count, SAMPLES_PER_CLIMB), axis=1) + SAMPLES_PER_CLIMB * np.arange(count)
    return xp.take(clues.samples, xp.take(rows, worst))


def _first_scales(known: Known, starts: Array, discrete: np.ndarray) -> Array:
    """Guess the widths of the peak above each start. Short first steps keep a climber in the basin that it starts in.

    An integer stays fixed, and is taken to be as free as in the heaviest known mode.
    """
    mixture, dim = known.density.mixture, starts.shape[1]
    widths = xp.sqrt(xp.sum(mixture.gaussian(xp.argmax(mixture.table.mass)).factor ** 2, axis=1))
    distance = xp.sqrt(xp.fmax(2 * known.depths(starts, xp.zeros(len(starts)))[1] / dim, 1))
    scales = FIRST_WIDTH * xp.minimum(distance[:, None] * widths, known.prior_scale)
    return xp.where(discrete, xp.maximum(widths, CELL), scales)


def _is_worth_a_climb(known: Known, positions: Array, log_density: Array) -> Array:
    """Tell which dear climbs go on: those that the known modes do not explain, unless they are in the bulk of one.

    A point there that is far higher than predicted goes on too. It is on a spike, or the Gaussian spans several modes.
    """
    (depth, predicted), dim = known.depths(positions, log_density), positions.shape[1]
    in_bulk = (predicted < known.bulk) & (predicted - depth < known.excess + math.log(SHORTFALL) + CURVED_TOP * dim)
    return (scan.unexplained(depth, predicted, dim) > EXPLAINED) & ~in_bulk
