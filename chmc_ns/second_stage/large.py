"""The second stage for thousands of dimensions, whose time and memory are in proportion to their number. On the host.

It fits a Gaussian with no correlations, and anneals from that to the posterior. Each temperature takes one step: a
rotation, which is exact for the Gaussian, between two half kicks by the rest (Shahbaba and others 2014,
arXiv:1106.5941). The momentum is partly kept (Horowitz 1991). There is no search for missed modes.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core import xp
from chmc_ns.core.keys import fast_key, substream
from chmc_ns.core.weights import systematic
from chmc_ns.model.likelihood import Likelihood, real
from chmc_ns.model.model import Model
from chmc_ns.results.diagnostics import Fault
from chmc_ns.results.precision import with_precision
from chmc_ns.results.result import Result
from chmc_ns.results.updates import extended, with_estimates
from chmc_ns.second_stage import halves
from chmc_ns.second_stage.annealing import Ends, Paths
from chmc_ns.second_stage.chains import GAIN, Schedule
from chmc_ns.second_stage.estimator import Estimate
from chmc_ns.second_stage.importance import sample, variance_of
from chmc_ns.second_stage.integral import Draws, Integral, Measured, Samples
from chmc_ns.second_stage.posterior import integral_of
from chmc_ns.second_stage.stage import Goal, budget_of, side_by_side

FROM_DIM = 1000  # chosen: above this, a fit with correlations takes minutes, and more draws than samplers are asked for
# The rest were chosen by trial, on the hierarchy of benchmarks/draws.py.
PATHS, FITTED = 100, 500  # paths in a batch, and the most samples that the Gaussian is fitted to
ACCEPTANCE, TUNING_STEPS = 0.85, 30  # a step that is rejected turns the momentum back, so few should be
PILOT, TEMPERATURES = 64, (16, 10_000)  # temperatures of a trial, and the limits on those of the paths
VARIANCE = 0.4  # of the log weights, which the number of temperatures aims at
FEWEST_BATCHES = 6  # that the budget is shared among
MOST_ERRORS = 6  # derived: a mean in one of 20,000 coordinates is so far off by chance once in 25,000 runs


class Diagonal(NamedTuple):
    """A Gaussian with no correlations."""

    centre: Array  # (dim,)
    scale: Array  # (dim,)


class _Points(NamedTuple):
    """Each field has a leading axis of paths."""

    white: Array  # (dim,) the position, in standard deviations of the Gaussian from its centre
    excess: Array  # () the log of the integrand over the Gaussian's density
    slope: Array  # (dim,) of that
    log_likelihood: Array  # ()


def second_stage(key: Array, result: Result, likelihood: Likelihood, goal: Goal) -> Result:
    """Give the result with a better log Z, and with a fault if the ends of the paths are unlike its samples."""
    if not likelihood.model.layout.normalised:
        raise ValueError(
            f"Above {FROM_DIM:,} dimensions the constant of a Prior cannot be measured. Give NumPyro distributions, or "
            "give one normalised log density and no prior."
        )
    rows = systematic(np.exp(result.log_weights), FITTED)  # type: ignore[arg-type]
    if result.refinement is None:
        result = with_precision(result, likelihood, rows, xp.zeros(()), goal.max_evaluations - result.num_evaluations)
    fitted, held_out = (
        systematic(np.exp(own), size) for own, size in zip(halves.apart(result), (FITTED, PATHS), strict=True)
    )  # type: ignore[arg-type]
    budget, integral = budget_of(result, goal), integral_of(result, likelihood, PATHS)
    worth = min(float(result.effective_sample_size) / 2, PATHS)
    measured, count = _measure(
        key, integral, result.positions[np.unique(fitted)], result.positions[held_out], worth, goal, budget
    )

    both = side_by_side(result, measured.estimate, xp.asarray(count, int), integral, xp.zeros(()))
    unlike = measured.estimate.trusted and _differ(result, rows, measured.draws)
    faults = {Fault.INCOMPLETE: measured.estimate.incomplete | unlike}
    return with_estimates(extended(result, measured.spent, faults), both, xp.asarray(False))


def _measure(
    key: Array, integral: Integral, fitted: Array, held_out: Array, worth: Any, goal: Goal, budget: Any
) -> tuple[Measured, int]:
    """Fit the Gaussian, tune the step and the temperatures on the held-out samples, and anneal."""
    likelihood, zero = integral.likelihood, xp.zeros(())
    assert likelihood is not None and goal.target_error is not None
    each = replace(likelihood.model.target(), batch_size=likelihood.batch_size).lanes(PATHS)
    spent = each * (math.ceil(len(fitted) / PATHS) + TUNING_STEPS + PILOT + 2)
    samples = Samples(held_out, worth, held_out, worth, xp.zeros(PATHS), zero, zero)
    no_draws = Draws(held_out, held_out, xp.zeros(PATHS), zero - np.inf)
    nothing = Measured(Estimate.none(), None, samples, xp.zeros(PATHS), no_draws, zero)  # type: ignore[arg-type]
    if budget < spent + FEWEST_BATCHES * each * (TEMPERATURES[0] + 1):
        return nothing, 0

    gaussian = _fit(likelihood, fitted)

    def walk(key: Array, white: Array, *schedule: Any) -> tuple[_Points, Array, Array]:
        numbers = jax.tree.map(lambda x: np.asarray(x, real()), (gaussian, white, integral.offset, Schedule(*schedule)))
        return likelihood.call(_walk, key, *numbers, batch_size=likelihood.batch_size)

    starts, _, step = walk(substream(key, -1), (held_out - gaussian.centre) / gaussian.scale, 1, 1, TUNING_STEPS, 0.5)
    variance = variance_of(walk(substream(key, -2), starts.white, 1, 0, PILOT, step)[1])
    affordable = (budget - spent) / (FEWEST_BATCHES * each) - 1
    count = int(min(np.clip(np.nan_to_num(PILOT * variance / VARIANCE), *TEMPERATURES), affordable))

    def along(key: Array, forwards: Array) -> Ends:
        white = xp.normal(key, -1, held_out.shape) if forwards else starts.white
        ends, log_weights, _ = walk(key, white, not forwards, forwards, count, step)
        return Ends(ends.white, gaussian.centre + gaussian.scale * ends.white, ends.log_likelihood, log_weights)

    paths = Paths(key, along, xp.asarray(each * (count + 1), float), goal.target_error, budget)
    start = nothing._replace(spent=xp.asarray(spent, float))
    return sample(integral, paths, start, xp.zeros(PATHS), True, goal.target_error, budget), count  # type: ignore[arg-type]


def _fit(likelihood: Likelihood, points: Array) -> Diagonal:
    """Fit the Gaussian to the points and their gradients.

    Its variances are sd(x) / sd(gradient), as in the sampler nutpie. For a Gaussian with no
    correlations that is exact, and so is its centre, however few or misplaced the points are.
    """
    gradients = likelihood.in_calls(_gradients, points, PATHS, batch_size=likelihood.batch_size)
    variance = points.std(0) / gradients.std(0)
    sloped = np.isfinite(variance) & likelihood.has_gradient
    centre = points.mean(0) + np.where(sloped, variance * gradients.mean(0), 0)
    return Diagonal(centre, xp.sqrt(xp.where(sloped, variance, points.var(0))))


def _differ(result: Result, rows: Array, draws: Draws) -> bool:
    """Tell whether log L or a coordinate has another mean at the ends of the paths than at these samples."""
    own = np.column_stack([result.positions[rows], result.log_likelihood[rows]])
    ends = np.column_stack([draws.positions, draws.log_likelihood])
    # The ends were resampled, and are worth about a third of their number.
    error = np.maximum(own.std(0), ends.std(0)) * np.sqrt(
        3 / PATHS + 1 / min(float(result.effective_sample_size), FITTED)
    )
    return bool(np.any(np.abs(own.mean(0) - ends.mean(0)) > MOST_ERRORS * error))


def _at(model: Model, position: Array) -> tuple[Array, Array, Array]:
    """Give log L, the log prior and the gradient of their sum."""
    (level, slope), (log_prior, pull) = (
        model.log_likelihood_and_gradient(position),
        model.log_prior_and_gradient(position),
    )
    return level, jnp.where(model.target().within_walls(position), log_prior, -np.inf), slope + pull


def _gradients(model: Model, positions: Array, batch_size: int | None) -> Array:
    return replace(model.target(), batch_size=batch_size).map(lambda z: _at(model, z)[2], positions)


def _walk(
    model: Model, key: Array, gaussian: Diagonal, white: Array, offset: Array, plan: Schedule, batch_size: int | None
) -> tuple[_Points, Array, Array]:
    """Follow the plan from each whitened point, and give the ends, their log weights and the step after any tuning."""
    target, change = replace(model.target(), batch_size=batch_size), (plan.last - plan.first) / plan.transitions
    constant = jnp.log(gaussian.scale).sum() + model.dim * math.log(math.tau) / 2 - offset

    def evaluate(white: Array) -> _Points:
        level, log_prior, gradient = _at(model, gaussian.centre + gaussian.scale * white)
        excess, slope = level + log_prior + constant + white @ white / 2, gaussian.scale * gradient + white
        usable = jnp.isfinite(slope) & (model.layout.gradients != "none")
        return _Points(white, jnp.where(excess < np.inf, excess, -np.inf), jnp.where(usable, slope, 0), level)

    def transition(index: Array, last: tuple[_Points, Array, Array, Array]) -> tuple[_Points, Array, Array, Array]:
        """Make one step of each path. Step 0 only evaluates the start, so that the likelihood is compiled once."""
        (old, momentum, log_weights, step), starting, beta = last, index == 0, plan.first + index * change
        for_noise, for_choices = jax.random.split(fast_key(substream(key, index)))
        length, test = jax.random.uniform(for_choices, (2, len(white)))
        # The kicks are weaker where beta is low, so the step can be longer.
        angle = jnp.where(starting, 0, (1 + length[:, None]) / 2 * jnp.fmin(step / jnp.sqrt(beta), math.pi / 2))
        kept = jnp.where(starting, 0, jnp.exp(-angle))
        momentum = kept * momentum + jnp.sqrt(1 - kept**2) * jax.random.normal(for_noise, white.shape, jnp.float32)

        kicked = momentum + beta * angle / 2 * old.slope
        new = target.map(evaluate, jnp.cos(angle) * old.white + jnp.sin(angle) * kicked)
        turned = jnp.cos(angle) * kicked - jnp.sin(angle) * old.white
        ended = turned + beta * angle / 2 * new.slope
        cooling = jnp.sum((momentum - kicked) * (momentum + kicked) + (turned - ended) * (turned + ended), axis=1) / 2
        accepted = starting | (jnp.log(test) < beta * (new.excess - old.excess) + cooling)
        points, momentum = xp.choose_rows(accepted, (new, ended), (old, -momentum))

        # The last step adds nothing to the weight, so a path backwards is exactly one forwards, reversed.
        log_weights += jnp.where((change != 0) & (index < plan.transitions), jnp.abs(change) * points.excess, 0)
        tuned = jnp.minimum(step * jnp.exp(GAIN * (accepted.mean(dtype=float) - ACCEPTANCE)), math.pi / 2)
        return points, momentum, log_weights, jnp.where((change == 0) & ~starting, tuned, step)

    zeros, still = jnp.zeros(len(white)), jnp.zeros_like(white)
    first = _Points(white, zeros, still, zeros), still, zeros, plan.step_size
    ends, _, log_weights, step = lax.fori_loop(0, plan.transitions.astype(int) + 1, transition, first)
    return ends, log_weights, step
