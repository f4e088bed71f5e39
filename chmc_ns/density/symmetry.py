"""Exchangeable components: permute them, and fold a density into the region where they are in order.

With k of them every mode has k! copies. In order there is one, with k! times the samples to fit it to.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp

PROBES = 32  # points at which a symmetry is checked
ROUNDING = 3e-3  # derived: a density that changes by fewer nats moves log Z by less than a third of its usual error
MIN_GAIN, MOST_POINTS = 0.5, 500  # measured: nats of volume that folding must save, at so many points


class Labelling(NamedTuple):
    """A way to part the coordinates into components. In a table of them, each field has a leading axis."""

    labels: Array  # (dim,) counted from 0, or -1 for a coordinate that is in no component
    sources: Array  # (most, dim) the coordinate that is to each component what this one is to its own

    def arranged(self, position: Array, scores: Array) -> Array:
        """Shape (..., dim): with the components in the order of their scores, of shape (..., most)."""
        real = np.arange(len(self.sources)) <= self.labels.max()
        order = xp.argsort(xp.where(real, scores, np.inf), axis=-1).astype(np.uint32)  # which compiles to less
        donors = order[..., xp.maximum(self.labels, 0).astype(np.uint32)]
        return xp.take_along_axis(position, self.sources[donors, np.arange(len(self.labels), dtype=np.uint32)], -1)


def labellings_of(tables: tuple[np.ndarray, ...], dim: int) -> Labelling:
    """From those of a `Target`. One more follows them, which has no components."""
    count, most = len(tables) + 1, max(len(table) for table in tables)
    labels, sources = np.full((count, dim), -1), np.tile(np.arange(dim, dtype=np.uint32), (count, most, 1))
    for number, table in enumerate(tables):
        labels[number, table] = np.arange(len(table))[:, None]
        sources[number][: len(table), table] = table[:, None]
    return Labelling(xp.asarray(labels), xp.asarray(sources))


class Fold(NamedTuple):
    """The identity where the components are in order. That region stands for all k!, and the rest for none."""

    labelling: Labelling
    keys: Array  # (most,) the coordinate that each component is ordered by
    log_copies: Array  # () log k!

    def forward(self, u: Array) -> tuple[Array, Array]:
        last = np.arange(1, len(self.keys)) > self.labelling.labels.max()
        return u, xp.where(xp.all(last | (xp.diff(u[..., self.keys]) >= 0), axis=-1), self.log_copies, -np.inf)

    def inverse(self, x: Array) -> tuple[Array, Array]:
        return self.labelling.arranged(x, x[..., self.keys]), xp.zeros_like(x[..., 0]) + self.log_copies


def fit_fold(
    points: Array,
    tables: tuple[np.ndarray, ...],
    periodic: np.ndarray,
    log_density: Callable[[Array], Array],
    may: Array,
) -> tuple[Fold, Array]:
    """The fold that shrinks the points most, of those that leave `log_density` as it is, or else the identity.

    Also says whether it evaluated that, which it does only if it `may`, and at `num_probes` points.
    """
    labellings, gains, keys = labellings_of(tables, len(periodic)), [], []
    most, log_copies = labellings.sources.shape[1], [math.lgamma(len(table) + 1) for table in tables]
    for table, log_count in zip(tables, log_copies, strict=True):
        parts = points[:: -(-len(points) // MOST_POINTS), table]
        # Axes: the parameter that is ordered by, the points, the components, and their parameters.
        ordered = xp.take_along_axis(parts[None], xp.argsort(parts, axis=1).transpose(2, 0, 1)[..., None], 2)
        gain = xp.log(parts.std(0) / ordered.std(1)).sum((1, 2)) - log_count
        gain = xp.where(xp.isfinite(gain) & ~periodic[table[0]], gain, -np.inf)
        gains.append(gain.max())
        keys.append(xp.row(xp.asarray(np.resize(table, (most, table.shape[1])).T, np.uint32), xp.argmax(gain)))
    folds = Fold(labellings, xp.stack([*keys, keys[0]]), xp.asarray([*log_copies, 0.0]))

    def symmetric() -> Array:
        probes = points[np.linspace(0, len(points) - 1, PROBES).astype(int)]
        folded = [jax.tree.map(lambda x, i=i: x[i], folds).inverse(probes)[0] for i in range(len(tables))]
        values = log_density(xp.vstack([probes, *folded])).reshape(-1, PROBES)
        return xp.all(xp.abs(values[1:] - values[0]) < ROUNDING, axis=1)

    wanted = may & (xp.stack(gains).max() > MIN_GAIN)
    gain = xp.where(xp.when(wanted, symmetric, xp.zeros(len(tables), bool)), xp.stack(gains), -np.inf)
    best = xp.argmax(xp.append(gain, MIN_GAIN))
    return jax.tree.map(lambda x: xp.row(x, best), folds), wanted


def num_probes(tables: tuple[np.ndarray, ...]) -> int:
    return PROBES * (len(tables) + 1)
