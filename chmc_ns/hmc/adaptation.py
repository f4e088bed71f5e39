"""Tune the step size by the acceptance, and the number of sweeps by what end points remember of their seeds.

Each takes a share of its correction at once, as in Robbins and Monro (1951). But the share never decays, since the
target keeps changing. Memory is the rank correlation between seeds and end points. Memory of the level biases log Z,
so it gets as many sweeps as will help. Memory of position only widens the error, so it gets a few.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# Measured, on the problems of benchmarks/problems.py.
ACCEPTANCE, STEP_GAIN = 0.7, 2.5
RANK_MEMORY, POSITION_MEMORY, SWEEP_GAIN = 0.13, 0.2, 0.5
UNMIXED = 0.25  # memory of position that lies above its aim by more than its noise
NO_MEMORY = 0.02  # less is within the noise
SWEEPS_PER_DIM, MOST_FOR_POSITION = 0.7, 16
SWEEPS_FOR_ISLANDS = 24  # of unlike heights, whose memory of the level falls only as chains hop between them
FEWEST_SWEEPS, MOST_SWEEPS = 3, 100  # the second is what makes a hopeless run end, flagged
FULL_WEIGHT = 100  # chains: a move with fewer counts for that much less
YARDSTICKS = 24  # other points that each chain's ranks are measured against: they add a fifth to the variance
LOW_REACH, HIGH_REACH = 1.15, 1.7  # the best step, in mean depths below the boundary, up to 10 and in many dimensions
DURATION = 1.1  # of a trajectory, in standard deviations travelled per coordinate
FEWEST_STEPS = 4  # with at least so many, the last is a spare
SHORTEST_STEP, LONGEST_STEP = 1e-12, 1.5  # standard deviations
# Chosen, and tried on a few seeds of the largest problems.
SWEEPS_TIMES_DIM = 600
DIMS_PER_SWEEP = 200  # at most: memory biases log Z in each round, and the rounds grow with the dimension


class Memory(NamedTuple):
    curable: Array  # () that part of the next which decays with the number of sweeps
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


def weight_of(num_chains: Array | int) -> Array:
    return jnp.minimum(num_chains / FULL_WEIGHT, 1)


def rank_correlations(start: Array, end: Array, yardsticks: Array, weights: Array) -> Array:
    """Shape (features,): Spearman's 1 - 6 E[(change of quantile)^2], as a mean with these `weights` of chains.

    `start` and `end` have shape (chains, features). The quantiles are taken among the `yardsticks`, which have shape
    (YARDSTICKS, chains, features) and are drawn at random from the target.
    """
    passed = jnp.sum((yardsticks < start) != (yardsticks < end), axis=0, dtype=np.int32)
    # Ties are in random order, so a feature that is constant has no memory.
    tied = jnp.sum(yardsticks == end, axis=0, dtype=np.int32)
    return 1 - weights @ (6 * passed * (passed - 1) + tied * (tied - 1)) / (YARDSTICKS * (YARDSTICKS - 1))


def memory_of(correlations: Array, num_chains: Array | int) -> Memory:
    """The last two features are the level after half of the sweeps, and after all."""
    halfway, rank = correlations[-2:]
    # If correlation decays geometrically, (1 - r) / (1 - r halfway) is 1 + sqrt(r). If it has levelled off, it is 1.
    curable = jnp.fmin(rank, jnp.maximum((1 - rank) / (1 - halfway) - 1, 0) ** 2)
    # The largest of d noisy estimates is too high by about sqrt(2 log d) of their errors.
    noise = jnp.sqrt(2 * math.log(len(correlations) - 2) / jnp.maximum(num_chains, FULL_WEIGHT))
    largest = correlations[:-2].max()
    return Memory(curable, rank, largest - noise * (1 - largest**2))


def next_step_size(step_size: Array, acceptance: Array, weight: Array) -> Array:
    return jnp.clip(step_size * jnp.exp(weight * STEP_GAIN * (acceptance - ACCEPTANCE)), SHORTEST_STEP, LONGEST_STEP)


def next_num_sweeps(num_sweeps: Array, memory: Memory, weight: Array, most_for_position: float, dim: int) -> Array:
    """Memory r that decays geometrically would fall to its aim in log(aim) / log(r) times as many sweeps."""
    measured = jnp.clip(jnp.stack(memory), NO_MEMORY, 1 - NO_MEMORY)
    change = jnp.minimum(np.log([RANK_MEMORY, RANK_MEMORY, POSITION_MEMORY]) / jnp.log(measured), 4) ** (
        weight * SWEEP_GAIN
    )
    wanted = jnp.minimum(num_sweeps * change, np.array([MOST_SWEEPS, SWEEPS_FOR_ISLANDS, most_for_position]))
    return jnp.maximum(wanted.max(), float(np.clip(dim / DIMS_PER_SWEEP, FEWEST_SWEEPS, 2 * FEWEST_SWEEPS)))


def sweeps_for_position(dim: int, refilled: bool) -> float:
    """More in more dimensions, where importance sampling is less sure to make up for them.

    But in very many, chains on the posterior mix the samples far more cheaply, if they will be `refilled`.
    """
    most = float(np.clip(SWEEPS_PER_DIM * dim, 2 * FEWEST_SWEEPS, MOST_FOR_POSITION))
    return min(most, max(SWEEPS_TIMES_DIM / dim, FEWEST_SWEEPS + 1)) if refilled else most


def stays_unmixed(memory: Memory, num_sweeps: Array, dim: int) -> Array:
    """Whether chains remember their positions after all the sweeps that could be spent on forgetting them."""
    return (memory.position > UNMIXED) & (num_sweeps >= sweeps_for_position(dim, refilled=False))
