"""Adaptive importance sampling: draw, weigh, and refit the mixture for as long as that is cheaper than more draws.

The refit is that of Cappe et al. (2008, arXiv:0710.4242), to the run's samples and the weighted draws together.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.keys import substream
from chmc_ns.core.weights import systematic
from chmc_ns.density import score_matching
from chmc_ns.density.fit import Density
from chmc_ns.density.mixture import Mixture
from chmc_ns.density.mixture_fit import grow
from chmc_ns.model.evaluator import Evaluator
from chmc_ns.second_stage import chains
from chmc_ns.second_stage.estimator import Estimate, Sums, estimate

# All are measured.
MARGIN = 0.95  # of the target: to stop the moment that the error dips below it would favour errors that are too small
ADAPT_IF = 5  # more batches would be needed, at least
SURE_ADAPTATIONS, MOST_ADAPTATIONS = 3, 8  # after the first, only while each cuts the error to IMPROVEMENT of the last
IMPROVEMENT = 0.9  # and the draws end when twice as many leave this share of the error: the samples set its floor
ADAPTING_SHARE = 0.5  # of the budget, at most
OUT_OF_REACH, PATIENCE = 5, 25  # give up if the budget would leave so many times the target, after so many batches
SNAPSHOTS, TRANSITIONS = 16, 4  # of each chain that refills the samples, and between each two
SNAPSHOTS_PER_EFFECTIVE = 4


@dataclass(frozen=True)
class Integral:
    """What is to be measured."""

    log_density: Callable[[Array], tuple[Array, Array]]  # of positions, over exp(offset); and their log L
    cost: int  # of one batch
    harmless: Array  # (dim,) a position that may be evaluated in place of one that is not a number
    evaluator: Evaluator | None = None  # given if the integrand is the posterior, so that chains can follow it
    offset: Array | float = 0.0
    may_go_on: Callable[[str], bool] | None = None  # on the host: told what is being done, before more work

    def at(self, positions: Array) -> tuple[Array, Array]:
        sound = xp.isfinite(positions).all(1)
        log_density, log_likelihood = self.log_density(xp.where(sound[:, None], positions, self.harmless))
        return xp.where(sound & (log_density < np.inf), log_density, -np.inf), log_likelihood

    def allows(self, wanted: Array, doing: Callable[[], str]) -> Array | bool:
        return wanted if self.may_go_on is None else wanted and self.may_go_on(doing())


class Samples(NamedTuple):
    """Two halves of equal weights, in the coordinates of the mixture."""

    fitted: Array  # (batch, dim)
    fitted_size: Array  # () effective
    held_out: Array  # (batch, dim)
    held_out_size: Array  # () effective
    held_out_log_density: Array  # (batch,) of the integrand, in those coordinates
    step_size: Array  # () of the chains that refilled them, or zero if none have


class Draws(NamedTuple):
    """One batch of equal weights, resampled from all since the last adaptation."""

    u: Array  # (batch, dim)
    positions: Array  # (batch, dim)
    log_likelihood: Array  # (batch,)
    log_total: Array  # () of the capped weights that they stand for

    def joined(self, u: Array, positions: Array, log_likelihood: Array, log_weights: Array) -> "Draws":
        size, log_total = len(self.u), xp.logaddexp(self.log_total, xp.logsumexp(log_weights))
        weights = xp.exp(xp.append(xp.full(size, self.log_total - np.log(size)), log_weights) - log_total)
        # The offset must differ from batch to batch, and have nothing to do with where the draws lie.
        rows = systematic(weights, size, xp.where(log_total > -np.inf, size * log_total % 1, 0))
        pairs = zip(self[:3], (u, positions, log_likelihood), strict=True)
        return Draws(*(xp.concatenate(pair)[rows] for pair in pairs), log_total)  # type: ignore[call-arg]


class Measured(NamedTuple):
    estimate: Estimate
    mixture: Mixture
    samples: Samples
    own_log_weights: Array  # (batch,) of the held-out samples
    draws: Draws
    spent: Array  # ()


class _Pass(NamedTuple):
    measured: Measured
    sums: Sums  # since the last adaptation
    batches: Array  # ()
    adaptations: Array  # () the first is to one half of the samples, before any draw
    earlier: tuple[Array, Array]  # the draws and the error, when last adapted or when the draws last doubled
    adapt: Array  # () before the next batch
    go_on: Array  # ()


def excess(found: Estimate, target_error: Array) -> Array:
    """How many times more draws the target needs."""
    return xp.where(found.trusted, (found.error / (MARGIN * target_error)) ** 2, np.inf)


def measure(
    key: Array,
    integral: Integral,
    density: Density,
    samples: Samples,
    target_error: Array,
    budget: Array,
    anneals: bool = False,
) -> Measured:
    """Draw batches as large as the samples' halves. Only those since the last adaptation count in the estimate.

    If the caller `anneals`, stop where that would be cheaper.
    """
    size, cost = len(samples.fitted), integral.cost

    def batch(last: _Pass) -> _Pass:
        stream = substream(key, last.batches)
        done = xp.when(last.adapt, lambda: _adapted(stream, integral, density, last, budget), last.measured)
        u = done.mixture.sample(stream, 0, size)
        positions, log_det = density.transform.forward(u)
        log_density, log_likelihood = integral.at(positions)
        log_weights = log_density + log_det - done.mixture.log_density(u)
        log_weights = xp.where(log_weights < np.inf, log_weights, -np.inf)

        sums = xp.choose(last.adapt, Sums.empty(), last.sums).add(log_weights)
        found, spent = estimate(sums, done.own_log_weights, done.samples.held_out_size), done.spent + cost
        draws = done.draws.joined(u, positions, log_likelihood, xp.minimum(log_weights, found.log_cap))

        needed, adaptations = excess(found, target_error), last.adaptations + last.adapt
        improving = found.error < IMPROVEMENT * last.earlier[1]
        may_adapt = (adaptations <= MOST_ADAPTATIONS) & (spent <= ADAPTING_SHARE * budget)
        adapt = (
            last.adapt
            & may_adapt
            & ((needed > 1 + ADAPT_IF) | (found.sample_error > MARGIN * target_error))
            & (improving | (adaptations <= SURE_ADAPTATIONS))
        )
        doubled = sums.draws >= xp.maximum(2 * last.earlier[0], PATIENCE * size)
        out_of_reach = needed * sums.draws > OUT_OF_REACH**2 * (sums.draws + (budget - spent) / cost * size)
        futile = doubled & (out_of_reach | ~improving)
        if anneals:
            futile |= ~adapt & _would_anneal(integral, found, sums, done)
        return _Pass(
            measured=done._replace(estimate=found, draws=draws, spent=spent),
            sums=sums,
            batches=last.batches + 1,
            adaptations=adaptations,
            earlier=xp.choose(last.adapt | doubled, (sums.draws, found.error), last.earlier),
            adapt=adapt,
            go_on=(needed > 1) & (spent + cost <= budget) & ~futile,
        )

    def going(last: _Pass) -> Array | bool:
        done = last.measured
        return integral.allows(
            last.go_on, lambda: f"importance sampling: error {done.estimate.error:.3f}, {done.spent:.2e} evaluations"
        )

    zero, none, zeros = xp.zeros(()), xp.asarray(0, int), xp.zeros(size)
    no_draws = Draws(samples.fitted, integral.harmless + zeros[:, None], zeros, zero - np.inf)
    nothing = Measured(Estimate.none(), density.mixture, samples, zeros, no_draws, zero)
    first = _Pass(nothing, Sums.empty(), none, none, (zero, zero + np.inf), xp.asarray(True), cost <= budget)
    return xp.while_loop(going, batch, first).measured


def temperatures_for(own_log_weights: Array) -> Array:
    """Annealing divides the variance of log w by about the number of temperatures, and is cheapest when that is 1."""
    low, high = xp.sort(own_log_weights)[np.array([1, 3]) * len(own_log_weights) // 4]
    return xp.clip(xp.ceil(((high - low) / 1.35) ** 2), 16, 1024)


def _would_anneal(integral: Integral, found: Estimate, sums: Sums, done: Measured) -> Array:
    """Whether an effective draw would cost less by annealing, where about one path in e is effective."""
    assert integral.evaluator is not None
    price = np.e * temperatures_for(done.own_log_weights) * chains.num_steps(integral.evaluator.model)
    return (done.samples.step_size > 0) & (sums.draws > price * found.effective_draws)


def _adapted(key: Array, integral: Integral, density: Density, last: _Pass, budget: Array) -> Measured:
    """Refit the mixture. Where one refit to the draws has not been enough, first refill the samples."""
    done, (size, dim), evaluator = last.measured, last.measured.samples.fitted.shape, integral.evaluator
    samples, spent, density = done.samples, done.spent, density._replace(mixture=done.mixture)
    sizes = xp.stack([samples.fitted_size, xp.minimum(done.estimate.effective_draws, size)])
    points = xp.vstack([samples.fitted, done.draws.u])[systematic(xp.repeat(sizes, size), size)]
    pooled = samples._replace(fitted=points, fitted_size=xp.minimum(sizes.sum(), size))

    if evaluator is not None:
        affordable = (ADAPTING_SHARE * budget - spent) / (SNAPSHOTS * chains.cost(evaluator, num_chains(size), 1))
        transitions = xp.floor(xp.minimum(affordable, TRANSITIONS))
        wanted = (last.adaptations == 2) & (transitions > 0)
        pooled = xp.when(wanted, partial(_refilled, key, integral, density, pooled, transitions), pooled)
        spent += xp.where(wanted, SNAPSHOTS * chains.cost(evaluator, num_chains(size), transitions), 0)
        samples = xp.choose(wanted, pooled, samples)

    mixture = grow(done.mixture, pooled.fitted, pooled.fitted_size, samples.held_out, splits=last.adaptations > 0)
    log_q = mixture.log_density(samples.held_out)
    if (
        evaluator is not None
        and (count := score_matching.num_points(dim, size))
        and evaluator.model.target().has_gradient
    ):
        price = chains.cost(evaluator, count, 0)
        wanted = (last.adaptations == 0) & (done.mixture.size == 1) & (price + integral.cost <= budget)
        rival = xp.when(wanted, partial(_matched, key, integral, density, points, count), done.mixture)
        # A fit to gradients, now or earlier, can be better than any to these points.
        rival_log_q, spent = rival.log_density(samples.held_out), spent + wanted * price
        better = (wanted | (last.adaptations > 0)) & (rival_log_q.mean() > log_q.mean())
        mixture, log_q = xp.choose(better, (rival, rival_log_q), (mixture, log_q))
    draws = done.draws._replace(log_total=xp.full((), -np.inf, float))
    return Measured(done.estimate, mixture, samples, samples.held_out_log_density - log_q, draws, spent)


def num_chains(batch: int) -> int:
    return 2 * -(-batch // SNAPSHOTS)


def _matched(key: Array, integral: Integral, density: Density, points: Array, count: int) -> Mixture:
    """The first component, fitted to the gradients at so many of the points."""
    assert integral.evaluator is not None
    points, standing = points[np.linspace(0, len(points) - 1, count).astype(int)], chains.Schedule(1, 1, 0, 0)
    gradients = chains.walk(integral.evaluator, key, density, points, integral.offset, standing).walkers.gradient
    gaussian = score_matching.match_scores(points, xp.asarray(gradients, float))
    return density.mixture.with_component(0, density.mixture.component(0)._replace(gaussian=gaussian))


def _refilled(key: Array, integral: Integral, density: Density, samples: Samples, transitions: Array) -> Samples:
    """Chains on the posterior go where short moves left too few samples. Each stays in the half that it starts from."""
    (size, dim), evaluator = samples.fitted.shape, integral.evaluator
    assert evaluator is not None
    seeds = xp.vstack([samples.fitted[::SNAPSHOTS], samples.held_out[::SNAPSHOTS]])

    def snapshot(index: Array, last: tuple[Array, ...]) -> tuple[Array, ...]:
        u, step_size, places, values = last
        schedule = chains.Schedule(1, 1, transitions, step_size)
        walkers, _, step_size = chains.walk(evaluator, substream(key, 1 + index), density, u, integral.offset, schedule)
        return (
            walkers.u,
            step_size,
            xp.with_row(places, index, walkers.u),
            xp.with_row(values, index, walkers.log_posterior),
        )

    tables = xp.zeros((SNAPSHOTS, *seeds.shape)), xp.zeros((SNAPSHOTS, len(seeds)))
    first = seeds, xp.asarray(chains.first_step_size(dim), float), *tables
    _, step_size, places, values = xp.fori_loop(0, SNAPSHOTS, snapshot, first)
    fitted, held_out = (half.reshape(-1, dim)[-size:] for half in xp.split(places, 2, 1))
    return samples._replace(
        fitted=fitted,
        fitted_size=xp.asarray(size / SNAPSHOTS_PER_EFFECTIVE, float),
        held_out=held_out,  # whose effective size stays, since chains do not cross between islands
        held_out_log_density=xp.split(values, 2, 1)[1].ravel()[-size:],
        step_size=xp.asarray(step_size, float),
    )
