"""Without a gradient a trajectory is blind. So chains leap to points that are drawn from the fitted modes.

Let w be the target's density over that of the draws, and c a cap. A draw is kept with probability min(1, w / c), and a
chain leaps to a kept draw with probability min(1, c / w) at its own place. That is reversible, however poor the fit.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core.keys import substream
from chmc_ns.geometry.radii import Radii, fit_radii, unseen
from chmc_ns.hmc.integrator import Notes
from chmc_ns.hmc.moves import Chain, Space, visit

MAX_DIM = 20  # above this, too few draws land inside
ABOVE_CAP = 0.1  # share of points. About a third of those stay where they are.
HOPE = 2  # standard deviations of luck that a count of kept draws is allowed before the rest are given up


class Proposal(NamedTuple):
    shares: Array  # (room for modes,)
    radii: Radii
    log_cap: Array  # ()

    def log_weight(self, space: Space, chain: Chain, white: Array) -> Array:
        """Of a chain with these whitened coordinates, over the cap."""
        log_share = jnp.log(self.shares[chain.mode]) - space.metric.shape(chain.mode).log_det
        return chain.log_density - log_share - self.radii.log_density(white) - self.log_cap


class Leaps(NamedTuple):
    chains: Chain
    notes: Notes
    batches: Array  # () each of one draw for each chain
    num_kept: Array  # ()


def fit_proposal(space: Space, others: Chain, inside: Array) -> Proposal:
    metric = space.metric
    # One more for each, since a mode may have all of its points among the seeds.
    counts = (jnp.arange(metric.room) < metric.num_modes).astype(float).at[others.mode].add(inside)
    white = jax.vmap(lambda x: unseen(metric.whiten(x.mode, x.position), metric.shape(x.mode)))(others)
    proposal = Proposal(counts / counts.sum(), fit_radii(white, inside), jnp.zeros(()))
    log_weights = jax.vmap(partial(proposal.log_weight, space))(others, white)
    falling = -jnp.sort(jnp.where(inside & jnp.isfinite(log_weights), -log_weights, np.inf))
    return proposal._replace(log_cap=falling[(ABOVE_CAP * inside.sum()).astype(int)])


def leaps(key: Array, space: Space, proposal: Proposal, chains: Chain, most_batches: Array) -> Leaps:
    """Draw until every chain has a place to go to, unless that would take more than so many batches."""
    size, dim = chains.position.shape
    test = jax.random.uniform(substream(key, 0), (size + 1,))
    # Seeds come in order of rank. If too few draws are kept, each must be as likely as any to get one.
    first = (size * test[-1]).astype(int)

    def batch(last: Leaps) -> Leaps:
        normal = jax.random.normal(substream(key, 1 + last.batches), (size, dim + 3), float)
        direction, (choice, radius, test) = normal[:, :dim], jax.scipy.special.ndtr(normal[:, dim:]).T
        new, kept, notes = space.target.map(partial(_draw, space, proposal), chains, direction, choice, radius, test)
        turn = last.num_kept + jnp.cumsum(kept) - 1
        rows = jnp.where(kept & (turn < size), (first + turn) % size, size)
        places = jax.tree.map(lambda old, x: old.at[rows].set(x, mode="drop"), last.chains, new)
        return Leaps(places, last.notes.joined(notes), last.batches + 1, last.num_kept + kept.sum())

    def going(last: Leaps) -> Array:
        with_luck = (jnp.sqrt(last.num_kept + 1.0) + HOPE / 2) ** 2
        return (last.num_kept < size) & (last.batches < most_batches) & (with_luck * most_batches > size * last.batches)

    zero = jnp.asarray(0, int)
    found = lax.while_loop(going, batch, Leaps(chains, Notes.none(chains.position), zero, zero))

    def leap(chain: Chain, place: Chain, test: Array) -> Chain:
        leaves = test < jnp.exp(-proposal.log_weight(space, chain, space.metric.whiten(chain.mode, chain.position)))
        return jax.tree.map(partial(jnp.where, leaves), place, chain)

    return found._replace(chains=jax.vmap(leap)(chains, found.chains, test[:size]))


def _draw(
    space: Space, proposal: Proposal, harmless: Chain, direction: Array, choice: Array, radius: Array, test: Array
) -> tuple[Chain, Array, Notes]:
    """A chain at one draw, and whether it is kept."""
    metric = space.metric
    mode = jnp.minimum(jnp.sum(choice > jnp.cumsum(proposal.shares)), metric.num_modes - 1)
    white = jnp.exp(proposal.radii.log_radius(radius)) * direction / jnp.linalg.norm(direction)
    position = metric.shape(mode).centre + metric.products(mode)[0](white)
    # What is not a number must not reach the user's likelihood.
    new, inside, notes = visit(space, jnp.where(jnp.isfinite(position).all(), position, harmless.position))
    # Each place is drawn only by its own mode, and within one turn of each angle.
    allowed = inside & (new.mode == mode) & jnp.all(new.position == position)
    return new, allowed & (test < jnp.exp(proposal.log_weight(space, new, white))), notes
