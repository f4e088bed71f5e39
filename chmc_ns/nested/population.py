"""A number of live points that follows the need, as in dynamic nested sampling (Higson et al. 2019), in one pass.

Many points find modes and keep them, and give posterior samples. The long way down one ellipsoid needs neither.
Shapes stay fixed: when the points are fewer than the rows, each fills several rows, and only the last has any draws.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.core.target import Move
from chmc_ns.nested.state import Config, Live, State

# Each was chosen by argument, and then tried on deep regressions and period searches.
FIRST_EVALUATIONS = 1.5e5  # so many are made with all the points, while most modes show themselves
MOST_COMPLEXITY = 7  # of a region that counts as one ellipsoid
# While log X falls by one, log L gains 1 +- sqrt(2 / dim) nats in the bulk of a posterior.
NEAR_WIDTHS, NEAR_NOISE = 3, 0.3  # that is near within so many of those widths, and the noise of the estimate
EFFECTIVE_SAMPLES = 1600  # that the points are sized for there
MOST_GROWTH = 2  # times the new points of the last round, or each survivor would have many children


def next_num_new(state: State, live: Live, move: Move) -> Array:
    """How many points the next round adds. Half of all die in each, so the count soon settles at twice this."""
    config, dim = state.config, state.model.dim
    if config.block is None:
        return state.num_new
    fewest, most = config.block * config.num_groups, config.num_delete
    # Only the dead may decide. To dilute survivors that lie low by chance would bias log Z high.
    dead = state.live.log_likelihood[:most]
    height = (dead[-1] - dead[most // 5]) / math.log(0.9 / 0.5)
    # It falls as the square of the region's width, and the count needs two rounds to grow.
    near = (1 + NEAR_WIDTHS * math.sqrt(2 / dim) + NEAR_NOISE) * 16 ** (1 / dim)
    needed = jnp.where(height > near, fewest, _for_samples(dim, fewest))

    on_plateau = live.log_likelihood[most - 1] == live.log_likelihood[most]
    begun = state.totals.num_evaluations + move.num_evaluations > FIRST_EVALUATIONS
    needed = jnp.where(begun & ~on_plateau & (move.complexity < MOST_COMPLEXITY), needed, most)
    return jnp.minimum(needed, jnp.minimum(MOST_GROWTH * state.num_new, most)).astype(state.num_new.dtype)


def _for_samples(dim: int, multiple: int) -> int:
    """A Gaussian posterior spans about sqrt(2 pi dim) in log X, and a round descends by log 2."""
    return multiple * math.ceil(EFFECTIVE_SAMPLES * math.log(2) / math.sqrt(2 * math.pi * (dim + 1)) / multiple)


def spread(live: Live, config: Config) -> Live:
    """From rows in order of likelihood, after those with no draws. The worse half of the points fill the first rows."""
    rows, k, count = np.arange(config.num_live), config.num_delete, jnp.sum(live.draws > 0)
    better = count // 2
    worse = count - better
    point = jnp.where(rows < k, rows * worse // k, worse + (rows - k) * better // (config.num_live - k))
    filled = jax.tree.map(lambda x: x[config.num_live - count + point], live)
    return filled._replace(draws=jnp.where(jnp.append(point[1:] > point[:-1], True), filled.draws, 0))
