"""Make a result of another sampler's draws, and measure its evidence by the second stage. On the host.

The draws take the place of a nested run's samples. They are thinned to about their autocorrelation time, and the two
halves of each chain are the two halves of the samples.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from numpyro.diagnostics import effective_sample_size

from chmc_ns.core import devices, xp
from chmc_ns.core.keys import substream
from chmc_ns.core.weights import evenly
from chmc_ns.model.likelihood import Likelihood, real
from chmc_ns.model.ranges import find_ranges
from chmc_ns.nested.quadrature import Record
from chmc_ns.nested.state import RANK_BINS, Status
from chmc_ns.nested.store import empty_store
from chmc_ns.results.diagnostics import MAX_POSITION_MEMORY, MOST_MEMORY, Diagnostics, autocorrelation_time
from chmc_ns.results.report import place_of
from chmc_ns.results.result import Result
from chmc_ns.results.updates import information_of
from chmc_ns.second_stage import large, search
from chmc_ns.second_stage.posterior import fit_posterior, integral_of, sets_of
from chmc_ns.second_stage.stage import Goal, Scope, prior_constant, second_stage

# These were chosen by trial, on the problems of benchmarks/draws.py.
BATCH, BUDGET = 4000, 400_000  # of importance draws. No more than a batch of the sampler's own draws are used.
BATCHES = 8  # that a small budget is cut into
FEWEST_EFFECTIVE = 20  # draws that the chains must be worth
TIMED = 500  # coordinates, at most, whose autocorrelation is measured
CLIMBING_LIKE = 500  # the search makes as many climbs as after a run with so many live points
SCANNED, SCANNED_UP_TO = 50_000, 10  # values that it scans if they are cheap, and fewer above so many dimensions
ROUGH_ERROR = 0.2  # of the constant of a prior, in the first guess at log Z


class Thinned(NamedTuple):
    positions: Any  # (samples, dim)
    half: Any  # (samples,) whether each is of the later half of its chain
    memory: float  # the correlation of successive samples, in the slowest coordinate


def evidence(key: Array, chains: np.ndarray, likelihood: Likelihood, target_error: Array, budget: int | None) -> Result:
    """Measure log Z from positions of shape (chains, draws, dim), within any `budget` of evaluations."""
    dim, step = likelihood.model.dim, devices.POINTS_PER_CORE
    batch = BATCH if budget is None else int(np.clip(budget // BATCHES // step, 2, BATCH // step)) * step
    likelihood = replace(likelihood, usual_size=min(batch, likelihood.usual_size))
    result = _result_of(_thinned(chains, batch), likelihood)
    goal = Goal(target_error, xp.asarray(budget or np.inf, float), min_budget=float(BUDGET))
    if dim > large.FROM_DIM:
        result = large.second_stage(key, result, likelihood, goal)
    else:
        result = replace(result, log_evidence=_rough_log_evidence(substream(key, 1), result, likelihood, batch))
        scanned = min(search.cheap_values(likelihood.model), SCANNED * min(SCANNED_UP_TO / dim, 1))
        effort = search.effort_of(likelihood, CLIMBING_LIKE, batch, scanned)
        result = second_stage(key, result, likelihood, goal, Scope(batch, effort))
    return replace(result, information=xp.asarray(information_of(result), real()))


def _thinned(chains: np.ndarray, most: int) -> Thinned:
    """Keep at most so many draws, which are about one autocorrelation time apart in a typical coordinate.

    Each chain is timed by itself, since chains that sit in different modes are still good samples of those.
    """
    count, length, dim = chains.shape
    timed = chains[:, :, np.unique(evenly(TIMED, dim))]
    worth = np.array([effective_sample_size(chain[None]) for chain in timed])
    times = count * length / np.clip(np.nan_to_num(np.where(worth < 0, length, worth), nan=1), 1, length).sum(0)
    if (effective := count * length / np.median(times)) < FEWEST_EFFECTIVE:
        raise ValueError(
            f"The draws are worth only about {effective:.0f} independent ones, since their chains hardly move. "
            f"Run the sampler for longer, until they are worth hundreds."
        )
    slowest = times.max() / float(autocorrelation_time(xp.asarray(MOST_MEMORY)))
    stride = int(max(np.median(times), min(slowest, count * length / FEWEST_EFFECTIVE), 1))
    kept = chains[:, ::stride]
    half = np.broadcast_to(np.arange(kept.shape[1]) >= kept.shape[1] / 2, kept.shape[:2]).ravel()
    rows = evenly(min(most, len(half)), len(half))
    time = max(times.max() * len(rows) / (count * length), 1)
    return Thinned(kept.reshape(-1, dim)[rows], half[rows], (time - 1) / (time + 1))


def _result_of(samples: Thinned, likelihood: Likelihood) -> Result:
    """Give a result that holds these samples and no dead points, and whose log Z has an infinite error."""
    z, size, dtype = samples.positions.astype(real()), len(samples.half), real()
    parameters, (log_prior, levels, within) = likelihood.decode(z).parameters, likelihood.values(z)
    for ruled_out, by in (~within | ~(log_prior > -np.inf), "prior"), (~np.isfinite(levels), "likelihood"):
        if ruled_out.any():
            place = place_of(jax.tree.map(lambda x, row=np.argmax(ruled_out): x[row], parameters))  # noqa: B008
            raise ValueError(
                f"The {by} rules out {ruled_out.mean():.1%} of the draws, such as the one at {place}. "
                "Give the model and the data that the draws came from."
            )

    def number(value: Any, kind: Any = dtype) -> Any:
        return np.asarray(value, kind)

    last, none = jax.tree.map(lambda x: x[-1], parameters), empty_store(0, 0, 1, 1)
    diagnostics = Diagnostics(
        faults=number(0, np.int32),
        insertion_ranks=xp.zeros(RANK_BINS),
        insertion_p_value=number(1),
        rank_memory=number(0),
        # Any sampler may have missed a thin arm, so its draws get the care that those of our own slow chains get.
        position_memory=number(max(samples.memory, MAX_POSITION_MEMORY)),
        extra_variance=number(0),
        num_nan=number(0, int),
        nan_parameters=last,
        missed_log_evidence=number(-np.inf),
        missed_parameters=last,
        rounds=none.all_rounds(),
        gradients=likelihood.model.layout.gradients,
        scouted=number(False, bool),
        searched_share=number(1),
    )
    return Result(
        log_evidence=number(np.median(levels)),
        log_evidence_error=number(np.inf),
        information=number(0),
        samples=parameters,
        log_weights=xp.full(size, -np.log(size), dtype),
        log_likelihood=levels,
        log_likelihood_birth=xp.full(size, -np.inf, dtype),
        num_evaluations=number(likelihood.cost(size), int),
        status=number(Status.CONVERGED, np.int32),
        reliable=number(True, bool),
        diagnostics=diagnostics,
        record=Record._make(x.ravel() for x in none.record),
        rows=None,
        positions=z,
        periodic=xp.asarray(likelihood.model.target().periodic),
        positions_log_prior=log_prior,
        added=xp.zeros(size, bool),
        ranges=find_ranges(likelihood, z, parameters),
        half=samples.half,
        source_size=number(size / float(autocorrelation_time(number(samples.memory)))),
    )


def _rough_log_evidence(key: Array, result: Result, likelihood: Likelihood, batch: int) -> Array:
    """Guess log Z as the typical height of the posterior over a fit to the samples. The search weighs peaks by it."""
    sets = sets_of(result, integral_of(result, likelihood, batch), batch)
    fitted = fit_posterior(sets, likelihood, result.diagnostics.position_memory)
    height = xp.median(fitted.pooled_log_density - fitted.density.mixture.gaussians(fitted.pooled_u)[0])
    if not likelihood.model.layout.normalised:
        height -= prior_constant(key, likelihood, batch, xp.asarray(ROUGH_ERROR)).log_integral
    return xp.asarray(result.log_evidence + height, real())
