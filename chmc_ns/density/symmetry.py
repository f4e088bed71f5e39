"""Permute exchangeable components, and fold a density into the region where they are in order.

With k such components every mode has k! copies. In order there is one, with k! times the samples to fit it to. The
kernel permutes the components of its seeds with a `Labelling`. The second stage checks the `candidate_folds` against
the model, and fits its density under the best that is a true symmetry.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.target import stick_offsets

# A fold must save MIN_GAIN nats of volume, as judged at up to MOST_POINTS points. Both were chosen by trial.
MIN_GAIN, MOST_POINTS = 0.5, 500


def as_shares(position: Array, sticks: tuple[Any, ...]) -> Array:
    """Put log shares in place of the logits of each stick, and append its last. Components can then be permuted.

    The Jacobian from logits to shares is the product of all the shares, so a permutation keeps volumes in the logits.
    """
    for stick in sticks:
        logits = position[..., stick] - stick_offsets(len(stick))
        left = xp.cumsum(-xp.logaddexp(0, logits), axis=-1)
        position = xp.concatenate([xp.put(position, (..., stick), logits + left), left[..., -1:]], axis=-1)
    return position


def as_logits(position: Array, sticks: tuple[Any, ...]) -> Array:
    """Undo `as_shares`."""
    for stick in reversed(sticks):
        shares, count = xp.concatenate([position[..., stick], position[..., -1:]], axis=-1), len(stick)
        later = xp.logsumexp(xp.where(np.tri(count, count + 1, dtype=bool), -np.inf, shares[..., None, :]), -1)
        position = xp.put(position[..., :-1], (..., stick), shares[..., :-1] - later + stick_offsets(count))
    return position


class Labelling(NamedTuple):
    """A way to part the coordinates into components. In a table of them, each field has a leading axis."""

    labels: Array  # (dim,) counted from 0, or -1 for a coordinate that is in no component
    sources: Array  # (most, dim) entry [k, i] is the coordinate of component k that corresponds to coordinate i

    def arranged(self, position: Array, scores: Array) -> Array:
        """Permute the components of a position (..., dim) into the ascending order of their `scores` (..., most)."""
        real = np.arange(len(self.sources)) <= self.labels.max()
        order = xp.argsort(xp.where(real, scores, np.inf), axis=-1).astype(np.uint32)  # unsigned compiles to less code
        donors = order[..., xp.maximum(self.labels, 0).astype(np.uint32)]
        return xp.take_along_axis(position, self.sources[donors, np.arange(len(self.labels), dtype=np.uint32)], -1)


def labellings_of(tables: tuple[np.ndarray, ...], dim: int) -> Labelling:
    """Stack the labellings of a `Target`, and append one that has no components.

    Each of the `tables` has a row for each component, which lists its coordinates.
    """
    count, most = len(tables) + 1, max(len(table) for table in tables)
    labels, sources = np.full((count, dim), -1), np.tile(np.arange(dim, dtype=np.uint32), (count, most, 1))
    for number, table in enumerate(tables):
        labels[number, table] = np.arange(len(table))[:, None]
        sources[number][: len(table), table] = table[:, None]
    return Labelling(xp.asarray(labels), xp.asarray(sources))


class Fold(NamedTuple):
    """The transform whose inverse sorts the components.

    Forwards it is the identity. Its Jacobian is k! where the components are in order, since that region stands for all
    the copies, and zero elsewhere.
    """

    labelling: Labelling
    keys: Array  # (most,) the coordinate that each component is ordered by
    log_copies: Array  # () log k!
    sticks: tuple[Any, ...] = ()  # as a `Target` has them

    def forward(self, u: Array) -> tuple[Array, Array]:
        last = np.arange(1, len(self.keys)) > self.labelling.labels.max()
        rising = xp.diff(self._scores(as_shares(u, self.sticks))) >= 0
        return u, xp.where(xp.all(last | rising, axis=-1), self.log_copies, -np.inf)

    def inverse(self, x: Array) -> tuple[Array, Array]:
        shares = as_shares(x, self.sticks)
        ordered = as_logits(self.labelling.arranged(shares, self._scores(shares)), self.sticks)
        return ordered, xp.full(x.shape[:-1], self.log_copies)

    def arranged(self, x: Array, scores: Array) -> Array:
        """Permute the components of positions into the ascending order of their `scores`."""
        return as_logits(self.labelling.arranged(as_shares(x, self.sticks), scores), self.sticks)

    def _scores(self, shares: Array) -> Array:
        return xp.take(shares.T, self.keys).T


def candidate_folds(points: Array, tables: tuple[np.ndarray, ...], periodic: np.ndarray) -> tuple[Fold, Array]:
    """Give a table with a fold for each labelling and then the identity, and the gain of each.

    A fold sorts by the parameter that shrinks the points most, but never by an angle. Its gain is the log volume that
    it saves, less log k! and MIN_GAIN. That of the identity is zero.
    """
    labellings, gains, keys = labellings_of(tables, len(periodic)), [], []
    most, log_copies = labellings.sources.shape[1], [math.lgamma(len(table) + 1) for table in tables]
    for table, log_count in zip(tables, log_copies, strict=True):
        parts = xp.take(points[:: -(-len(points) // MOST_POINTS)].T, table).transpose(2, 0, 1)
        # Axes: the parameter that is ordered by, the points, the components, and their parameters.
        ordered = xp.take_along_axis(parts[None], xp.argsort(parts, axis=1).transpose(2, 0, 1)[..., None], 2)
        gain = xp.log(parts.std(0) / ordered.std(1)).sum((1, 2)) - log_count
        gain = xp.where(xp.isfinite(gain) & ~periodic[table[0]], gain, -np.inf)
        gains.append(gain.max())
        keys.append(xp.row(xp.asarray(np.resize(table, (most, table.shape[1])).T, np.uint32), xp.argmax(gain)))
    folds = Fold(labellings, xp.stack([*keys, keys[0]]), xp.asarray([*log_copies, 0.0]))
    return folds, xp.stack([*gains, MIN_GAIN]) - MIN_GAIN
