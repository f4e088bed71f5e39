"""Tune the step size by the acceptance, and the number of sweeps by what end points remember of their seeds.

Both follow x <- x exp(gain (measured - aim)), as in Robbins and Monro (1951), but the gain never decays, since the
target keeps changing. Memory is Spearman's correlation between seeds and end points. Memory of the level's rank
biases log Z, so it gets as many sweeps as it takes. Memory of position only widens the error, and between islands no
number of sweeps erases it, so it gets a few.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# All are measured, on the problems of benchmarks/problems.py.
ACCEPTANCE, STEP_GAIN = 0.7, 2.5
RANK_MEMORY, POSITION_MEMORY, SWEEP_GAIN = 0.13, 0.2, 1.0
FEWEST_SWEEPS, SWEEPS_FOR_POSITION, MOST_SWEEPS = 3, 10, 60  # the last is what makes a hopeless run end, flagged
FULL_WEIGHT = 100  # chains: a move with fewer counts for that much less
YARDSTICKS = 128  # other points that ranks are measured against. About half are inside.
LOW_REACH, HIGH_REACH = 1.15, 1.7  # the best step, in mean depths below the boundary, up to 10 and in many dimensions
DURATION = 1.1  # of a trajectory, in standard deviations travelled per coordinate
FEWEST_STEPS = 4  # with at least so many, the last is a spare
SHORTEST_STEP, LONGEST_STEP = 1e-12, 1.5  # standard deviations


class Memory(NamedTuple):
    rank: Array  # () of the level
    position: Array  # () of the slowest coordinate


def reach(dim: int) -> float:
    """Longer steps save evaluations only where a trajectory needs more than the fewest."""
    return float(np.clip(LOW_REACH * math.sqrt(dim / 10), LOW_REACH, HIGH_REACH))


def step_in_ball(dim: int) -> float:
    """A point of a whitened ball lies about 1 / sqrt(dim + 2) below its boundary."""
    return reach(dim) / math.sqrt(dim + 2)


def steps_to_cross(dim: int) -> int:
    """With a spare."""
    return max(round(DURATION / step_in_ball(dim)) + 1, FEWEST_STEPS)


def weight_of(num_chains: int) -> float:
    return min(num_chains / FULL_WEIGHT, 1)


def rank_correlations(start: Array, end: Array, others: Array, inside: Array) -> Array:
    """Shape (features,): Spearman's 1 - 6 E[(change of quantile)^2], with the quantiles taken among other points.

    `start` and `end` have shape (chains, features), `others` has (points, features), and `inside` marks those to use.
    """
    others, count = jnp.where(inside[:, None], others, np.nan), jnp.maximum(inside.sum(), 2)
    passed = jnp.sum((others < start[:, None]) != (others < end[:, None]), axis=1, dtype=start.dtype)
    # Ties are in random order, so a feature that is constant has no memory.
    tied = jnp.sum(others == end[:, None], axis=1, dtype=start.dtype)
    return 1 - jnp.mean(6 * passed * (passed - 1) + tied * (tied - 1), axis=0) / (count * (count - 1))


def memory_of(correlations: Array, num_chains: int) -> Memory:
    """The last feature is the level."""
    # The largest of d noisy estimates is too high by about sqrt(2 log d) of their errors.
    noise = math.sqrt(2 * math.log(len(correlations) - 1) / max(num_chains, FULL_WEIGHT))
    largest = correlations[:-1].max()
    return Memory(correlations[-1], largest - noise * (1 - largest**2))


def next_step_size(step_size: Array, acceptance: Array, weight: float) -> Array:
    return jnp.clip(step_size * jnp.exp(weight * STEP_GAIN * (acceptance - ACCEPTANCE)), SHORTEST_STEP, LONGEST_STEP)


def next_num_sweeps(num_sweeps: Array, memory: Memory, weight: float, has_level: bool) -> Array:
    """With no level, position is all that a chain has to forget."""
    for_rank = num_sweeps * jnp.exp(weight * SWEEP_GAIN * (memory.rank - RANK_MEMORY))
    for_position = num_sweeps * jnp.exp(weight * SWEEP_GAIN * (memory.position - POSITION_MEMORY))
    for_position = jnp.minimum(for_position, SWEEPS_FOR_POSITION if has_level else MOST_SWEEPS)
    return jnp.clip(jnp.maximum(for_rank, for_position), FEWEST_SWEEPS, MOST_SWEEPS)
