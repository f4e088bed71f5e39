"""Three controllers: of the step size, the steps in a trajectory, and the trajectories in a move."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.hmc.integrator import BLOCK, SPARE_FROM
from chmc_ns.hmc.moves import Events
from chmc_ns.hmc.tally import Memory, Tally

GAIN = 0.7  # of each correction is applied at once, since the measurements are noisy
FLOOR = 1e-3  # on measured shares, so that none is exactly 0 or 1

FIRST_STEP = 0.8  # over sqrt(dim): about right for a ball
LOW_REACH, HIGH_REACH = 1.15, 1.7  # steps, in mean depths below the boundary: the best found in low and high dimensions
LOW_REACH_UP_TO = 10  # dimensions
ENERGY_REJECTION = 0.15  # aim for at most this share of inside end points rejected
TRAPPED = 0.01  # aim for at most this share of chains rejected every time, beyond what chance explains
TRAPPED_GAIN, TRAPPED_CUT = 10, 0.74  # on the excess of that share, and the most that it shortens the step at once
EASY = 0.8  # with more accepted and none trapped there is no sign of a neck, and a short step may recover at once
LEAST_CHANGE, MOST_CHANGE = 0.1, 3.0  # of the step size at once
SHORTEST_STEP, LONGEST_STEP = 1e-12, 1.0  # standard deviations

DURATION = 1.1  # of a trajectory, in standard deviations travelled per coordinate
MAX_STEPS = 256
WASTED_BOUNCES, WASTED_STEPS = 0.6, 0.02  # shares that together mean that bounces do not work
SHORTEN, LENGTHEN = 0.8, 1.3  # a trajectory, at once

MEMORY = 0.13  # aim for this correlation between seeds and end points
HALF_WOULD_DO = MEMORY / 2  # with less than this left halfway, a move is far too long
SLACK = 0.17  # more memory allowed in position, at most, when moves are long
USUAL_MOVE = 10  # times sqrt(dim + 2) steps: moves longer than this earn slack
SLACK_PER_DOUBLING = 0.1
COPIES = 0.025  # aim for at most this share of chains rejected every time, which leaves a copy of the seed
MIN_TRAJECTORIES, SAFE_TRAJECTORIES = 3, 5  # the second is enough against copies, and for jumps between modes

COSTLY = 1.5  # times the longest move that a ball would need


class Settings(NamedTuple):
    """Real numbers, so that small changes add up."""

    step_size: Array  # ()
    num_steps: Array  # ()
    num_trajectories: Array  # ()


def initial_settings(dim: int) -> Settings:
    step_size = FIRST_STEP / np.sqrt(dim)
    return Settings(step_size, DURATION / step_size + 1, np.float64(SAFE_TRAJECTORIES))  # type: ignore[arg-type]


def reach(dim: int) -> float:
    """Longer steps save evaluations only where a trajectory needs more than the fewest."""
    return float(np.clip(LOW_REACH * np.sqrt(dim / LOW_REACH_UP_TO), LOW_REACH, HIGH_REACH))


def is_costly(settings: Settings, dim: int) -> Array:
    """Whether a move takes far more steps than it would in a ball."""
    steps_in_ball = max(DURATION * np.sqrt(dim + 2) / reach(dim) + 1, SPARE_FROM)
    return settings.num_steps * settings.num_trajectories > COSTLY * steps_in_ball * SAFE_TRAJECTORIES


def adapt(settings: Settings, tally: Tally, memory: Memory, dim: int, several_modes: Array) -> Settings:
    rates = Events(*(total / tally.chains for total in tally.rates))
    step_size = next_step_size(settings.step_size, rates, tally.trapped / tally.chains, dim)
    num_steps = next_num_steps(settings.num_steps, step_size, rates)
    num_trajectories = next_num_trajectories(settings.num_trajectories, num_steps, memory, dim)
    return Settings(step_size, num_steps, jnp.maximum(num_trajectories, fewest_trajectories(rates, several_modes)))


def next_step_size(step_size: Array, rates: Events, trapped: Array, dim: int) -> Array:
    """Aim at the longest step that the boundary, the prior's curvature and the narrowest part all allow."""
    # In a ball, a step of reach r lands outside with probability erf(r / sqrt(8)).
    reached = np.sqrt(8) * lax.erf_inv(jnp.clip(rates.first_outside, FLOOR, 1 - FLOOR))
    for_boundary = reach(dim) / reached
    # Energy errors grow like the square of the step.
    rejected = 1 - rates.accepted / jnp.maximum(rates.ended_inside, FLOOR)
    for_energy = jnp.sqrt(ENERGY_REJECTION / (rejected + FLOOR))
    # In the neck of a funnel a step that suits the rest always fails, and copies of the seeds pile up there.
    for_neck = jnp.maximum(jnp.exp(TRAPPED_GAIN * (TRAPPED - trapped)), TRAPPED_CUT)
    for_neck = jnp.where((trapped <= 0) & (rates.accepted > EASY), np.inf, for_neck)
    change = jnp.minimum(jnp.minimum(for_boundary, for_energy), for_neck)
    return jnp.clip(step_size * jnp.clip(change, LEAST_CHANGE, MOST_CHANGE) ** GAIN, SHORTEST_STEP, LONGEST_STEP)


def next_num_steps(num_steps: Array, step_size: Array, rates: Events) -> Array:
    """Aim at a trajectory that crosses the region once, and a spare step.

    Where bounces turn chains round or lose them, as at a cliff, a long one gains nothing.
    """
    crossing = jnp.clip(DURATION / step_size + 1, SPARE_FROM, MAX_STEPS)
    futile = rates.wasted > WASTED_BOUNCES * rates.outside + WASTED_STEPS
    return jnp.where(futile, jnp.maximum(SHORTEN * num_steps, BLOCK), jnp.minimum(crossing, LENGTHEN * num_steps))


def next_num_trajectories(num_trajectories: Array, num_steps: Array, memory: Memory, dim: int) -> Array:
    """Aim at end points that have all but forgotten their seeds, since memory biases log Z and widens its error."""
    # A slow coordinate matters less to log Z than the rank does, so a long move may leave more of it.
    length = num_steps * num_trajectories / (USUAL_MOVE * np.sqrt(dim + 2))
    slack = jnp.clip(SLACK_PER_DOUBLING * jnp.log2(length), 0, SLACK)
    excess = jnp.maximum(memory.rank, memory.position - slack) - MEMORY
    # Memory cannot fall far below its aim, so by itself it would cut a move that is much too long only slowly.
    half_would_do = memory.halfway < HALF_WOULD_DO
    return num_trajectories * jnp.where(half_would_do, GAIN, jnp.exp(GAIN * excess))


def fewest_trajectories(rates: Events, several_modes: Array) -> Array:
    """Enough that few chains are rejected every time, and that each has several chances to jump."""
    against_copies = np.log(COPIES) / jnp.log1p(-jnp.clip(rates.accepted, FLOOR, 1 - FLOOR))
    return jnp.where(several_modes, SAFE_TRAJECTORIES, jnp.clip(against_copies, MIN_TRAJECTORIES, SAFE_TRAJECTORIES))
