"""Draw the first live points from the prior, and more of them where nearly all are ruled out.

`engine.stages` calls `blank_state` and then `start`, which also notes any flaw of the model that the draws show. The
floor, here, is the lowest likelihood among the draws. The code is written with `core.xp`, so outside a trace it runs on
NumPy.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.model.likelihood import Likelihood, Values, real
from chmc_ns.model.model import Model
from chmc_ns.nested.state import (
    MARKER,
    RANK_BINS,
    SEARCH_SPARSE,
    Config,
    Flaws,
    Limits,
    Live,
    State,
    Totals,
    share_out,
)
from chmc_ns.nested.store import empty_store

PRIOR_STREAM = -1  # batches of draws take the key's streams from here downwards; each round takes that of its number
SEARCH_RULED_OUT = 2000  # the most batches of draws, when the floor has zero likelihood
SEARCH_SHARE = 0.5  # the largest share of a budget of evaluations that further batches may bring the draws to
HARMLESS_NOISE = 1e-4  # nats of noise in log L that are allowed: less than the spread of a usual run's last points
# Shares of draws that may lack a finite density. Rounding puts a few on the edge of a support in the user's own
# coordinates, and in ours half of those of a Gamma(0.001, 0.001).
EDGE_DRAWS_OWN, EDGE_DRAWS_OURS = 0.002, 0.99


class _Search(NamedTuple):
    """The live points so far in the search above the floor, and the first batch, which is kept to check the model."""

    position: Array  # (num_live, dim)
    log_likelihood: Array  # (num_live,)
    batches: Array  # ()
    first_draws: Array  # (num_live, dim)
    first_values: Values
    num_nan: Array  # ()
    nan_position: Array  # (dim,)


def blank_state(key: Array, model: Model, limits: Limits, config: Config, capacity: int, slots: int) -> State:
    """Make a state of the right shapes, before any point is drawn.

    Its store has room for the likelihoods of `capacity` rounds, and for the positions of `slots` rounds.
    """
    size, dim = config.num_live, model.dim
    none, zero, lowest, false = xp.zeros((), int), xp.zeros(()), xp.full((), -np.inf, float), xp.zeros((), bool)
    nowhere = xp.full(size, -np.inf, float)
    live = Live(
        position=xp.zeros((size, dim)),
        log_likelihood=nowhere,
        birth=nowhere,
        draws=xp.ones(size),
        family=xp.arange(size, dtype=np.int32),
        parent=xp.full(size, size, np.int32),
    )
    return State(
        key=key,
        iteration=none,
        log_evidence=lowest,
        log_volume=zero,
        threshold=lowest,
        newborn=zero,
        num_new=xp.asarray(config.num_delete, int),
        live=live,
        kernel_state=config.kernel.init(dim),
        totals=Totals(none, none, xp.zeros(dim), xp.zeros(RANK_BINS), zero, none, none),
        flaws=Flaws(xp.zeros(dim, bool), false, false, zero),
        store=empty_store(capacity, slots, config.num_delete, dim),
        limits=limits,
        model=model,
        config=config,
    )


def start(blank: State, likelihood: Likelihood) -> State:
    """Draw the first live points into a blank state, and give the state before the first round."""
    size = blank.config.num_live
    search = _search(blank, likelihood)
    flaws = _flaws(blank.model, search)
    spent = search.batches * likelihood.cost(size)
    if blank.model.layout.calls_out:
        flaws = flaws._replace(noise=_noise(likelihood, search))
        spent += likelihood.cost(likelihood.per_call)

    order = xp.argsort(search.log_likelihood)
    level = search.log_likelihood[order]
    # Draws that found no place landed on the floor, and the points on it stand for them.
    draws = 1 + share_out((search.batches - 1) * size, level == level[0])
    return replace(
        blank,
        live=blank.live._replace(position=search.position[order], log_likelihood=level, draws=draws.astype(float)),
        totals=blank.totals._replace(
            num_evaluations=spent,
            num_nan=search.num_nan,
            nan_position=search.nan_position,
            num_draws=search.batches * size,
        ),
        flaws=flaws,
    )


def _search(blank: State, likelihood: Likelihood) -> _Search:
    """Draw one batch, and more for as long as too few points lie above the lowest likelihood."""
    config, size = blank.config, blank.config.num_live

    def draw(search: _Search) -> _Search:
        position = likelihood.draw(blank.key, PRIOR_STREAM - search.batches, size)
        values = likelihood.values(position)
        nan = xp.isnan(values.log_likelihood)
        level = xp.where(nan, -np.inf, values.log_likelihood)
        search = search._replace(
            batches=search.batches + 1,
            num_nan=search.num_nan + nan.sum(),
            nan_position=xp.where(nan.any(), position[xp.argmax(nan)], search.nan_position),
        )
        first = search._replace(position=position, log_likelihood=level, first_draws=position, first_values=values)
        return xp.choose(search.batches == 1, first, _above_the_floor(search, position, level))

    def too_few(search: _Search) -> Array:
        floor = search.log_likelihood.min()
        above = xp.sum(search.log_likelihood > floor)
        # Only a direct hit shows a peak on a flat floor. After the first, it is worth as many again to measure it.
        cheap = xp.clip(blank.limits.cheap_values / size * (1 + (above > 0)), SEARCH_SPARSE, SEARCH_RULED_OUT)
        budget, sparse = xp.where(floor < MARKER, SEARCH_RULED_OUT, cheap), above < config.enough_survivors
        sound = (search.batches == 0) | ~_flaws(blank.model, search).in_prior
        affordable = (search.batches + 1) * likelihood.cost(size) <= SEARCH_SHARE * blank.limits.max_evaluations
        return sparse & (search.batches < budget) & (affordable | (search.batches == 0)) & (floor < np.inf) & sound

    live, totals = blank.live, blank.totals
    values = Values(live.birth, live.log_likelihood, xp.ones(size, bool))
    none = totals.num_draws
    nothing = _Search(live.position, live.log_likelihood, none, live.position, values, none, totals.nan_position)
    return xp.while_loop(too_few, draw, nothing)


def _above_the_floor(search: _Search, position: Array, level: Array) -> _Search:
    """Put the new draws that lie above the floor in the places of points on it. One stays, to stand for the floor."""
    floor = search.log_likelihood.min()
    on_floor, found = search.log_likelihood == floor, level > floor
    turn = xp.cumsum(on_floor) - 1
    replaced = on_floor & (turn < xp.minimum(found.sum(), on_floor.sum() - 1))
    source = xp.argsort(~found, stable=True)[turn]
    return search._replace(
        position=xp.where(replaced[:, None], position[source], search.position),
        log_likelihood=xp.where(replaced, level[source], search.log_likelihood),
    )


def _flaws(model: Model, search: _Search) -> Flaws:
    """Check the first batch of draws for signs that the prior is invalid."""
    allowed = EDGE_DRAWS_OWN if model.layout.own_coordinates else EDGE_DRAWS_OURS
    return Flaws(
        not_finite=~xp.isfinite(search.first_draws).all(0),
        no_density=xp.mean(~xp.isfinite(search.first_values.log_prior)) > allowed,
        broken_wall=~search.first_values.within_walls.all(),
        noise=xp.zeros(()),
    )


def _noise(likelihood: Likelihood, search: _Search) -> Array:
    """Evaluate some of the first draws again, and give the largest change in log L, or zero if that is harmless."""
    size = likelihood.per_call
    first = search.first_values.log_likelihood[:size]
    second = likelihood.values(search.first_draws[:size]).log_likelihood
    first, second = (xp.where(xp.isnan(level), -np.inf, level) for level in (first, second))
    rounding = np.finfo(real()).eps ** 0.75 * xp.minimum(xp.abs(first), xp.abs(second))
    change = xp.abs(first - second)
    return xp.where(change > HARMLESS_NOISE + rounding, change, 0).max()
