"""Tune the step size, the steps per trajectory and the trajectories per move from how chains fared."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.geometry.metric import Metric
from chmc_ns.hmc.chains import Batch
from chmc_ns.hmc.integrator import SPARE_FROM
from chmc_ns.hmc.moves import Chain

REACH = 1.15, 1.7  # aim for steps this many times the mean depth below the boundary: in low dimensions, and in high
ENERGY_REJECTION = 0.15  # aim for at most this share of inside end points rejected
DURATION = 1.1  # of a trajectory, in standard deviations travelled per coordinate
MEMORY = 0.13  # aim for this correlation between seeds and end points
MIN_STEPS, MAX_STEPS = SPARE_FROM, 256
COPIES = 0.025  # aim for at most this share of chains rejected every time, which leaves a copy of the seed
TRAPPED = 0.01  # aim for at most this share of chains rejected every time, beyond what chance explains
MIN_TRAJECTORIES, SAFE_TRAJECTORIES = 3, 5  # the second is enough against copies, and for jumps between modes
SLACK = 0.17  # more memory allowed in position, when moves are long
MIN_CHAINS = 100  # seen before each adaptation


class Settings(NamedTuple):
    """Real numbers, so that small changes add up. Counts are rounded when used."""

    step_size: Array  # ()
    num_steps: Array  # ()
    num_trajectories: Array  # ()


class Tally(NamedTuple):
    """Sums over the chains seen since the last adaptation."""

    chains: Array  # ()
    rates: Array  # (5,) outside and wasted per step; first outside, ended inside and accepted per trajectory
    trapped: Array  # () chains never accepted, less the number expected if all had the same chance
    moments: Array  # (4, dim + 2) of features: mean, square, squared change by halfway and by the end


class Memory(NamedTuple):
    """Correlations between seeds and end points."""

    rank: Array  # () in the rank of the level
    position: Array  # () in the slowest coordinate or the log density, as far as more moves would cure it
    lasting: Array  # () the same, cured or not: high when there are modes that the metric does not know
    halfway: Array  # () the largest of any kind, after half of the move


def initial_settings(dim: int) -> Settings:
    step_size = 0.8 / np.sqrt(dim)
    return Settings(*(jnp.asarray(x, float) for x in (step_size, DURATION / step_size + 1, SAFE_TRAJECTORIES)))


def reach(dim: int) -> float:
    """Longer steps save evaluations only where a trajectory needs more than the fewest."""
    return float(np.clip(REACH[0] * np.sqrt(dim / 10), *REACH))


def max_evaluations(dim: int) -> int:
    """The longest move. It is what makes a hopeless run end, flagged."""
    return 2000 + 50 * dim


def features(metric: Metric, reference: Chain, chains: Chain) -> Array:
    """Shape (chains, dim + 2): place within the mode, rank in log density, and rank in level."""
    offset = (chains.position - metric.centre[chains.mode]) / metric.scale[chains.mode]
    ranks = [
        jnp.mean(own[:, None] > others, axis=1, dtype=offset.dtype) - 0.5
        for own, others in ((chains.log_density, reference.log_density), (chains.level, reference.level))
    ]
    return jnp.column_stack([jnp.clip(offset, -10, 10), *ranks])


def stranded(start: Array, end: Array) -> Array:
    """Whether a chain began far from the rest and stayed there: the sign of a mode too rare to move an average."""
    overlap = jnp.einsum("cf,cf->c", start, end)
    size = start.shape[1] - 2  # the overlap of a typical chain that never moved
    return overlap.max() > jnp.maximum(jnp.sqrt(30 * jnp.mean(overlap**2)), size + 4 * np.sqrt(2 * size))


def tally(
    start: Array, halfway: Array, end: Array, batch: Batch, num_steps: Array | int, num_sweeps: Array | int
) -> Tally:
    """The first three arguments are features."""
    events = batch.events
    per_sweep = [events.outside / num_steps, events.wasted / num_steps]
    per_sweep += [events.first_outside, events.ended_inside, events.accepted]
    moments = [(start + end) / 2, (start**2 + end**2) / 2, (halfway - start) ** 2, (end - start) ** 2]
    ones = jnp.ones(len(start), start.dtype)
    rates = jnp.stack(per_sweep).astype(ones.dtype) @ ones / num_sweeps
    trapped = (events.accepted == 0) @ ones - len(ones) * (1 - rates[-1] / len(ones)) ** num_sweeps
    return Tally(ones.sum(), rates, trapped, ones @ jnp.stack(moments))


def memory(tally: Tally, num_sweeps: Array | int) -> Memory:
    mean, square, early, late = tally.moments / tally.chains
    variance = square - mean**2
    halfway, correlation = jnp.where(variance > 1e-6 * square, 1 - tally.moments[2:] / (2 * tally.chains * variance), 0)
    # If correlation decays geometrically, late / early = 1 + its value halfway. If it has levelled off, 1.
    decaying = jnp.where(early > 0, jnp.maximum(late / early - 1, 0), 1) ** 2
    decaying = jnp.where(num_sweeps > 1, decaying, 1)
    noise = jnp.sqrt(2 * np.log(len(mean) - 1) / tally.chains)  # of the largest of so many estimates
    worst = jnp.stack([jnp.minimum(correlation, decaying), correlation, halfway])[:, :-1].max(1)
    position, lasting, early_position = worst - noise * (1 - worst**2)
    return Memory(correlation[-1], position, lasting, jnp.maximum(early_position, halfway[-1]))


def adapt(settings: Settings, tally: Tally, memory: Memory, num_modes: Array) -> Settings:
    outside, wasted, first_outside, ended_inside, accepted = tally.rates / tally.chains
    dim, rejected = tally.moments.shape[1] - 2, 1 - accepted / jnp.maximum(ended_inside, 1e-3)
    # In a ball, a step of reach r lands outside with probability erf(r / sqrt(8)). Energy errors grow like its square.
    reached = np.sqrt(8) * lax.erf_inv(jnp.clip(first_outside, 1e-3, 0.999))
    change = jnp.minimum(reach(dim) / reached, jnp.sqrt(ENERGY_REJECTION / (rejected + 1e-3)))
    # In the neck of a funnel a step that suits the rest always fails, and copies of the seeds pile up there.
    change = jnp.minimum(change, jnp.exp(10 * jnp.maximum(TRAPPED - tally.trapped / tally.chains, -0.03)))
    change = jnp.where(first_outside > 0.92, jnp.minimum(change, 0.25), change)
    step_size = jnp.clip(settings.step_size * jnp.clip(change, 0.1, 3) ** 0.7, 1e-12, 1.0)

    # Where bounces turn chains round or lose them, as at a cliff, long trajectories gain nothing.
    num_steps = jnp.where(
        wasted > 0.6 * outside + 0.02,
        jnp.maximum(0.8 * settings.num_steps, 1),
        jnp.minimum(jnp.clip(DURATION / step_size + 1, MIN_STEPS, MAX_STEPS), 1.3 * settings.num_steps),
    )
    # A slow coordinate matters less to log Z than the rank does, so a long move may leave more of it.
    length = num_steps * settings.num_trajectories / (10 * np.sqrt(dim + 2))
    slack = jnp.clip(0.1 * jnp.log2(length), 0, SLACK)
    excess = jnp.maximum(memory.rank, memory.position - slack) - MEMORY
    growth = jnp.where(memory.halfway < MEMORY / 2, 0.7, jnp.exp(0.7 * excess))
    fewest = jnp.where(num_modes > 1, np.inf, np.log(COPIES) / jnp.log1p(-jnp.clip(accepted, 0.1, 0.9)))
    fewest = jnp.clip(fewest, MIN_TRAJECTORIES, SAFE_TRAJECTORIES)
    return Settings(step_size, num_steps, jnp.maximum(settings.num_trajectories * growth, fewest))
