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


class Sets(NamedTuple):
    """Draws of equal weight from a result's samples."""

    pooled: Resampled
    fitted: Resampled  # from one half
    held_out: Resampled  # from the other
    dead: Resampled  # from all, whatever their weights


class Fitted(NamedTuple):
    """A density, and the points that later steps need in its coordinates."""

    density: Density
    pooled_u: Array  # (size, dim) in the mixture's coordinates
    samples: Samples | None  # for importance sampling
    plain: Density  # the same modes in the model's own coordinates, for the search
    log_constant: Array | float  # () roughly, the log integral of the prior's density
    pooled_log_density: Array  # (size,) of the integrand, in the mixture's coordinates


def sets_of(result: Result, size: int) -> Sets:
    """Resample the result, its two halves and its dead points, each to so many draws."""
    real = result.log_likelihood > -np.inf
    real = real if result.rows is None else real & (result.rows >= 0)
    log_weights = xp.vstack([result.log_weights, halves.apart(result), xp.where(real, 0, -np.inf)]).astype(float)
    drawn = xp.each(lambda own: resample(result.positions, own, size), log_weights)
    return Sets(*(Resampled(*own) for own in zip(*jax.tree.map(xp.unstack, drawn), strict=True)))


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


def log_posterior(result: Result, integral: Integral, rows: Array) -> Array:
    """Give the log integrand at these rows of the samples, with no call of the likelihood."""
    assert integral.likelihood is not None
    log_prior = result.positions_log_prior
    log_prior = integral.likelihood.decode(result.positions).log_prior if log_prior is None else log_prior
    return xp.take(xp.asarray(result.log_likelihood, float) - integral.offset + log_prior, rows)


def fit_posterior(
    result: Result,
    sets: Sets,
    integral: Integral,
    fold: Fold | None = None,
    measures: bool = True,
    sheared: bool = False,
) -> Fitted:
    """Fit a density to the samples, and bring the two halves into its coordinates.

    Args:
        measures: Whether draws follow. Only then are the nonlinear transforms fitted, and the halves prepared.
        sheared: Whether the shears are among those transforms.
    """
    likelihood, (pooled, fitted, held_out, _), size = integral.likelihood, sets, len(sets.pooled.rows)
    assert likelihood is not None
    target = likelihood.model.target()
    density, u, log_det, plain = fit_density(
        pooled,
        target.periodic,
        curved=~target.discrete if measures else None,
        hierarchy=likelihood.hierarchy,
        apart=None if result.added is None else xp.take(result.added, pooled.rows),
        fold=fold,
        others=xp.vstack([held_out.positions, fitted.positions]) if measures else None,
        sheared=sheared,
    )
    pooled_u, held_out_u, fitted_u = xp.split(u, [size, size + size * measures])
    of_pooled = log_posterior(result, integral, pooled.rows) + log_det[:size]
    # Only the prior's constant keeps the integrand from matching a good fit. A poor fit overstates it, which is safe.
    normalised = likelihood.model.layout.normalised
    log_constant = 0.0 if normalised else xp.median(of_pooled - density.mixture.gaussians(pooled_u)[0])
    if not measures:
        return Fitted(density, pooled_u, None, plain, log_constant, of_pooled)

    of_held_out = log_posterior(result, integral, held_out.rows) + log_det[size : 2 * size]
    memory = result.diagnostics.position_memory
    independent = held_out.effective_size / autocorrelation_time(memory)
    samples = Samples(
        fitted_u, fitted.effective_size, held_out_u, independent, of_held_out, xp.zeros(()), slowness(memory)
    )
    return Fitted(density, pooled_u, samples, plain, log_constant, of_pooled)
