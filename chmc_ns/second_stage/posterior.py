"""The posterior of a result, as the later stages see it: an integrand, a fitted density, and two halves of samples."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.density.fit import Density, fit_density
from chmc_ns.density.samples import Resampled, resample
from chmc_ns.density.symmetry import Fold
from chmc_ns.model.likelihood import Likelihood, real
from chmc_ns.results.diagnostics import autocorrelation_time, slowness
from chmc_ns.results.result import Result
from chmc_ns.second_stage import halves
from chmc_ns.second_stage.integral import Integral, Samples
from chmc_ns.second_stage.repair import Repair


class Sets(NamedTuple):
    """Draws of equal weight from some samples, which is all that the fit and the search know of them."""

    pooled: Resampled
    fitted: Resampled  # from one half
    held_out: Resampled  # from the other
    dead: Resampled  # from all, whatever their weights
    log_density: Array  # (4, size) of the integrand, at each of those four
    apart: Array  # (size,) which of the pooled draws lie in modes that the run missed
    half: Array  # (size,) the half of the run that each of them descends from


class Fitted(NamedTuple):
    """A density, and the points that later steps need in its coordinates."""

    density: Density
    pooled_u: Array  # (size, dim) in the mixture's coordinates
    samples: Samples | None  # for importance sampling
    plain: Density  # the same modes in the model's own coordinates, for the search
    log_constant: Array | float  # () roughly, the log integral of the prior's density
    pooled_log_density: Array  # (size,) of the integrand, in the mixture's coordinates


def sets_of(result: Result, integral: Integral, size: int) -> Sets:
    """Resample the result, its two halves and its dead points, each to so many draws."""
    assert integral.likelihood is not None
    real, log_prior = result.log_likelihood > -np.inf, result.positions_log_prior
    real = real if result.rows is None else real & (result.rows >= 0)
    log_prior = integral.likelihood.decode(result.positions).log_prior if log_prior is None else log_prior
    log_density = xp.asarray(result.log_likelihood, float) - integral.offset + log_prior
    log_weights = xp.vstack([result.log_weights, halves.apart(result), xp.where(real, 0, -np.inf)]).astype(float)
    apart = xp.zeros(len(real), bool) if result.added is None else result.added
    half = log_weights[2] > -np.inf if result.half is None else result.half
    return _resampled(result.positions, log_weights, log_density, apart, half, size)


def sets_of_draws(repair: Repair, integral: Integral) -> Sets:
    """Make the sets from the draws of importance sampling. They are independent, so any split gives two halves."""
    assert integral.likelihood is not None
    log_density = repair.log_likelihood - integral.offset + integral.likelihood.decode(repair.positions).log_prior
    log_weights, half = xp.log(repair.weights), repair.groups[1] % 2 == 1
    each = xp.where(xp.stack([half | ~half, ~half, half, half | ~half]), log_weights, -np.inf)
    return _resampled(repair.positions, each, log_density, repair.added, half, len(half))


def _resampled(positions: Array, log_weights: Array, log_density: Array, apart: Array, half: Array, size: int) -> Sets:
    drawn = xp.each(lambda own: resample(positions, own, size), log_weights)
    pooled, fitted, held_out, dead = (Resampled(*own) for own in zip(*jax.tree.map(xp.unstack, drawn), strict=True))
    marks = xp.take(apart, pooled.rows), xp.take(half, pooled.rows)
    return Sets(pooled, fitted, held_out, dead, xp.take(log_density, drawn.rows), *marks)


def integral_of(result: Result, likelihood: Likelihood, size: int, log_constant: Array | float = 0.0) -> Integral:
    """Give the integrand for batches of this size, over the result's Z and over the integral of the prior's density.

    That way it keeps its digits.
    """
    offset = (xp.where(xp.isfinite(result.log_evidence), result.log_evidence, 0) + log_constant).astype(real())

    def log_density(positions: Array) -> tuple[Array, Array]:
        values = likelihood.values(positions)
        level = xp.asarray(values.log_likelihood, float)
        return xp.where(values.within_walls, level - offset + values.log_prior, -np.inf), level

    harmless = xp.asarray(xp.row(result.positions, xp.argmax(result.log_weights)), float)
    return Integral(log_density, likelihood.cost(size), harmless, likelihood, offset, likelihood.may_go_on)


def fit_posterior(
    sets: Sets,
    likelihood: Likelihood,
    memory: Array,
    fold: Fold | None = None,
    measures: bool = True,
    sheared: bool = False,
) -> Fitted:
    """Fit a density to the samples, and bring the two halves into its coordinates.

    Args:
        memory: The correlation between the positions of the samples and those of their seeds.
        measures: Whether draws follow. Only then are the nonlinear transforms fitted, and the halves prepared.
        sheared: Whether the shears are among those transforms.
    """
    (pooled, fitted, held_out), size, target = sets[:3], len(sets.half), likelihood.model.target()
    density, u, log_det, plain = fit_density(
        pooled,
        target.periodic,
        curved=~target.discrete if measures else None,
        hierarchy=likelihood.hierarchy,
        apart=sets.apart,
        fold=fold,
        others=xp.vstack([held_out.positions, fitted.positions]) if measures else None,
        sheared=sheared,
    )
    pooled_u, held_out_u, fitted_u = xp.split(u, [size, size + size * measures])
    of_pooled = sets.log_density[0] + log_det[:size]
    # Only the prior's constant keeps the integrand from matching a good fit. A poor fit overstates it, which is safe.
    normalised = likelihood.model.layout.normalised
    log_constant = 0.0 if normalised else xp.median(of_pooled - density.mixture.gaussians(pooled_u)[0])
    if not measures:
        return Fitted(density, pooled_u, None, plain, log_constant, of_pooled)

    of_held_out = sets.log_density[2] + log_det[size : 2 * size]
    independent = held_out.effective_size / autocorrelation_time(memory)
    samples = Samples(
        fitted_u, fitted.effective_size, held_out_u, independent, of_held_out, xp.zeros(()), slowness(memory)
    )
    return Fitted(density, pooled_u, samples, plain, log_constant, of_pooled)
