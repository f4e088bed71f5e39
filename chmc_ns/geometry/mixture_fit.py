"""Fit a mixture by expectation and maximisation, and split its components for as long as that helps."""

from typing import NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.geometry.cloud import cholesky_solve
from chmc_ns.geometry.metric import correlations_pay
from chmc_ns.geometry.mixture import Component, Mixture

STEPS = 8  # after each split: the fit need not converge, since more draws will follow
DOUBLINGS = 2  # at most, in one call
MIN_GAIN = 0.02  # nats on held-out points that a doubling must gain
POINTS_PER_DIM = 10  # that each half of a split must be worth
SEPARATION = 0.6  # standard deviations from the old centre to each new one
STRAY = 10  # standard deviations of the squared distance: a point further out counts as if it were there


class _Growth(NamedTuple):
    mixture: Mixture
    score: Array  # ()
    attempts: Array  # ()
    improved: Array  # ()


def grow(mixture: Mixture, points: Array, worth: Array, held_out: Array) -> Mixture:
    """Refit to points of equal weight that are worth so many independent ones, then try more components."""

    def attempt(last: _Growth) -> _Growth:
        candidate = xp.when(last.attempts > 0, lambda: _split(last.mixture, points, worth), last.mixture)
        steps = xp.where(candidate.size > 1, STEPS, 1)
        candidate = xp.fori_loop(0, steps, lambda _, mixture: refit(mixture, points, worth), candidate)
        score = candidate.log_density(held_out).mean()
        improved = score > last.score + MIN_GAIN
        kept = xp.choose(improved, (candidate, score), (last.mixture, last.score))
        return _Growth(*kept, last.attempts + 1, improved)

    first = _Growth(mixture, xp.full((), -np.inf, float), xp.asarray(0), xp.asarray(True))
    return xp.while_loop(lambda last: last.improved & (last.attempts <= DOUBLINGS), attempt, first).mixture


def refit(mixture: Mixture, points: Array, worth: Array) -> Mixture:
    """One step. Each component is refitted in its own whitened coordinates, so a thin one keeps its digits."""
    dim, log_total = points.shape[1], mixture.cores(points)[0]
    identity = xp.eye(dim)

    def maximise(index: Array, fitted: Mixture) -> Mixture:
        old, white, weight = _members(mixture, index, points, log_total)
        # The old shape counts for a few points, so that a component that has lost its own keeps it.
        own, prior = weight.sum() * worth, dim + 2
        weight = weight * worth / (own + prior)
        mean = weight @ white
        covariance = (white.T * weight) @ white - xp.outer(mean, mean) + prior / (own + prior) * identity
        scale = xp.sqrt(xp.diagonal(covariance))
        root, root_inverse = cholesky_solve(covariance / xp.outer(scale, scale), identity)
        dense = correlations_pay(root, root_inverse, own)
        root, root_inverse = (
            scale[:, None] * xp.where(dense, root, identity),
            xp.where(dense, root_inverse, identity) / scale,
        )
        new = Component(
            mass=(own + 1) / worth,
            centre=old.centre + old.factor @ mean,
            factor=old.factor @ root,
            inverse=root_inverse @ old.inverse,
            log_det=old.log_det + xp.log(xp.diagonal(root)).sum(),
            mode=old.mode,
        )
        return fitted.with_component(index, xp.choose(xp.isfinite(new.log_det), new, old))

    return xp.fori_loop(0, mixture.size, maximise, mixture)


def _members(mixture: Mixture, index: Array, points: Array, log_total: Array) -> tuple[Component, Array, Array]:
    """A component, the points whitened in it, and their weights in it, which add up to its share."""
    own, dim = mixture.component(index), points.shape[1]
    white, squared = own.whiten(points)
    share = xp.exp(xp.log(own.mass / mixture.table.mass.sum()) + own.log_core(squared) - log_total)
    weight = share * xp.minimum(1, (dim + STRAY * np.sqrt(2 * dim)) / squared) / len(points)
    counts = weight > 0  # and is not NaN
    return own, xp.where(counts[:, None], white, 0), xp.where(counts, weight, 0)


def _split(mixture: Mixture, points: Array, worth: Array) -> Mixture:
    """Part each component that has enough points in two, along the direction in which it is most skewed."""
    dim, log_total = points.shape[1], mixture.cores(points)[0]

    def halve(index: Array, grown: Mixture) -> Mixture:
        own, white, weight = _members(mixture, index, points, log_total)
        direction = (weight * (xp.sum(white**2, axis=1) - dim)) @ white
        direction = direction / xp.sqrt(direction @ direction)
        # Narrower along that direction, so that the two together are as wide as the one was.
        narrowing, along = np.sqrt(1 - SEPARATION**2), xp.outer(direction, direction)
        half = own._replace(
            mass=own.mass / 2,
            factor=own.factor + (narrowing - 1) * own.factor @ along,
            inverse=own.inverse + (1 / narrowing - 1) * along @ own.inverse,
            log_det=own.log_det + np.log(narrowing),
        )
        shift, free_row = SEPARATION * own.factor @ direction, xp.minimum(grown.size, grown.room - 1)
        both = grown.with_component(index, half._replace(centre=own.centre - shift))
        both = both.with_component(free_row, half._replace(centre=own.centre + shift))
        enough = weight.sum() * worth > 2 * POINTS_PER_DIM * (dim + 2)
        return xp.choose(enough & (grown.size < grown.room) & xp.isfinite(direction).all(), both, grown)

    return xp.fori_loop(0, mixture.size, halve, mixture)
