"""Find the positions at which a model has given parameters. This undoes `Likelihood.decode`.

Draws of another sampler, and guesses at modes, come in the user's own parameters. One numerical method serves every
kind of prior, since nearly all are triangular: some parameter follows one coordinate alone, and once that is known,
another does. Each is found by bisection. On the host, Newton's method finds any coordinates that are left.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.model.likelihood import Likelihood, real
from chmc_ns.model.model import Model
from chmc_ns.priors.names import by_name

# These are chosen.
ROWS_PER_CALL = 256
NUDGE = 0.5  # how far a coordinate is moved to see which parameters follow it
ROUNDINGS = 1000  # two values of a parameter count as the same within this many spacings of floats
FARTHEST = 64.0  # in the asinh of a coordinate: a value that lies beyond is on the edge of the prior, or outside it
MOST_STEPS = 80  # of either method. Bisection has then used up the digits of a float64.
FINE = 1e-6  # a position is found to this share of the spread of all that are sought
DIFFERENCE = 1e-3  # the step of Newton's finite differences

Values = dict[str, Array]  # by the names of the parameters, each with a leading axis of points


class Encoded(NamedTuple):
    positions: Array  # (points, dim) an integer is in the middle of its cell
    inside: Array  # (points,) false if some value lies on the edge of its prior, or beyond


class Encoder(NamedTuple):
    """How the parameters of these names follow the coordinates. A column is one entry of one of them."""

    likelihood: Likelihood
    names: tuple[str, ...]
    base: Array  # (dim,) a position of no special kind
    signs: Array  # (dim, columns) the way in which each column moves as each coordinate rises from there

    @staticmethod
    def of(key: Array, likelihood: Likelihood, names: tuple[str, ...]) -> "Encoder":
        """Learn the structure of the prior by moving each coordinate in turn."""
        dim, discrete = likelihood.model.dim, likelihood.model.target().discrete
        base = xp.asarray(NUDGE * np.sin(np.arange(1, dim + 1)), real())
        base = xp.where(discrete, likelihood.draw(key, 0, 1)[0], base) if discrete.any() else base
        axes = xp.arange(dim, dtype=float)[:, None]
        return Encoder(likelihood, names, base, likelihood.in_calls(_signs, axes, ROWS_PER_CALL, base, names=names))

    def table(self, values: Values) -> Array:
        """Set the values side by side, in shape (points, columns)."""
        return xp.hstack([xp.asarray(values[name], float).reshape(len(values[name]), -1) for name in self.names])

    def at(self, positions: Array) -> Array:
        """Give the table of the parameters at these positions."""
        return xp.asarray(self.likelihood.in_calls(_table, positions, ROWS_PER_CALL, names=self.names), float)

    def encode(self, table: Array) -> Encoded:
        """Find the position of each row. The caller must check it, since a row may have none."""
        discrete, moves = self.likelihood.model.target().discrete, self.signs != 0
        at_base = self.at(self.base[None])[0]

        def ready(unknown: Array) -> Array:
            """Mark for each unknown coordinate the columns that follow no other."""
            own = moves & unknown[:, None]
            return own & (own.sum(0) == 1)

        def one_level(carry: tuple[Encoded, Array]) -> tuple[Encoded, Array]:
            (z, inside), unknown = carry
            found, column = ready(unknown).any(1), xp.argmax(ready(unknown), axis=1)
            wanted, direct = table[:, column], found & (discrete | (at_base[column] == self.base))
            z = xp.where(direct, wanted + discrete / 2, z)
            z, bracketed = self._bisected(z, found & ~direct, column, wanted)
            return Encoded(z, inside & bracketed), unknown & ~found

        first = Encoded(xp.zeros((len(table), 1)) + self.base, xp.ones(len(table), bool)), xp.ones(len(moves), bool)
        encoded, unknown = xp.while_loop(lambda carry: ready(carry[1]).any(), one_level, first)
        if xp.on_host() and (axes := np.flatnonzero(unknown & moves.any(1))).size:
            return encoded._replace(positions=self._by_newton(encoded.positions, axes, table))
        return encoded

    def _bisected(self, z: Array, sought: Array, column: Array, wanted: Array) -> Encoded:
        """Move each `sought` coordinate until its column has the wanted value. The bracket is in the asinh."""
        periodic = self.likelihood.model.target().periodic
        sign = xp.take_along_axis(self.signs, column[:, None], 1)[:, 0]

        def trial(low: Array, high: Array) -> Array:
            """Halve a bracket, or else double the distance from zero, since a prior may fail at absurd values."""
            outwards = xp.where(low > -np.inf, 2 * low + 1, xp.where(high < np.inf, 2 * high - 1, 0))
            return xp.clip(xp.where(high - low < np.inf, (low + high) / 2, outwards), -FARTHEST, FARTHEST)

        def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            low, high, count = carry
            middle = trial(low, high)
            miss = sign * (self.at(xp.where(sought, xp.sinh(middle), z))[:, column] - wanted)
            above = xp.where(xp.isnan(miss), middle > 0, miss > 0)
            return xp.where(above, low, middle), xp.where(above, middle, high), count + 1

        def coarse(carry: tuple[Array, Array, Array]) -> Array:
            low, high, count = carry
            middle = trial(low, high)
            spread = xp.median(xp.abs(middle - middle[0]), axis=0)
            return xp.any(sought & (high - low > FINE * spread)) & (count < MOST_STEPS)

        def bisect() -> Encoded:
            ends = (
                xp.zeros_like(z) + np.where(periodic, *end) for end in ((0, -np.inf), (math.asinh(math.tau), np.inf))
            )
            low, high, _ = xp.while_loop(coarse, step, (*ends, xp.asarray(0, int)))  # type: ignore[arg-type]
            return Encoded(xp.where(sought, xp.sinh(trial(low, high)), z), xp.all(~sought | (high - low < np.inf), 1))

        return xp.when(sought.any(), bisect, Encoded(z, xp.ones(len(z), bool)))

    def _by_newton(self, z: Any, axes: np.ndarray, table: Array) -> Array:
        """Solve for these coordinates together, as a prior that rotates its parameters needs."""
        columns = np.flatnonzero(self.signs[axes].any(0))
        for _ in range(MOST_STEPS):
            here = self.at(z)[:, columns]
            moved = (self.at(z + DIFFERENCE * (np.arange(z.shape[1]) == axis))[:, columns] for axis in axes)
            slopes = np.nan_to_num(np.stack([(own - here) / DIFFERENCE for own in moved], axis=2))
            change = (np.linalg.pinv(slopes) @ (table[:, columns] - here)[..., None])[..., 0]
            # A step may at most double the distance from zero, since the parameters level off far out.
            z[:, axes] += change / np.maximum(np.abs(change) / (NUDGE + np.abs(z[:, axes])), 1).max(1, keepdims=True)
            if not np.any(np.abs(change) > FINE * z[:, axes].std(0)):
                break
        return z


def shapes_of(model: Model) -> dict[str, tuple[int, ...]]:
    """Give the shape of each of the model's parameters, derived ones too."""
    return {name: x.shape for name, x in by_name(model.program.functions["parameters"].shapes).items()}


def _table(model: Model, positions: Array, names: tuple[str, ...]) -> Array:
    leaves = by_name(jax.vmap(model.parameters)(positions.astype(float)))
    return jnp.hstack([leaves[name].reshape(len(positions), -1).astype(float) for name in names])


def _signs(model: Model, axes: Array, base: Array, names: tuple[str, ...]) -> Array:
    """Give the sign of the change in each column as each of these coordinates moves. An integer moves both ways."""
    discrete, here = model.target().discrete, _table(model, base[None], names)
    step = jnp.where(axes == np.arange(model.dim), np.where(discrete, 1, NUDGE), 0)
    change = _table(model, base + step, names) - (
        _table(model, base - step * discrete, names) if discrete.any() else here
    )
    return jnp.where(jnp.abs(change) > ROUNDINGS * np.finfo(real()).eps * jnp.abs(here), jnp.sign(change), 0).astype(
        "i1"
    )
