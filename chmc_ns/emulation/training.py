"""Fit an emulator to the true calls so far, on the host.

A caller parts its calls into modes with `by_mode`, describes an expert for each with `brief_for`, and trains them all
with `fit_emulator`. `rounds` does so in each round, and `posterior` in the second stage.
"""

from typing import NamedTuple

import jax
import numpy as np

from chmc_ns.core import xp
from chmc_ns.core.weights import systematic
from chmc_ns.core.xp import Either
from chmc_ns.density.circles import fit_seam
from chmc_ns.density.cloud import fit_cloud
from chmc_ns.density.gaussian import Gaussian, gaussian_of
from chmc_ns.density.modes import find_modes
from chmc_ns.emulation import network
from chmc_ns.emulation.emulator import Emulator, Expert, closeness, whitened
from chmc_ns.emulation.network import BATCH, BATCHES, SLOPE_BATCH, TRIAL_BATCHES, Examples, Network
from chmc_ns.model.likelihood import real
from chmc_ns.nested.state import MARKER

# All were chosen by trial, on the problems of benchmarks/emulator.py.
FLOOR = -3.0  # the lowest target, in asinh((log L - base) / unit): for a lower point, any value below this will do
FEWEST_STEPS_SHARE = 0.3  # each expert gets at least this share of the steps, however few of the calls it has
FIRST_STEPS = 2  # a fresh network gets so many times the usual steps
# If the old network's loss stays above GOOD_LOSS, a fresh one is trained too.
# That takes its place if its loss is CLEAR_GAIN times smaller.
GOOD_LOSS, CLEAR_GAIN = 0.02, 1.2
# A quadratic is fitted only with more than CALLS_PER_TERM calls for each of its terms.
# Its curvatures are at least FLATTEST times that of a Gaussian which fills the frame.
CALLS_PER_TERM, FLATTEST = 2, 0.01
# A log L below this means that the point is ruled out. It is chosen by argument: users write -1e30 or -1e300 for that.
RULED_OUT = -1e25


class Calls(NamedTuple):
    """Points at which the true likelihood has been evaluated."""

    positions: Either  # (calls, dim)
    level: Either  # (calls,) log L, with -inf for NaN
    held_out: Either  # (calls,) these are not learned, and so show how far a network misses

    def rows(self, chosen: Either) -> "Calls":
        return Calls._make(x[chosen] for x in self)


class Slopes(NamedTuple):
    """Points at which the gradient of the true likelihood is known."""

    positions: Either  # (points, dim)
    gradients: Either  # (points, dim)

    def whitened(self, brief: "Brief", periodic: np.ndarray) -> "Slopes":
        """Give the points and the gradients in the frame and the units of a network."""
        return Slopes(whitened(brief.frame, self.positions, periodic), self.gradients @ brief.frame.factor / brief.unit)


class Brief(NamedTuple):
    """What one expert is to learn: log L near `base`, to a small part of `unit`, in this frame."""

    frame: Gaussian
    base: float
    unit: float  # the spread of log L over the frame
    slopes: Slopes | None = None  # within the frame


def brief_for(calls: Calls, base: float | None = None) -> Brief:
    """Describe the expert for a region, from calls that are spread over it and have their angles in one turn.

    The frame is their Gaussian, the unit is the interquartile range of their log L, and the default base is its median.
    """
    low, middle, high = np.quantile(calls.level, [0.25, 0.5, 0.75])
    frame = gaussian_of(fit_cloud(calls.positions, xp.ones(len(calls.level), bool)))
    return Brief(frame, middle if base is None else base, high - low or np.ptp(calls.level) or 1.0)


def in_one_turn(positions: Either, periodic: np.ndarray) -> Either:
    """Bring each angle into one turn, which is cut where the positions are fewest."""
    if not periodic.any():
        return positions
    return fit_seam(positions, xp.ones(len(positions), bool), periodic).inverse(positions)[0]


def by_mode(calls: Calls, periodic: np.ndarray, most: int) -> list[Calls]:
    """Part the calls into at most `most` separated modes, with their angles in one turn."""
    positions = in_one_turn(calls.positions, periodic)
    labels, count = find_modes(positions, xp.zeros(len(positions), int), most)
    return [calls._replace(positions=positions).rows(labels == mode) for mode in range(count)]


def is_allowed(level: Either) -> Either:
    """Tell whether each log L is a value to be learned, and not a way to rule the point out."""
    return (level > -np.inf) & ((level > RULED_OUT) | (level == level.max()))


def owners(frames: list[Gaussian], positions: Either, periodic: np.ndarray) -> Either:
    """Give the index of the frame that is densest at each position."""
    return np.argmax([closeness(frame, positions, periodic) for frame in frames], axis=0)


def fit_emulator(
    random: np.random.Generator, old: Emulator, briefs: list[Brief], calls: Calls, periodic: np.ndarray, steps: int
) -> Emulator:
    """Train an expert for each brief, on the calls at which its frame is the densest.

    Each starts from the expert of the `old` emulator that held its centre. It gets `steps` times the root of its share
    of the calls.
    """
    owner = owners([brief.frame for brief in briefs], calls.positions, periodic)
    earlier, experts = [old.expert(index) for index in range(old.size)], []
    for index, brief in enumerate(briefs):
        own, share = calls.rows(owner == index), np.sqrt(np.mean(owner == index))
        parent = earlier[owners([x.frame for x in earlier], brief.frame.centre, periodic)] if earlier else None
        learner = _learned(random, parent, brief, own, periodic, int(steps * max(share, FEWEST_STEPS_SHARE)))
        frame, base, unit = jax.tree.map(lambda x: np.asarray(x, real()), (brief.frame, brief.base, brief.unit))
        experts.append(Expert(frame, learner, base, unit))
    return Emulator.of(experts)


def _learned(
    random: np.random.Generator, parent: Expert | None, brief: Brief, calls: Calls, periodic: np.ndarray, steps: int
) -> Network:
    """Train one network from its parent's weights, and from a fresh start too if that does poorly. Give the better."""
    fresh = _fresh(random, brief, calls, periodic)
    if not len(calls.level):
        return fresh
    examples, best, loss = _examples(random, brief, calls, periodic), fresh, np.inf
    if parent is not None:
        best, loss = xp.fetch(network.trainer()(_carried_over(parent, brief, periodic), examples, np.int32(steps)))
    # As the region shrinks, old hidden units can become straight lines across it.
    if not loss < GOOD_LOSS:
        rival, rival_loss = xp.fetch(network.trainer()(fresh, examples, np.int32(FIRST_STEPS * steps)))
        if CLEAR_GAIN * rival_loss < np.fmin(loss, np.inf):
            best, loss = rival, rival_loss
    return best if loss < np.inf else fresh


def _fresh(random: np.random.Generator, brief: Brief, calls: Calls, periodic: np.ndarray) -> Network:
    """Make an untrained network from the least-squares quadratic of the calls within the frame.

    If they are too few, or that quadratic curves clearly upwards, it is a round one at the frame's centre.
    """
    dim = len(periodic)
    u, wanted = np.asarray(whitened(brief.frame, calls.positions, periodic)), (calls.level - brief.base) / brief.unit
    near = (np.sum(u**2, axis=1) < 2 * dim) & (np.abs(wanted) < -MARKER) & ~calls.held_out
    u, wanted, usual = u[near], wanted[near], np.sqrt(2 / dim)  # over a Gaussian, |u|² / 2 spreads by sqrt(dim / 2)
    linear, (i, j) = np.sqrt(usual) * np.eye(dim + 1, dim), np.triu_indices(dim + 1)
    padded = np.column_stack([u, np.ones(len(u))])
    form = np.zeros((dim + 1, dim + 1))
    if brief.slopes is not None and len(brief.slopes.positions) > CALLS_PER_TERM * dim:
        places, gradients = brief.slopes.whitened(brief, periodic)
        fitted = np.linalg.lstsq(np.column_stack([places, np.ones(len(places))]), gradients)[0]
        form[:dim] = np.column_stack([fitted[:dim] / 2, fitted[dim]])
    elif len(u) > CALLS_PER_TERM * len(i):
        terms = padded[:, i] * padded[:, j]
        form[i, j] = np.linalg.lstsq(terms.T @ terms, terms.T @ wanted)[0]
    if form.any():
        curvatures, axes = np.linalg.eigh(-(form + form.T)[:dim, :dim])
        if curvatures[0] > -usual:
            roots = np.sqrt(np.maximum(curvatures, FLATTEST * usual))
            linear = np.vstack([axes * roots, -form[:dim, dim] @ axes / roots])
    tops = wanted + np.sum((padded @ linear) ** 2, axis=1) / 2
    return network.quadratic(random, linear, np.median(tops) if tops.size else 0)


def _carried_over(parent: Expert, brief: Brief, periodic: np.ndarray) -> Network:
    """Give the parent's network as the same function of position, in the frame and units of the brief."""
    matrix, shift = parent.frame.inverse @ brief.frame.factor, whitened(parent.frame, brief.frame.centre, periodic)
    return parent.network.changed(matrix, shift, parent.unit / brief.unit, (parent.base - brief.base) / brief.unit)


def _examples(random: np.random.Generator, brief: Brief, calls: Calls, periodic: np.ndarray) -> Examples:
    """Resample the calls into batches for training, and the held-out calls into batches for judging.

    Calls far below the base are taken less often. If none is held out, those that are trained on judge too.
    """
    wanted = np.maximum(np.arcsinh((calls.level - brief.base) / brief.unit), FLOOR)
    weights, rows = 1 / (1 + np.minimum(wanted, 0) ** 2), []
    for among, batches in (~calls.held_out, BATCHES), (calls.held_out, TRIAL_BATCHES):
        chosen = systematic(weights * (among | ~among.any()), batches * BATCH, random.uniform())
        rows.append(random.permutation(chosen).reshape(batches, BATCH))
    shuffled = np.vstack(rows)
    u = whitened(brief.frame, calls.positions, periodic)[shuffled]
    examples = Examples(u.astype(np.float32), wanted[shuffled].astype(np.float32), wanted[shuffled] <= FLOOR)
    if brief.slopes is None or not len(brief.slopes.positions):
        return examples
    taken = random.integers(len(brief.slopes.positions), size=(len(u), SLOPE_BATCH))
    sloped, slopes = (x[taken].astype(np.float32) for x in brief.slopes.whitened(brief, periodic))
    return examples._replace(sloped=sloped, slopes=slopes)
