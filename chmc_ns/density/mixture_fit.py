"""Fit a mixture by expectation maximisation, or EM (Dempster, Laird and Rubin 1977), and grow it by splitting.

`second_stage.adaptation` calls `grow` between batches of importance draws. A split is kept only if it raises the
density at held-out points, which guards against overfitting.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.density.cloud import cholesky_solve
from chmc_ns.density.gaussian import Gaussian, correlations_pay, from_correlations
from chmc_ns.density.mixture import Component, Mixture

# The tuning numbers here were chosen by trial.
STEPS = 8  # steps of EM after each split: the fit need not converge, since more draws will follow
DOUBLINGS = 2  # the most times that one call of `grow` splits the components
MIN_GAIN = 0.02  # nats on held-out points that a doubling must gain, and that a plain refit may lose
POINTS_PER_DIM = 5  # effective points that each half of a split must have
SEPARATION = 0.6  # standard deviations from the old centre to each new one
OUTLIER = 10  # standard deviations of the squared distance: a point further out counts as if it were there


class _Growth(NamedTuple):
    mixture: Mixture
    log_density: Array  # (points,) of the held-out points
    attempts: Array  # ()
    improved: Array  # ()


class _Members(NamedTuple):
    """The points in one component's whitened coordinates, with its responsibility for each."""

    white: Array  # (points, dim)
    squared: Array  # (points,) distances
    weight: Array  # (points,) responsibilities, which add up to the component's share
    excess: Array  # (points,) at least 1: how many times too far out each lies, in squared distance


def grow(
    mixture: Mixture, points: Array, effective_size: Array, held_out: Array, splits: Array | bool
) -> tuple[Mixture, Array]:
    """Refit the mixture to points of equal weight, and give it with its log density at the `held_out` points.

    With `splits`, the components are then doubled for as long as the held-out points gain by it. `effective_size` is
    the number of independent draws that the points are worth. Without `splits`, the points may lack whole modes.
    """

    def attempt(last: _Growth) -> _Growth:
        """Refit, and keep the outcome if it is better. Attempt -1 only scores the mixture, and 0 splits nothing."""

        def step(index: Array, mixture: Mixture) -> Mixture:
            return _refit(mixture, points, effective_size, index < 0, xp.logical_not(splits))

        steps = xp.where(splits & ((last.mixture.size > 1) | (last.attempts > 0)), STEPS, 1)
        candidate = xp.fori_loop(-xp.clip(last.attempts, 0, 1), steps * (last.attempts >= 0), step, last.mixture)
        log_density = candidate.log_density(held_out)
        # EM can pull a component off a light mode that these points lack, so a plain refit must not clearly lose. But
        # a loss that all held-out points share is only mass that has gone to a mode which they lack.
        change = log_density - last.log_density
        gained = change.mean() > xp.where(last.attempts > 0, MIN_GAIN, xp.minimum(xp.median(change), 0) - MIN_GAIN)
        kept = xp.choose(gained | (last.attempts == first.attempts), (candidate, log_density), last[:2])
        return _Growth(*kept, last.attempts + 1, (gained | (last.attempts <= 0)) & splits)

    first = _Growth(mixture, xp.zeros(len(held_out)), -xp.asarray(splits, int), xp.asarray(True))
    return xp.while_loop(lambda last: last.improved & (last.attempts <= DOUBLINGS), attempt, first)[:2]


def _refit(mixture: Mixture, points: Array, effective_size: Array, split: Array, partial: Array) -> Mixture:
    """Do one expectation step, and then fit each component to its members.

    With `split`, each is split in two instead, if it has enough points and the mixture has room. If the points are
    `partial`, a component that has none of them is a mode that they lack, and stays as it is.
    """
    log_total, enough = mixture.gaussians(points)[0], POINTS_PER_DIM * (points.shape[1] + 2) / effective_size

    def update(index: Array, grown: Mixture) -> Mixture:
        own = mixture.component(index)
        members = _members(own, points, log_total)
        share = members.weight.sum()
        own = xp.when(
            xp.logical_not(split | partial & (share * effective_size < 1)),
            lambda: _maximised(own, members, effective_size),
            own,
        )

        parts = split & (share > 2 * enough) & (grown.size < grown.room)
        first, second = xp.when(parts, lambda: _side_by_side(own, members), (own, own))
        parts &= xp.isfinite(second.gaussian.centre).all()
        grown = grown.with_component(index, xp.choose(parts, first, own))
        return grown.with_component(xp.where(parts, grown.size, index), xp.choose(parts, second, own))

    return xp.fori_loop(0, mixture.size, update, mixture)


def _maximised(old: Component, members: _Members, effective_size: Array) -> Component:
    """Do the maximisation step for one component, with less weight on its outliers."""
    white, weight, identity = members.white, members.weight / members.excess, xp.eye(len(old.gaussian.centre))
    # The old shape counts for a few points, so that a component that has lost its own keeps it.
    own, prior = weight.sum() * effective_size, len(identity) + 2
    weight = weight * effective_size / (own + prior)
    mean = weight @ white
    covariance = (white.T * weight) @ white - xp.outer(mean, mean) + prior / (own + prior) * identity
    scale = xp.sqrt(xp.diagonal(covariance))
    roots = cholesky_solve(covariance / xp.outer(scale, scale), identity)
    gaussian = old.gaussian.reshaped(from_correlations(mean, scale, *roots, correlations_pay(*roots, own)))
    gaussian = xp.choose(xp.isfinite(gaussian.log_det), gaussian, old.gaussian)
    return Component(gaussian, members.weight.sum() + 1 / effective_size, old.mode)


def _members(own: Component, points: Array, log_total: Array) -> _Members:
    """Do the expectation step for one component. `log_total` is the log of all the Gaussians' sum at each point."""
    dim, (white, squared) = points.shape[1], own.gaussian.whiten(points)
    weight = xp.exp(xp.log(own.mass) + own.gaussian.log_density(squared) - log_total) / len(points)
    counts = weight > 0  # this is false for NaN too
    squared = xp.where(counts, squared, 0)
    excess = xp.maximum(squared / (dim + OUTLIER * np.sqrt(2 * dim)), 1)
    return _Members(xp.where(counts[:, None], white, 0), squared, xp.where(counts, weight, 0), excess)


def _side_by_side(own: Component, members: _Members) -> tuple[Component, Component]:
    """Split a component in two along the direction of the most skew.

    The two are narrower in that direction, so that together they are as wide as the one was.
    """
    dim, narrowing = len(own.gaussian.centre), np.sqrt(1 - SEPARATION**2)
    direction = (members.weight / members.excess * (members.squared - dim)) @ members.white
    direction = direction / xp.sqrt(direction @ direction)
    factor, inverse = (xp.eye(dim) + (s - 1) * xp.outer(direction, direction) for s in (narrowing, 1 / narrowing))
    one = own.gaussian.reshaped(Gaussian(SEPARATION * direction, factor, inverse, xp.log(narrowing)))
    other = one._replace(centre=2 * own.gaussian.centre - one.centre)
    return Component(one, own.mass / 2, own.mode), Component(other, own.mass / 2, own.mode)
