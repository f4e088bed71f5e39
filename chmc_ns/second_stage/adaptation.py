"""Improve the mixture between batches of importance draws.

`importance` and `annealing` call `adapted` when more draws from the present mixture would be too slow. The refit is
that of Cappe et al. (2008, arXiv:0710.4242), to one half of the samples and the weighted draws together. The other half
is held out, to judge the fit. Chains on the posterior can first refill the necks and tails of both halves.
"""

from functools import partial

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.keys import substream
from chmc_ns.core.weights import evenly
from chmc_ns.density import score_matching
from chmc_ns.density.fit import Density
from chmc_ns.density.mixture import Mixture
from chmc_ns.density.mixture_fit import grow
from chmc_ns.second_stage import chains
from chmc_ns.second_stage.integral import Integral, Measured, Samples

# The tuning numbers here were chosen by trial.
ADAPTING_SHARE = 0.5  # the share of the budget that adaptation may take, at most
REFILL_AT = 2  # the adaptation, counted from 0, before which chains refill the samples
HEAVY_TAIL = 0.3  # a Pareto shape of the weights: a good fit gives about 0.15, and a ridge or a horseshoe 0.4 or more
SNAPSHOTS = 16  # positions that are kept from each chain that refills the samples
# Between two snapshots a chain makes a number of transitions in the range TRANSITIONS.
# It makes fewer, down to one, if they would take more than MOST_STEPS leapfrog steps.
TRANSITIONS, MOST_STEPS = (2, 4), 20
PER_UNREACHED = 2  # further transitions for each target error's worth of the posterior that the draws do not reach
SNAPSHOTS_PER_EFFECTIVE = 4  # so many snapshots count as one independent sample


def adapted(
    key: Array, integral: Integral, density: Density, done: Measured, number: Array, unreached: Array, budget: Array
) -> Measured:
    """Refit the mixture, and give `done` with that mixture and with no weight on its earlier draws.

    `number` counts the adaptations so far. At 0 the fit is to one half of the samples alone, and later to the draws
    too. At REFILL_AT, chains first refill the samples, if the budget allows. `unreached` is the share of the posterior
    above the cap on the weights, in units of the target error. The larger it is, and the slower the run's own chains
    were, the longer these are.
    """
    (size, dim), likelihood = done.samples.fitted.shape, integral.likelihood
    samples, spent, density = done.samples, done.spent, density._replace(mixture=done.mixture)
    sizes = xp.stack([samples.fitted_size, xp.minimum(done.estimate.effective_draws, size)])
    # Take evenly spaced rows of the samples and of the draws, in proportion to their effective sizes.
    place = (np.arange(size) + 0.5) * sizes.sum()
    rows = xp.where(place < size * sizes[0], place / sizes[0], size + (place - size * sizes[0]) / sizes[1])
    points = xp.take(xp.vstack([samples.fitted, done.draws.u]), rows)
    pooled = samples._replace(fitted=points, fitted_size=xp.minimum(sizes.sum(), size))

    if likelihood is not None:
        affordable = (ADAPTING_SHARE * budget - spent) / (SNAPSHOTS * chains.cost(likelihood, num_chains(size), 1))
        affordable = xp.minimum(affordable, max(MOST_STEPS / chains.num_steps(likelihood.model), 1))
        needed = 1 + PER_UNREACHED * unreached + (TRANSITIONS[1] - 1) * samples.doubt
        transitions = xp.floor(xp.minimum(affordable, xp.clip(needed, *TRANSITIONS)))
        refills = (number == REFILL_AT) & (transitions > 0)
        pooled = xp.when(refills, partial(_refilled, key, integral, density, pooled, transitions), pooled)
        spent += xp.where(refills, SNAPSHOTS * chains.cost(likelihood, num_chains(size), transitions), 0)
        samples = xp.choose(refills, pooled, samples)

    mixture, log_q = grow(done.mixture, pooled.fitted, pooled.fitted_size, samples.held_out, splits=number > 0)
    if (
        likelihood is not None
        and (count := score_matching.num_points(dim, size))
        and likelihood.model.target().has_gradient
    ):
        price = chains.cost(likelihood, count, 0)
        # Score matching is tried again after a refill, since the run's own samples may be fewer than the dimensions.
        wanted = ((number == 0) | refills) & (done.mixture.size == 1) & (spent + price + integral.cost <= budget)
        rival = xp.when(wanted, partial(_matched, key, integral, density, pooled.fitted, count), done.mixture)
        # A fit to gradients, from this call or an earlier one, can be better than any fit to these points.
        rival_log_q, spent = rival.log_density(samples.held_out), spent + wanted * price
        # The first covariance came from both halves, which flatters its density at the held-out samples. It does not
        # flatter the spread of their weights.
        steadier = xp.var(samples.held_out_log_density - rival_log_q) < xp.var(samples.held_out_log_density - log_q)
        better = xp.where(wanted, steadier, (number > 0) & (rival_log_q.mean() > log_q.mean()))
        mixture, log_q = xp.choose(better, (rival, rival_log_q), (mixture, log_q))
    return Measured(done.estimate, mixture, samples, samples.held_out_log_density - log_q, done.draws, spent)


def is_unfilled(done: Measured) -> Array:
    """Tell whether the weights point to an arm that slow chains have not filled, however small the error seems."""
    return (done.samples.doubt > 0) & (done.estimate.tail_shape > HEAVY_TAIL)


def num_chains(batch: int) -> int:
    """Give the number of chains whose snapshots fill two halves of `batch` samples each."""
    return 2 * -(-batch // SNAPSHOTS)


def _matched(key: Array, integral: Integral, density: Density, points: Array, count: int) -> Mixture:
    """Refit the mixture's first component by score matching, to the gradients at `count` of the points."""
    assert integral.likelihood is not None
    points, standing = xp.take(points, evenly(count, len(points))), chains.Schedule(1, 1, 0, 0)
    gradients = chains.walk(integral.likelihood, key, density, points, integral.offset, standing).walkers.gradient
    gaussian = score_matching.match_scores(points, xp.asarray(gradients, float))
    return density.mixture.with_component(0, density.mixture.component(0)._replace(gaussian=gaussian))


def _refilled(key: Array, integral: Integral, density: Density, samples: Samples, transitions: Array) -> Samples:
    """Replace both halves of the samples by snapshots of chains on the posterior.

    The chains reach places where the run's short moves left too few samples. Each fills only the half that it starts
    from, so that the held-out half can still check a fit to the other.
    """
    (size, dim), likelihood = samples.fitted.shape, integral.likelihood
    assert likelihood is not None
    seeds = xp.vstack([samples.fitted[::SNAPSHOTS], samples.held_out[::SNAPSHOTS]])

    def snapshot(index: Array, last: tuple[Array, ...]) -> tuple[Array, ...]:
        u, step_size, places, values = last
        schedule = chains.Schedule(1, 1, transitions, step_size)
        walkers, _, step_size = chains.walk(
            likelihood, substream(key, 1 + index), density, u, integral.offset, schedule
        )
        return (
            walkers.u,
            step_size,
            xp.with_row(places, index, walkers.u),
            xp.with_row(values, index, walkers.log_posterior),
        )

    tables = xp.zeros((SNAPSHOTS, *seeds.shape)), xp.zeros((SNAPSHOTS, len(seeds)))
    first: tuple[Array, ...] = seeds, xp.asarray(chains.first_step_size(dim), float), *tables
    _, step_size, places, values = xp.fori_loop(0, SNAPSHOTS, snapshot, first)
    fitted, held_out = (half.reshape(-1, dim)[-size:] for half in xp.split(places, 2, 1))
    return samples._replace(
        fitted=fitted,
        fitted_size=xp.asarray(size / SNAPSHOTS_PER_EFFECTIVE, float),
        held_out=held_out,  # its effective size is unchanged, since chains do not cross between islands
        held_out_log_density=xp.split(values, 2, 1)[1].ravel()[-size:],
        step_size=xp.asarray(step_size, float),
    )
