"""Define a small network for log L round one mode, and the compiled loop that trains it.

Its value is c + v·h - |A u + b + U h|² / 2, for a whitened point u and hidden units h. So it starts as the quadratic of
a Gaussian, and a thin curved ridge is far smoother in those residuals than in log L itself. Some of the units are
squares of linear functions, since every smooth residual becomes quadratic as the region shrinks. Each expert of an
emulator holds one network, which `training` prepares the examples for.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.core.compiling import Compiled

# All were chosen by trial, on the problems of benchmarks/emulator.py.
# Each of the two hidden layers has WIDTH units, and SQUARES more units are squares of linear functions.
# There are SPARE_RESIDUALS more residuals than dimensions.
WIDTH, SQUARES, SPARE_RESIDUALS = 48, 16, 2
HIDDEN = WIDTH + SQUARES
# A training cycles through BATCHES batches, and is then judged on TRIAL_BATCHES others. Each has BATCH examples.
BATCHES, TRIAL_BATCHES, BATCH = 32, 4, 128
# Adam's learning rate is RATE times the lesser of a ramp, which reaches 1 after the share WARM_UP of the steps, and a
# cosine, which falls from 1 to 0.
RATE, WARM_UP = 0.03, 0.1
SLOPE_BATCH, SLOPE_WEIGHT = 32, 0.5  # gradients in a batch, and the weight of their error in the loss
SQUARES_DECAY = 0.99  # the decay rate of Adam's mean squared gradient
SMOOTHING = 0.01  # the loss is quadratic in errors below this, and absolute in larger ones


class Network(NamedTuple):
    """The weights of one network, in float32. The last row of each array but `mixing` is a bias."""

    first: Array  # (dim + 1, WIDTH)
    second: Array  # (WIDTH + 1, WIDTH)
    squared: Array  # (dim + 1, SQUARES)
    linear: Array  # (dim + 1, residuals) A and b
    mixing: Array  # (HIDDEN, residuals) U
    height: Array  # (HIDDEN + 1,) v and c

    def __call__(self, u: Array) -> Array:
        """Give the network's value at whitened points of shape (..., dim)."""
        hidden = jax.nn.silu(_affine(jax.nn.silu(_affine(u, self.first)), self.second))
        hidden = jnp.concatenate([hidden, _affine(u, self.squared) ** 2], axis=-1)
        residuals = _affine(u, self.linear) + hidden @ self.mixing
        return _affine(hidden, self.height) - jnp.sum(residuals**2, axis=-1) / 2

    def changed(self, matrix: Array, shift: Array, gain: Array, rise: Array) -> "Network":
        """Give the network whose value at u is `gain` times this one's at `matrix @ u + shift`, plus `rise`."""

        def of_new_points(layer: Array) -> np.ndarray:
            return np.vstack([matrix.T @ layer[:-1], _affine(shift, layer)])

        height = gain * self.height + rise * (np.arange(HIDDEN + 1) == HIDDEN)
        root = np.sqrt(gain)
        return _in_float32(
            of_new_points(self.first),
            self.second,
            of_new_points(self.squared),
            root * of_new_points(self.linear),
            root * self.mixing,
            height,
        )


class Examples(NamedTuple):
    """The data of one training, in float32. The first two axes have sizes BATCHES + TRIAL_BATCHES and BATCH."""

    u: Array  # (..., dim)
    wanted: Array  # (...) the asinh of the value that is wanted
    at_most: Array  # (...) whether any lower value will do too
    sloped: Array | None = None  # (batches, SLOPE_BATCH, dim) further points, at which the gradient is known
    slopes: Array | None = None  # (batches, SLOPE_BATCH, dim) the gradients that are wanted there


def quadratic(random: np.random.Generator, linear: np.ndarray, top: float) -> Network:
    """Make a network whose value is close to top - |A u + b|² / 2, with random hidden units of little weight.

    `linear` holds A and b, and has shape (dim + 1, dim).
    """
    dim, linear = linear.shape[1], np.pad(linear, ((0, 0), (0, SPARE_RESIDUALS)))
    first, second = (random.normal(size=(size + 1, WIDTH)) / np.sqrt(size + 1) for size in (dim, WIDTH))
    # U starts small but not at zero, since a residual that is zero everywhere has no gradient.
    mixing = SMOOTHING * random.normal(size=(HIDDEN, dim + SPARE_RESIDUALS))
    squared = random.normal(size=(dim + 1, SQUARES)) / np.sqrt(4 * (dim + 1))
    return _in_float32(first, second, squared, linear, mixing, np.append(np.zeros(HIDDEN), top))


def _in_float32(*arrays: np.ndarray | Array) -> Network:
    return Network._make(np.asarray(x, np.float32) for x in arrays)


def _affine(x: Array | np.ndarray, layer: Array) -> Array:
    return x @ layer[:-1] + layer[-1]


def _trained(network: Network, examples: Examples, num_steps: Array) -> tuple[Network, Array]:
    """Train the network by `num_steps` steps of Adam, and give it with its loss on the trial batches.

    The loss is a smoothed absolute error in the asinh of the value, and in the gradient where that is known (Czarnecki
    and others 2017, arXiv:1706.04859).
    """
    import optax  # imported late, since it takes a third as long to import as this package

    def loss(network: Network, batch: Array) -> Array:
        miss = jnp.arcsinh(network(examples.u[batch])) - examples.wanted[batch]
        miss = jnp.where(examples.at_most[batch], jnp.maximum(miss, 0), miss)
        total = jnp.mean(jnp.sqrt(miss**2 + SMOOTHING**2))
        if examples.sloped is None or examples.slopes is None:
            return total
        astray = jax.grad(lambda u: network(u).sum())(examples.sloped[batch]) - examples.slopes[batch]
        return total + SLOPE_WEIGHT * jnp.mean(jnp.sqrt(jnp.sum(astray**2, axis=-1) + SMOOTHING**2))

    # As a curved ridge thins, its residuals grow, and with them the effect of a step in a hidden layer.
    gain = jnp.maximum(jnp.linalg.norm(network.mixing, axis=0).max(), 1)
    adam = optax.chain(optax.zero_nans(), optax.scale_by_adam(b2=SQUARES_DECAY))

    def step(index: Array, carry: tuple[Network, optax.OptState]) -> tuple[Network, optax.OptState]:
        network, moments = carry
        updates, moments = adam.update(jax.grad(loss)(network, index % BATCHES), moments)
        share = (index / num_steps).astype(np.float32)
        outer = RATE * jnp.minimum(share / WARM_UP, (1 + jnp.cos(np.pi * share)) / 2)
        inner = outer / jnp.sqrt(gain)
        rates = Network(inner, inner, inner, outer, outer, outer)
        return jax.tree.map(lambda x, r, update: x - r * update, network, rates, updates), moments

    network = lax.fori_loop(0, num_steps, step, (network, adam.init(network)))[0]
    return network, loss(network, BATCHES + jnp.arange(TRIAL_BATCHES))


@functools.cache
def trainer() -> Compiled:
    """Give the compiled training loop, which serves every likelihood of one dimension.

    It is made on first use, since to make it on import would start JAX's back end.
    """
    return Compiled(_trained)
