"""Without a gradient a trajectory is blind. So chains leap to points that are drawn from a fitted mixture.

Let w be the target's density over that of the draws, and c a cap. A draw is kept with probability min(1, w / c), and a
chain leaps to a kept draw with probability min(1, c / w) at its own place. Chains that stay lie where the fit is
poor, and walk there, under the density of staying. Together that leaves the target invariant, whatever the fit.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core import xp
from chmc_ns.core.keys import substream
from chmc_ns.core.target import Target
from chmc_ns.geometry.patches import Patches, fit_patches
from chmc_ns.geometry.radii import Radii, fit_radii, unseen
from chmc_ns.hmc.integrator import Notes
from chmc_ns.hmc.moves import Chain, Space, metropolis, visit

MAX_DIM = 20  # above this, too few draws land inside
ABOVE_CAP = 0.1  # share of points. About a third of those stay where they are.
EVEN_SHARE = 0.5  # of the draws go to all modes alike: a rare one has the roughest fit, and is the easiest to lose
PATCHY = 0.85  # of the draws come from patches, if any do. The modes cover the gaps between them.
CLEAR_GAIN = 1.5  # times fewer draws that patches must promise, since they flatter the points that shaped them
WALKERS, WALK_STEPS = 0.08, 16  # room for this share of the chains, and the steps of each
SHORTEST_STEP = 0.1  # of the longest, which suits a whole mode. The lengths are log-uniform, so that none needs tuning.
HOPE = 2  # standard deviations of luck that a count of kept draws is allowed before the rest are given up


class Proposal(NamedTuple):
    """A mixture of the modes, each with a law of distance, and of patches in the whitened coordinates of the first."""

    shares: Array  # (room for modes,)
    radii: Radii
    patches: Patches
    patchy: Array  # () the patches' share of the draws
    log_cap: Array  # ()

    def log_weight(self, space: Space, chain: Chain, row: Array | None = None) -> Array:
        """Of a chain, over the cap. One that was fitted to, at this row, counts as if it had not been."""
        metric, first = space.metric, jnp.zeros_like(chain.mode)
        white, shape = metric.whiten(chain.mode, chain.position), metric.shape(chain.mode)
        in_mode = self.radii.log_density(white if row is None else unseen(white, shape)) - shape.log_det
        in_patches = self.patches.log_density(metric.whiten(first, chain.position), -1 if row is None else row)
        log_proposal = jnp.logaddexp(
            jnp.log((1 - self.patchy) * self.shares[chain.mode]) + in_mode,
            jnp.log(self.patchy) + in_patches - metric.shape(first).log_det,
        )
        return chain.log_density - log_proposal - self.log_cap


class Leaps(NamedTuple):
    chains: Chain
    notes: Notes
    batches: Array  # () each of one draw for each chain
    num_kept: Array  # ()
    stayed: Array  # (chains,)


def suit(target: Target) -> bool:
    return not target.has_gradient and len(target.discrete) <= MAX_DIM


def fit_proposal(space: Space, others: Chain, usable: Array) -> Proposal:
    metric, inside = space.metric, usable & (others.level > space.target.threshold)
    counts, used = jnp.zeros(metric.room).at[others.mode].add(inside), jnp.arange(metric.room) < metric.num_modes
    shares = (1 - EVEN_SHARE) * counts / jnp.maximum(counts.sum(), 1) + EVEN_SHARE * used / metric.num_modes
    white = jax.vmap(lambda x: unseen(metric.whiten(x.mode, x.position), metric.shape(x.mode)))(others)
    in_first = jax.vmap(partial(metric.whiten, jnp.zeros((), int)))(others.position)
    parts = shares / shares.sum(), fit_radii(white, inside), fit_patches(in_first, inside, usable)

    def log_cap(patchy: Array) -> Array:
        weigh = partial(Proposal(*parts, patchy, jnp.zeros(())).log_weight, space)
        log_weights = jax.vmap(weigh)(others, jnp.arange(len(inside)))
        falling = -jnp.sort(jnp.where(inside & jnp.isfinite(log_weights), -log_weights, np.inf))
        return falling[(ABOVE_CAP * inside.sum()).astype(int)]

    # The draws that a chain needs are in proportion to the cap.
    choices = jnp.array([0, PATCHY])
    log_caps = jax.vmap(log_cap)(choices)
    best = (log_caps[1] < log_caps[0] - np.log(CLEAR_GAIN)).astype(int)
    return Proposal(*parts, choices[best], log_caps[best])


def leaps(key: Array, space: Space, proposal: Proposal, chains: Chain, most_batches: Array) -> Leaps:
    """Draw until every chain has a place to go to, unless that would take more than so many batches."""
    size, dim = chains.position.shape
    test = jax.random.uniform(substream(key, 0), (size + 1,))
    # Seeds come in order of rank. If too few draws are kept, each must be as likely as any to get one.
    first = (size * test[-1]).astype(int)

    def batch(last: Leaps) -> Leaps:
        normal = jax.random.normal(substream(key, 1 + last.batches), (size, dim + 4), float)
        noise = normal[:, :dim], jax.scipy.special.ndtr(normal[:, dim:])
        new, kept, notes = space.target.map(partial(_draw, space, proposal), chains, *noise)
        turn = last.num_kept + jnp.cumsum(kept) - 1
        rows = jnp.where(kept & (turn < size), (first + turn) % size, size)
        places = jax.tree.map(lambda old, x: old.at[rows].set(x, mode="drop"), last.chains, new)
        return Leaps(places, last.notes.joined(notes), last.batches + 1, last.num_kept + kept.sum(), last.stayed)

    def going(last: Leaps) -> Array:
        with_luck = (jnp.sqrt(last.num_kept + 1.0) + HOPE / 2) ** 2
        return (last.num_kept < size) & (last.batches < most_batches) & (with_luck * most_batches > size * last.batches)

    zero = jnp.asarray(0, int)
    found = lax.while_loop(going, batch, Leaps(chains, Notes.none(chains.position), zero, zero, jnp.zeros(size, bool)))

    stayed = ~(test[:size] < jnp.exp(-jax.vmap(partial(proposal.log_weight, space))(chains)))
    return found._replace(chains=jax.vmap(xp.choose)(stayed, chains, found.chains), stayed=stayed)


def walk_cost(space: Space, size: int) -> int:
    """In evaluations, over all chains."""
    return WALK_STEPS * space.target.lanes(math.ceil(WALKERS * size))


def walk(key: Array, space: Space, proposal: Proposal, done: Leaps) -> Leaps:
    """Random steps of the chains that stayed. As mere copies, all of a mode that the fit has missed would soon die."""
    size, dim = done.chains.position.shape
    order = jax.random.uniform(substream(key, 0), (size,)) - done.stayed
    rows = jnp.argsort(order)[: math.ceil(WALKERS * size)]

    def log_staying(chain: Chain) -> Array:
        return jnp.log(-jnp.expm1(-jnp.maximum(proposal.log_weight(space, chain), 0)))

    def step(chain: Chain, stayed: Array, direction: Array, length: Array, test: Array) -> tuple[Chain, Notes]:
        stride = SHORTEST_STEP**length * 2 / np.sqrt(dim) * space.metric.products(chain.mode)[0](direction)
        new, inside, notes = visit(space, chain.position + stride)
        allowed = stayed & inside & (new.mode == chain.mode)
        return metropolis(chain, new, allowed, log_staying(new) - log_staying(chain), test)[0], notes

    def once(index: Array, last: tuple[Chain, Notes]) -> tuple[Chain, Notes]:
        normal = jax.random.normal(substream(key, 1 + index), (len(rows), dim + 2), float)
        direction, (length, test) = normal[:, :dim], jax.scipy.special.ndtr(normal[:, dim:]).T
        moved, notes = space.target.map(step, last[0], done.stayed[rows], direction, length, test)
        return moved, last[1].joined(notes)

    everything = done.chains, done.notes
    walked = lax.fori_loop(0, WALK_STEPS, once, jax.tree.map(lambda x: x[rows], everything))
    chains, notes = jax.tree.map(lambda x, own: x.at[rows].set(own), everything, walked)
    return done._replace(chains=chains, notes=notes)


def _draw(
    space: Space, proposal: Proposal, harmless: Chain, normal: Array, uniforms: Array
) -> tuple[Chain, Array, Notes]:
    """A chain at one draw, and whether it is kept."""
    metric, (kind, choice, radius, test) = space.metric, uniforms
    patchy = kind < proposal.patchy
    mode = jnp.where(patchy, 0, jnp.minimum(jnp.sum(choice > jnp.cumsum(proposal.shares)), metric.num_modes - 1))
    in_mode = jnp.exp(proposal.radii.log_radius(radius)) * normal / jnp.linalg.norm(normal)
    white = jnp.where(patchy, proposal.patches.draw(choice, normal), in_mode)
    position = metric.shape(mode).centre + metric.products(mode)[0](white)
    # What is not a number must not reach the user's likelihood.
    new, inside, notes = visit(space, jnp.where(jnp.isfinite(position).all(), position, harmless.position))
    # Of the modes, only its own draws each place. And each angle has one turn.
    allowed = inside & (patchy | (new.mode == mode)) & jnp.all(new.position == position)
    return new, allowed & (test < jnp.exp(proposal.log_weight(space, new))), notes
