"""Find separated modes in a cloud of points, by cutting it wherever a projection shows a valley."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from chmc_ns.geometry.metric import Metric, correlation_factor, fit_metric, standardise

STARTS = 8  # of each kind of search for a direction that is far from Gaussian
BINS = 48
PEAK_WIDTHS = (1, 2, 4)  # in bins; a valley is three times as wide
SIGNIFICANCE = 4.2  # six points beyond an empty valley just pass
MIN_GAP = 10  # points that a valley would hold if all were spread evenly
DEPTH = 0.25  # a valley's density, at most, over that of the lower peak
EAGER_UP_TO = 32  # dimensions


class _Cuts(NamedTuple):
    labels: Array  # (points,)
    num_modes: Array  # ()
    current: Array  # () modes below this have no valley left


def max_modes(dim: int) -> int:
    """Each mode holds two dim x dim matrices, and needs more than dim points."""
    return int(np.clip(512 // dim, 2, 32))


def fit_modes(points: Array, usable: Array, search: Array | bool = True, eager: bool = False) -> Metric:
    """A metric for each mode among the usable points. With `search` false, all are one mode.

    If `eager`, a few points beyond a wide gap make a mode, because a rare one that is missed may die out.
    """
    limit = max_modes(points.shape[1])
    # Among many axes some tail always shows such a gap, and so few points could not aim a jump.
    eager = eager and points.shape[1] <= EAGER_UP_TO

    def cut(cuts: _Cuts) -> _Cuts:
        member = cuts.labels == cuts.current
        beyond, found = _deepest_valley(_projections(points, member), member, eager)
        labels = jnp.where(found & member & beyond, cuts.num_modes, cuts.labels)
        return _Cuts(labels, cuts.num_modes + found, cuts.current + ~found)

    cuts = lax.while_loop(
        lambda cuts: search & (cuts.current < cuts.num_modes) & (cuts.num_modes < limit),
        cut,
        _Cuts(jnp.where(usable, 0, -1).astype(int), jnp.asarray(1, int), jnp.asarray(0, int)),
    )
    return fit_metric(points, cuts.labels, cuts.num_modes, limit)


def seam(points: Array, weight: Array, periodic: np.ndarray | Array) -> Array:
    """Where to cut each circle open, shape (dim,): at its emptiest place, so that no mode is cut."""
    candidates = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    crowd = jnp.einsum("n,ndc->dc", weight.astype(points.dtype), jnp.exp(6 * jnp.cos(points[..., None] - candidates)))
    return jnp.where(periodic, jnp.asarray(candidates, points.dtype)[jnp.argmin(crowd, axis=1)], 0)


def unroll(position: Array, start: Array, periodic: np.ndarray | Array) -> Array:
    """Bring periodic coordinates into [start, start + 2 pi)."""
    return position - jnp.where(periodic, 2 * np.pi * jnp.floor((position - start) / (2 * np.pi)), 0)


def _projections(points: Array, member: Array) -> Array:
    """Shape (points, directions): the axes, the longest direction, and the least Gaussian ones."""
    standard = standardise(points, member)[0]
    size, dim = points.shape
    if dim == 1:
        return standard
    count = jnp.maximum(member.sum(), 1).astype(points.dtype)
    # With few points per dimension, a search would find a valley in noise.
    searchable = size >= 8 * dim
    white = standard @ correlation_factor(standard, count)[1].T if searchable else standard
    standard, white = standard.astype(np.float32), white.astype(np.float32)  # enough for a histogram

    # Projection pursuit, from starts that between them touch every axis.
    axes = np.eye(min(dim, STARTS), dtype=np.float32)[np.arange(dim) % STARTS].T
    far = jnp.argmax(jnp.sum(white**2, axis=1))
    lopsided = np.arange(1 + 2 * len(axes))[:, None] <= len(axes)

    def improve(_: Array, directions: Array) -> Array:
        longest = (standard @ directions[0]) @ standard
        # Unequal modes show as skew, and equal ones as a hollow centre. Bounded contrasts ignore heavy tails.
        along = directions[1:] @ white.T
        contrast = jnp.where(lopsided, jnp.minimum(along**2, 6), jnp.clip(2 * along, -1, 1) - 0.68 * along)
        directions = jnp.vstack([longest, contrast @ white])
        return directions / jnp.linalg.norm(directions, axis=1, keepdims=True)

    starts = jnp.vstack([standard[far], white[far], axes, axes])
    directions = lax.fori_loop(0, 10, improve, starts / jnp.linalg.norm(starts, axis=1, keepdims=True))
    odd = jnp.where(count >= 8 * dim, white @ directions[1:].T, 0)
    return jnp.column_stack([standard, standard @ directions[0], jnp.nan_to_num(odd)])


def _deepest_valley(projections: Array, member: Array, eager: bool) -> tuple[Array, Array]:
    """Which points lie beyond the clearest valley of any histogram, and whether there is one."""
    low, high = projections.min(0), projections.max(0)  # other rows are at zero, the members' mean
    place = jnp.nan_to_num((projections - low) / (high - low) * BINS)
    bins = jnp.clip(place.astype(int), 0, BINS - 1)
    histograms = jnp.zeros((len(low), BINS), np.float32)
    histograms = histograms.at[np.arange(len(low)), bins].add(member[:, None].astype(np.float32))

    # Windows of bins, indexed (width, start, bin): a peak ends where its valley starts, or the reverse.
    width, start, index = np.ix_(np.array(PEAK_WIDTHS), np.arange(BINS), np.arange(BINS))
    edges = (start - width, start), (start, start + 3 * width), (start + 3 * width, start + 4 * width)
    windows = np.array([(first <= index) & (index < last) for first, last in edges], np.float32)
    before, valley, after = jnp.einsum("pb,kwsb->kpws", histograms, windows)
    peak = jnp.minimum(lax.cummax(before, axis=2), lax.cummax(after, axis=2, reverse=True))
    score = (3 * peak - valley) / jnp.sqrt(3 * jnp.maximum(peak + valley, 1))  # binomial z of equal density
    wide = member.sum() * 3 * width[..., 0] >= MIN_GAP * BINS
    real = wide & (valley <= 3 * DEPTH * peak) & (score > SIGNIFICANCE)
    if eager:
        beyond = jnp.einsum("pb,wsb->pws", histograms, np.float32(1) * (index >= start + 3 * width))
        fewer = jnp.minimum(beyond, histograms.sum(1)[:, None, None] - beyond)
        real |= wide & (width[..., 0] > 1) & (valley == 0) & (peak >= 2) & (fewer >= 3)
    # Prefer an empty valley to a deep one: points on the wrong side would later look like a mode.
    score = jnp.where(real, score * peak / (peak + 30 * valley), 0)
    direction, which, first = jnp.unravel_index(jnp.argmax(score), score.shape)
    return place[:, direction] > first + 1.5 * jnp.asarray(PEAK_WIDTHS)[which], score.max() > 0
