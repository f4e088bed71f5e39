"""The first live points: draws from the prior, and more of them where nearly all are ruled out."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from chmc_ns.core.keys import standard_key
from chmc_ns.core.target import Target
from chmc_ns.model.model import Model
from chmc_ns.nested.state import (
    MARKER,
    RANK_BINS,
    SEARCH_SPARSE,
    Config,
    Limits,
    Live,
    State,
    Totals,
    share_out,
)
from chmc_ns.nested.store import empty_store

SEARCH_RULED_OUT = 2000  # batches of draws, at most, when the floor has zero likelihood
REPEATED = 16  # of the best first points are evaluated twice more, if the likelihood calls code outside JAX
HARMLESS_NOISE = 1e-4  # nats: less than the spread of the last live points of a usual run


class _Search(NamedTuple):
    position: Array  # (num_live, dim)
    log_likelihood: Array  # (num_live,)
    batches: Array  # ()
    totals: Totals


def start(key: Array, model: Model, limits: Limits, config: Config, capacity: int, slots: int) -> State:
    size, dim = config.num_live, model.dim
    target = config.target(model, -jnp.inf)
    key, prior_key = jax.random.split(standard_key(key))

    def draw(search: _Search) -> _Search:
        keys = jax.random.split(jax.random.fold_in(prior_key, search.batches), size)
        position = jax.vmap(model.draw)(keys)
        level = target.map(model.log_likelihood, position)
        nan, first = jnp.isnan(level), search.batches == 0
        level = jnp.where(nan, -jnp.inf, level)

        # The first batch fills the slots. After it, draws above the floor take the places of points on it.
        floor = search.log_likelihood.min()
        free, found = first | (search.log_likelihood == floor), first | (level > floor)
        place = jnp.cumsum(free)
        take = free & (place <= jnp.minimum(found.sum(), place[-1] - ~first))
        source = jnp.flatnonzero(found, size=size)[place - 1]
        totals = search.totals._replace(
            num_nan=search.totals.num_nan + nan.sum(),
            nan_position=jnp.where(nan.any(), position[jnp.argmax(nan)], search.totals.nan_position),
            invalid=jnp.where(first, _invalid(model, position), search.totals.invalid),
        )
        return _Search(
            jnp.where(take[:, None], position[source], search.position),
            jnp.where(take, level[source], search.log_likelihood),
            search.batches + 1,
            totals,
        )

    def too_few(search: _Search) -> Array:
        floor = search.log_likelihood.min()
        budget = jnp.where(floor < MARKER, SEARCH_RULED_OUT, SEARCH_SPARSE)
        sparse = jnp.sum(search.log_likelihood > floor) < config.enough_survivors
        return sparse & (search.batches < budget) & (floor < jnp.inf) & ~search.totals.invalid.any()

    zero, lowest = jnp.asarray(0, int), jnp.asarray(-jnp.inf, float)
    none = jnp.zeros(())
    totals = Totals(zero, zero, jnp.zeros(dim), jnp.zeros(RANK_BINS), none, zero, jnp.zeros(dim + 2, bool), none)
    search = lax.while_loop(too_few, draw, _Search(jnp.zeros((size, dim)), jnp.full(size, lowest), zero, totals))

    order = jnp.argsort(search.log_likelihood)
    level = search.log_likelihood[order]
    noise, repeats = _noise(target, search.position[order[-REPEATED:]]) if model.layout.calls_out else (none, 0)
    count = 1 + share_out((search.batches - 1) * size, level == level[0])
    state = State(
        key=key,
        iteration=zero,
        log_evidence=lowest,
        log_volume=jnp.zeros(()),
        threshold=lowest,
        newborn=jnp.zeros(()),
        live=Live(
            search.position[order],
            level,
            jnp.full(size, lowest),
            count.astype(float),
            jnp.arange(size, dtype=jnp.int32),
            jnp.full(size, size, jnp.int32),
        ),
        kernel_state=config.kernel.init(dim),
        totals=search.totals._replace(
            num_evaluations=search.batches * target.lanes(size) + repeats, num_draws=search.batches * size, noise=noise
        ),
        store=empty_store(capacity, slots, config.num_delete, dim),
        limits=limits,
        model=model,
        config=config,
    )
    return config.replicate(state)


def _noise(target: Target, position: Array) -> tuple[Array, int]:
    """The largest difference between two evaluations, or zero if they agree; and the evaluations spent."""
    first, second = lax.map(lambda batch: target.map(target.level, batch), jnp.stack([position, position]))
    first, second = (jnp.where(jnp.isnan(level), -jnp.inf, level) for level in (first, second))
    rounding = jnp.finfo(first.dtype).eps ** 0.75 * jnp.minimum(jnp.abs(first), jnp.abs(second))
    difference = jnp.abs(first - second)
    return jnp.max(difference, where=difference > HARMLESS_NOISE + rounding, initial=0), 2 * target.lanes(len(position))


def _invalid(model: Model, position: Array) -> Array:
    """Shape (dim + 2,): which coordinates are not finite; whether densities are not; whether walls are broken."""
    no_density = ~jnp.isfinite(jax.vmap(model.log_prior)(position))
    broken = ~jax.vmap(model.target().within_walls)(position)
    # Rounding puts a few draws on the edge of a support, and half of those of a Gamma(0.001, 0.001).
    allowed = 0.002 if model.layout.own_coordinates else 0.99
    return jnp.append(~jnp.isfinite(position).all(0), jnp.stack([no_density.mean() > allowed, broken.any()]))
