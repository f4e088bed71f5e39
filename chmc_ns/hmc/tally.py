"""How chains fared, and how much their end points remember of their seeds."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.geometry.metric import Metric
from chmc_ns.hmc.chains import Batch
from chmc_ns.hmc.moves import Chain, Events

FARTHEST = 10  # standard deviations: one chain in a heavy tail must not decide an average
CONSTANT = 1e-6  # a feature whose variance is below this share of its square tells nothing


class Moments(NamedTuple):
    """Of the features of chains. Each has shape (dim + 2,)."""

    mean: Array
    square: Array
    early_change: Array  # squared, from the seed to halfway
    change: Array  # squared, from the seed to the end


class Tally(NamedTuple):
    """Sums over the chains seen since the last adaptation."""

    chains: Array  # ()
    rates: Events  # each chain's counts, per step or per trajectory
    trapped: Array  # () chains never accepted, less the number expected if all had the same chance
    moments: Moments


class Memory(NamedTuple):
    """Correlations between seeds and end points."""

    rank: Array  # () in the rank of the level
    position: Array  # () in the slowest coordinate or the log density, as far as more sweeps would cure it
    halfway: Array  # () the largest of any kind, after half of the sweeps


def empty_tally(dim: int) -> Tally:
    zero: Any = np.zeros(())
    features: Any = np.zeros(dim + 2)
    return Tally(zero, Events(*[zero] * len(Events._fields)), zero, Moments(*[features] * len(Moments._fields)))


def count(
    metric: Metric, witnesses: Chain, inside: Array, start: Chain, batch: Batch, num_sweeps: Array | int
) -> Tally:
    """Ranks are taken among the witnesses that are inside."""
    stages = jax.tree.map(lambda *x: jnp.stack(x), start, batch.halfway, batch.chains)
    first, halfway, last = jax.vmap(lambda chains: _features(metric, witnesses, inside, chains))(stages)
    moments = Moments((first + last) / 2, (first**2 + last**2) / 2, (halfway - first) ** 2, (last - first) ** 2)

    size, num_steps, num_sweeps = len(first), jnp.maximum(batch.num_steps, 1), jnp.maximum(num_sweeps, 1)
    events, never_accepted = _sum_over_chains((batch.events, batch.events.accepted == 0))
    rates = Events(
        outside=events.outside / num_steps,
        wasted=events.wasted / num_steps,
        first_outside=events.first_outside / num_sweeps,
        ended_inside=events.ended_inside / num_sweeps,
        accepted=events.accepted / num_sweeps,
    )
    by_chance = size * (1 - rates.accepted / size) ** num_sweeps
    return Tally(jnp.asarray(size, float), rates, never_accepted - by_chance, _sum_over_chains(moments))


def _features(metric: Metric, witnesses: Chain, inside: Array, chains: Chain) -> Array:
    """Shape (chains, dim + 2): place within the mode, rank in log density, and last the rank in level."""
    shape = metric.shape(chains.mode)
    place = jnp.clip((chains.position - shape.centre) / shape.scale, -FARTHEST, FARTHEST)

    def rank(own: Array, others: Array) -> Array:
        return jnp.sum(inside & (own[:, None] > others), axis=1, dtype=place.dtype)

    return jnp.column_stack(
        [place, rank(chains.log_density, witnesses.log_density), rank(chains.level, witnesses.level)]
    )


def _sum_over_chains(tree: Any) -> Any:
    """In one product, which compiles to far less than a sum for each leaf."""
    leaves, structure = jax.tree.flatten(tree)
    table = jnp.stack(leaves, dtype=float)
    return jax.tree.unflatten(structure, list(jnp.einsum("c,lc...->l...", jnp.ones(table.shape[1]), table)))


def memory_of(tally: Tally, num_sweeps: Array | int) -> Memory:
    moments = Moments(*(x / tally.chains for x in tally.moments))
    variance = moments.square - moments.mean**2

    def correlation(squared_change: Array) -> Array:
        return jnp.where(variance > CONSTANT * moments.square, 1 - squared_change / (2 * variance), 0)

    at_end, halfway = correlation(moments.change), correlation(moments.early_change)
    # If correlation decays geometrically, change / early_change is 1 + its value halfway. If it has levelled off, 1.
    measurable = (moments.early_change > 0) & (num_sweeps > 1)
    decaying = jnp.where(measurable, jnp.maximum(moments.change / moments.early_change - 1, 0) ** 2, 1)

    def slowest(correlations: Array) -> Array:
        """The largest but for the level's, less the noise in the largest of so many estimates."""
        largest = correlations[:-1].max()
        return largest - jnp.sqrt(2 * np.log(len(correlations) - 1) / tally.chains) * (1 - largest**2)

    return Memory(
        rank=at_end[-1],
        position=slowest(jnp.minimum(at_end, decaying)),
        halfway=jnp.maximum(slowest(halfway), halfway[-1]),
    )
