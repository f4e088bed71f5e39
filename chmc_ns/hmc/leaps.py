"""Without a gradient a trajectory is blind. A leap proposes a point anywhere in the modes, for one evaluation."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core.keys import substream
from chmc_ns.geometry.radii import Radii, fit_radii
from chmc_ns.hmc.adaptation import COPIES, GAIN
from chmc_ns.hmc.integrator import Notes
from chmc_ns.hmc.moves import Chain, Space, metropolis, visit

MAX_DIM = 20  # above this, too few leaps land inside
FIRST_LEAPS, FEWEST_LEAPS = 6.0, 2.0
MOST_LEAPS = 24  # about what blind trajectories cost. If more are needed, those follow.
MOST_CHANGE = 2.0  # of their number at once
STEADY_CHAINS = 100  # a batch of fewer changes that number by less


class Proposal(NamedTuple):
    shares: Array  # (room for modes,)
    radii: Radii


def fit_proposal(space: Space, others: Chain, inside: Array) -> Proposal:
    metric = space.metric
    # One more for each, since a mode may have all of its points among the seeds.
    counts = (jnp.arange(metric.room) < metric.num_modes).astype(float).at[others.mode].add(inside)
    return Proposal(counts / counts.sum(), fit_radii(jax.vmap(metric.whiten)(others.mode, others.position), inside))


def leaps(key: Array, space: Space, proposal: Proposal, chains: Chain, number: Array) -> tuple[Chain, Notes]:
    """So many independence Metropolis moves of each chain."""
    size, dim = chains.position.shape

    def once(index: Array, last: tuple[Chain, Notes]) -> tuple[Chain, Notes]:
        normal = jax.random.normal(substream(key, index), (size, dim + 3), float)
        direction, (choice, radius, test) = normal[:, :dim], jax.scipy.special.ndtr(normal[:, dim:]).T
        moved, notes = space.target.map(partial(_leap, space, proposal), last[0], direction, choice, radius, test)
        return moved, last[1].joined(notes)

    return lax.fori_loop(0, number, once, (chains, Notes.none(chains.position)))


def _leap(
    space: Space, proposal: Proposal, chain: Chain, direction: Array, choice: Array, radius: Array, test: Array
) -> tuple[Chain, Notes]:
    metric, radii = space.metric, proposal.radii

    def log_proposal(mode: Array, white: Array) -> Array:
        return jnp.log(proposal.shares[mode]) - metric.shape(mode).log_det + radii.log_density(white)

    mode = jnp.minimum(jnp.sum(choice > jnp.cumsum(proposal.shares)), metric.num_modes - 1)
    white = jnp.exp(radii.log_radius(radius)) * direction / jnp.linalg.norm(direction)
    position = metric.shape(mode).centre + metric.products(mode)[0](white)
    # What is not a number must not reach the user's likelihood.
    new, inside, notes = visit(space, jnp.where(jnp.isfinite(position).all(), position, chain.position))
    # Each place is proposed only by its own mode, and within one turn of each angle.
    allowed = inside & (new.mode == mode) & jnp.all(new.position == position)
    log_factor = log_proposal(chain.mode, metric.whiten(chain.mode, chain.position)) - log_proposal(mode, white)
    return metropolis(chain, new, allowed, log_factor, test)[0], notes


def next_num_leaps(wanted: Array, made: Array, unmoved: Array, size: int) -> Array:
    """Aim at a share COPIES of chains that never move. One that does move has all but forgotten its seed."""
    expected = COPIES ** (made / wanted)
    shortfall = (unmoved - expected) / (-expected * jnp.log(expected))  # in the log of their number, to first order
    change = jnp.minimum(jnp.exp(GAIN * min(size / STEADY_CHAINS, 1) * shortfall), MOST_CHANGE)
    return jnp.where(made > 0, jnp.clip(wanted * change, FEWEST_LEAPS, np.float32(MOST_CHANGE * MOST_LEAPS)), wanted)
