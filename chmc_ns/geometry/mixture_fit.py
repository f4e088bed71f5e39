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
        old = mixture.component(index)
        members = _members(mixture, old, points, log_total)
        white, weight = members.white, members.weight / members.stray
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
            mass=members.weight.sum() + 1 / worth,
            centre=old.centre + old.factor @ mean,
            factor=old.factor @ root,
            inverse=root_inverse @ old.inverse,
            log_det=old.log_det + xp.log(xp.diagonal(root)).sum(),
            mode=old.mode,
        )
        return fitted.with_component(index, xp.choose(xp.isfinite(new.log_det), new, old))

    return xp.fori_loop(0, mixture.size, maximise, mixture)


class _Members(NamedTuple):
    """The points, as one component sees them."""

    white: Array  # (points, dim)
    squared: Array  # (points,) distances
    weight: Array  # (points,) they add up to the component's share
    stray: Array  # (points,) at least 1: how many times too far out each lies, in squared distance


def _members(mixture: Mixture, own: Component, points: Array, log_total: Array) -> _Members:
    dim, (white, squared) = points.shape[1], own.whiten(points)
    weight = xp.exp(xp.log(own.mass / mixture.table.mass.sum()) + own.log_core(squared) - log_total) / len(points)
    counts = weight > 0  # and is not NaN
    squared = xp.where(counts, squared, 0)
    stray = xp.maximum(squared / (dim + STRAY * np.sqrt(2 * dim)), 1)
    return _Members(xp.where(counts[:, None], white, 0), squared, xp.where(counts, weight, 0), stray)


def _split(mixture: Mixture, points: Array, worth: Array) -> Mixture:
    """Part each component that has enough points in two."""
    dim, log_total = points.shape[1], mixture.cores(points)[0]

    def part(index: Array, grown: Mixture) -> Mixture:
        own = mixture.component(index)
        members = _members(mixture, own, points, log_total)
        many_strays = members.weight @ (members.stray > 1) * worth > POINTS_PER_DIM * (dim + 2) / 2
        first, second = xp.choose(many_strays, _core_and_base(own, members), _side_by_side(own, members))
        both = grown.with_component(index, first).with_component(xp.minimum(grown.size, grown.room - 1), second)
        enough = members.weight.sum() * worth > 2 * POINTS_PER_DIM * (dim + 2)
        return xp.choose(enough & (grown.size < grown.room) & xp.isfinite(second.centre).all(), both, grown)

    return xp.fori_loop(0, mixture.size, part, mixture)


def _side_by_side(own: Component, members: _Members) -> tuple[Component, Component]:
    """Along the direction of the most skew, and narrower in it, so that together they are as wide as the one was."""
    direction = (members.weight / members.stray * (members.squared - len(own.centre))) @ members.white
    direction = direction / xp.sqrt(direction @ direction)
    narrowing, along = np.sqrt(1 - SEPARATION**2), xp.outer(direction, direction)
    half = own._replace(
        mass=own.mass / 2,
        factor=own.factor + (narrowing - 1) * own.factor @ along,
        inverse=own.inverse + (1 / narrowing - 1) * along @ own.inverse,
        log_det=own.log_det + np.log(narrowing),
    )
    shift = SEPARATION * own.factor @ direction
    return half._replace(centre=own.centre - shift), half._replace(centre=own.centre + shift)


def _core_and_base(own: Component, members: _Members) -> tuple[Component, Component]:
    """The same, and a wider one for its strays, as under a spike."""
    dim, weight = len(own.centre), members.weight * (members.stray > 1)
    widening = xp.sqrt(weight @ members.squared / (dim * weight.sum()))
    base = own._replace(
        mass=own.mass * weight.sum() / members.weight.sum(),
        factor=own.factor * widening,
        inverse=own.inverse / widening,
        log_det=own.log_det + dim * xp.log(widening),
    )
    return own, base
