"""Run Hamiltonian chains on q^(1 - beta) p^beta, between the fitted density q and the posterior p.

At beta = 1 they sample the posterior, for `adaptation` and `posterior_draws`. With beta changing they do annealed
importance sampling (Neal 2001), for `annealing`. Then log w is the sum over the temperatures of (change of beta) log(p
/ q), with one transition after each change.

They run in the coordinates of the mixture. Each transition draws a component by its responsibility, and takes the
covariance of that as its metric, so every mode and every bend gets its own.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core import lanes, xp
from chmc_ns.core.keys import fast_key, substream
from chmc_ns.density.fit import Density
from chmc_ns.density.mixture import Mixture, log_defended
from chmc_ns.model.likelihood import Likelihood, real
from chmc_ns.model.model import Model

# The tuning numbers here were chosen by trial.
# A trajectory has STEPS * dim^(1/4) leapfrog steps, since the step size that a Gaussian allows falls at that rate.
# It has at least FEWEST_STEPS.
STEPS, FEWEST_STEPS = 2.0, 4
# After each transition, the log of the step size changes by GAIN * (share accepted - ACCEPTANCE).
ACCEPTANCE, GAIN = 0.6, 2.0
# Components are drawn by this power of their responsibilities. At 1 a chain can hardly leave its own component.
SOFTNESS = 0.5
# Up to this dimension each chain gets a copy of its component's factor. Above, a product with every factor is cheaper.
COPIES_UP_TO = 64


class Walkers(NamedTuple):
    """The present state of the chains. Each field has a leading axis of chains."""

    u: Array  # (dim,)
    log_posterior: Array  # () of u, over exp(offset)
    gradient: Array  # (dim,) of log_posterior
    log_likelihood: Array  # ()


class Schedule(NamedTuple):
    """A plan for a walk, in which beta goes evenly from `first` to `last`. If those are equal, the step is tuned."""

    first: Any  # ()
    last: Any  # ()
    transitions: Any  # ()
    step_size: Any  # () the longest, in standard deviations of a component


class Walked(NamedTuple):
    """The ends of the chains, their annealing weights, and the step size after any tuning."""

    walkers: Walkers
    log_weights: Array  # (chains,)
    step_size: Array  # ()


def num_steps(model: Model) -> int:
    """Give the number of leapfrog steps in a trajectory.

    With no gradient it is one: the force is that of the Gaussian alone, and a longer trajectory would learn nothing.
    """
    return 1 if model.layout.gradients == "none" else max(math.ceil(STEPS * model.dim**0.25), FEWEST_STEPS)


def first_step_size(dim: int) -> float:
    return dim**-0.25


def cost(likelihood: Likelihood, num_chains: int, count: Array | int) -> Array | int:
    """Count the evaluations that the chains take for their starts and `count` transitions."""
    lanes = replace(likelihood.model.target(), batch_size=likelihood.per_call).lanes(num_chains)
    return lanes * (1 + count * num_steps(likelihood.model))


def walk(likelihood: Likelihood, key: Array, density: Density, u: Array, offset: Any, schedule: Schedule) -> Walked:
    """Run a chain from each row of u, which is in the mixture's coordinates.

    `offset` is taken off every log density. With no transitions, this only evaluates the density and its gradient at u.
    """
    numbers = density, u, offset, Schedule(*(xp.asarray(x, float) for x in schedule))
    if xp.on_host():
        numbers = jax.tree.map(
            lambda x: x.astype(real()) if isinstance(x, np.ndarray | np.floating) and x.dtype.kind == "f" else x,
            numbers,
        )
    return likelihood.call(_walk, key, *numbers, batch_size=likelihood.per_call, mesh=likelihood.mesh)


def _walk(model: Model, key: Array, density: Density, u: Array, offset: Array, plan: Schedule, **layout: Any) -> Walked:
    """Do the compiled work of `walk`. `layout` holds the batch size and the mesh."""
    (size, dim), gaussians = u.shape, density.mixture.table.gaussian
    target, log_shares = replace(model.target(), **layout), jnp.log(density.mixture.shares())
    follows = model.layout.gradients != "none"

    def evaluate(u: Array) -> Walkers:
        """Give the posterior's log density and gradient at one point, in the mixture's coordinates."""
        (position, log_det), pull_back = jax.vjp(density.transform.forward, u)
        # What is not a number must not reach the user's likelihood.
        sound = jnp.isfinite(position).all()
        position = jnp.where(sound, position, 0)
        level, slope = model.log_likelihood_and_gradient(position)
        log_prior, prior_slope = model.log_prior_and_gradient(position)
        value = level - offset + log_prior + log_det
        value = jnp.where(sound & target.within_walls(position) & (value < np.inf), value, -np.inf)
        gradient = pull_back((slope + prior_slope, jnp.ones_like(log_det)))[0]
        return Walkers(u, value, jnp.where(jnp.isfinite(gradient), gradient, 0), level)

    def log_terms(u: Array) -> Array:
        """Give the log of each component's part of q, in shape (chains, room)."""
        return log_shares + jax.vmap(lambda own: log_defended(own, own.whiten(u)[1]), out_axes=1)(gaussians)

    def transition(index: Array, last: tuple[Walked, Array]) -> tuple[Walked, Array]:
        """Make one HMC transition of every chain, and add to its annealing weight.

        Transition 0 goes nowhere, and only evaluates the start. That way the likelihood is compiled once.
        """
        (old, log_weights, step_size), old_terms = last
        starting, change = index == 0, (plan.last - plan.first) / plan.transitions
        beta = plan.first + index * change
        normal = jax.random.normal(fast_key(substream(key, index)), (size, dim + 3), jnp.float32).astype(float)
        momentum, (choice, length, test) = normal[:, :dim], (1 + lax.erf(normal[:, dim:].T / math.sqrt(2))) / 2
        old_log_q = xp.logsumexp(old_terms, 1)
        old_choice = jax.nn.log_softmax(SOFTNESS * old_terms)
        chosen = jnp.sum(jnp.cumsum(jnp.exp(old_choice), 1) < choice[:, None], 1)
        chosen = jnp.minimum(chosen, density.mixture.size - 1)

        # Steps as short as zero are drawn too, so that some suit a neck.
        epsilon, steps = jnp.where(starting, 0, step_size * length), jnp.where(starting, 1, num_steps(model))

        def trajectory(start: Walkers, momentum: Array, epsilon: Array, own: Array) -> tuple[Walkers, Array]:
            return _leapfrog(evaluate, density.mixture, own, start, momentum, beta * follows, epsilon, steps)

        new, new_momentum = target.map(trajectory, old, momentum, epsilon, chosen)
        new_terms = log_terms(new.u)
        new_log_q = xp.logsumexp(new_terms, 1)

        # The joint target is (p / q)^beta q, times the chance of drawing that component.
        gain = (new.log_posterior - new_log_q) - (old.log_posterior - old_log_q)
        own_change = (
            new_log_q
            - old_log_q
            + jnp.sum(
                jax.nn.log_softmax(SOFTNESS * new_terms) - old_choice,
                1,
                where=chosen[:, None] == np.arange(len(log_shares)),
            )
        )
        cooling = jnp.sum(momentum**2 - new_momentum**2, axis=1) / 2
        accepted = starting | (test < jnp.exp(beta * gain + own_change + cooling))
        walkers, terms, log_q = xp.choose_rows(accepted, (new, new_terms, new_log_q), (old, old_terms, old_log_q))

        # The last transition adds nothing to the weight, so a path backwards is exactly one forwards, reversed.
        counted = (change != 0) & (index < plan.transitions)
        log_weights += jnp.where(counted, jnp.abs(change) * (walkers.log_posterior - log_q), 0)
        step_size *= jnp.where((change == 0) & ~starting, jnp.exp(GAIN * (accepted.mean(dtype=float) - ACCEPTANCE)), 1)
        return Walked(walkers, log_weights, step_size), terms

    zeros = jnp.zeros(size)
    first = (
        Walked(Walkers(u, zeros, jnp.zeros_like(u), zeros), zeros, plan.step_size),
        jnp.zeros((size, len(log_shares))),
    )
    count = plan.transitions.astype(int) + 1
    return lanes.packed(lambda: lax.fori_loop(0, count, transition, first)[0], size, count)


def _leapfrog(
    evaluate: Any,
    mixture: Mixture,
    own: Array,
    start: Walkers,
    momentum: Array,
    beta: Array,
    epsilon: Array,
    steps: Array,
) -> tuple[Walkers, Array]:
    """Integrate one trajectory with the metric of component `own`, and give its end and its last momentum.

    The force of that component stands in for the force of q. The Metropolis test makes up for the difference.
    """
    copied, gaussians = len(momentum) <= COPIES_UP_TO, mixture.table.gaussian
    factor = xp.row(gaussians.factor, own) if copied else gaussians.factor
    inverse = xp.row(gaussians.inverse, own) if copied else gaussians.inverse

    def times(matrix: Array, vector: Array, transposed: bool = False) -> Array:
        """Multiply the vector by the matrix of component `own`, or by its transpose."""
        if copied:
            return jnp.sum((matrix.T if transposed else matrix) * vector, 1)

        def one(index: Array, product: Array) -> Array:
            each = xp.row(matrix, index)
            return jnp.where(index == own, vector @ each if transposed else each @ vector, product)

        return lax.fori_loop(0, mixture.size, one, vector)

    def force(walker: Walkers, white: Array) -> Array:
        return beta * times(factor, walker.gradient, transposed=True) - (1 - beta) * white

    def step(_: Array, last: tuple[Walkers, Array, Array, Array]) -> tuple[Walkers, Array, Array, Array]:
        walker, white, momentum, pull = last
        momentum += epsilon / 2 * pull
        drift = jnp.where(epsilon > 0, epsilon * times(factor, momentum), 0)
        walker, white = evaluate(walker.u + drift), white + epsilon * momentum
        pull = force(walker, white)
        return walker, white, momentum + epsilon / 2 * pull, pull

    white = times(inverse, start.u - xp.row(gaussians.centre, own))
    end, _, momentum, _ = lax.fori_loop(0, steps, step, (start, white, momentum, force(start, white)))
    return end, momentum
