"""Look over the prior for points that are higher than the known modes explain. The climbs start from those.

A mode that the run missed shows only where its slope stands above those of the others, and that can be a millionth of
the prior. But values without gradients are cheap, so the scan takes many: draws of the prior, and draws from each known
mode with its likelihood tempered, which fall in shells from its very top out to the size of the prior.

Each climb has a lane of candidates of its own, from the prior or from one range of shells. So a heavy tail that is
unexplained at one distance does not hide a peak at another.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.weights import evenly
from chmc_ns.density.fit import Density
from chmc_ns.density.mixture import Mixture
from chmc_ns.second_stage.integral import Integral

# These were chosen by argument, and tried on the problems of benchmarks/problems.py.
KEPT = 32  # candidates in each lane, so that a later wave has others left when the best has been explained
# The share of the lanes that draw from the prior is (PRIOR_DIM / dim)^2, within PRIOR_SHARES. In many dimensions a
# draw of the prior is far from every mode.
PRIOR_DIM, PRIOR_SHARES = 3.5, (0.125, 0.5)
# The share INNER of the shells lie within a mode, down to INNERMOST of its width, where a spike on it would show.
INNER, INNERMOST = 0.08, 0.02
# From this dimension on, the other shells are evenly spaced in log radius. Below it they crowd outwards, since there
# the run's own points have covered the near ones.
EVEN_SHELLS_FROM = 7
RIM = 1.3  # widths of a mode, out to which the run itself has looked closely
EDGE = 0.03  # the share of a uniform prior at each end in which its coordinate is no longer straight
HEIGHT_WEIGHT = 0.05  # of the log of a candidate's depth in its rank, which decides among those that nothing explains
GOLDEN_RATIO = (1 + 5**0.5) / 2  # its multiples spread evenly over the unit interval


class Known(NamedTuple):
    """What the known modes predict. Their Gaussians are in the model's own coordinates, so they hold far out too."""

    density: Density
    prior_scale: Array  # (dim,) standard deviations
    low: Array  # (dim,) beyond these bounds a coordinate may have little effect on the likelihood
    high: Array  # (dim,)
    bulk: Array  # () nearly all samples have a smaller predicted depth
    excess: Array  # () nats by which a typical sample is higher than predicted, as it is on a curved ridge

    @staticmethod
    def of(density: Density, samples: Array, log_density: Array, prior_draws: Array) -> "Known":
        """Take the measure of the modes from samples of equal weight, with their log posterior, and from the prior."""
        u, log_det = density.transform.inverse(xp.vstack([prior_draws, samples]))
        draws, own = xp.split(u, [len(prior_draws)])
        low, high = xp.sort(draws, axis=0)[(np.array([EDGE, 1 - EDGE]) * len(draws)).astype(int)]
        scale = xp.fmax(prior_draws.std(0), own.std(0))
        ends = xp.fmin(low, own.min(0)), xp.fmax(high, own.max(0))
        predicted = density.mixture.gaussians(own)[0]
        bulk = _top(density.mixture) - xp.sort(predicted)[int(EDGE * len(own))]
        excess = xp.median(log_density + log_det[len(draws) :] - predicted)
        return Known(density, xp.where(scale > 0, scale, 1), *ends, bulk, excess)

    def depths(self, positions: Array, log_density: Array) -> tuple[Array, Array]:
        """Give how far the posterior lies below the highest known top, in nats, and how far it was predicted to."""
        (u, log_det), mixture = self.density.transform.inverse(positions), self.density.mixture
        predicted = xp.each(lambda x: mixture.gaussians(x)[0], xp.stack([u, xp.clip(u, self.low, self.high)])).max(0)
        return _top(mixture) - log_density - log_det, _top(mixture) - predicted

    def rank(self, positions: Array, log_density: Array) -> Array:
        """Score points as starts of climbs. Those that the known modes explain least score highest."""
        depth, predicted = self.depths(positions, log_density)
        dim = positions.shape[1]
        score = unexplained(depth, predicted, dim) - HEIGHT_WEIGHT * xp.log(dim + xp.maximum(depth, 0))
        return xp.where(xp.isfinite(log_density + score), score, -np.inf)


def _top(mixture: Mixture) -> Array:
    """Give the log height of the highest of the Gaussians."""
    gaussians, mass, _ = mixture.table
    return xp.max(xp.log(mass) - gaussians.log_det) - gaussians.centre.shape[1] * math.log(math.tau) / 2


def unexplained(depth: Array, predicted: Array, dim: int) -> Array:
    """Give the share of its predicted depth by which a point is too high, which is at most 1.

    Far out, small errors in the widths add up to many nats, so the nats themselves would say little.
    """
    return 1 - (dim + xp.maximum(depth, 0)) / (dim + xp.maximum(predicted - xp.minimum(depth, 0), 0))


class Candidates(NamedTuple):
    """Points that climbs may start from. Each field has the same leading axes, and the last of them is of lanes."""

    positions: Array  # (..., lanes, dim)
    log_density: Array  # (..., lanes) of the posterior, over the run's Z
    rank: Array  # (..., lanes)

    def best(self) -> "Candidates":
        """Keep the candidate of the highest rank along the first axis."""
        rows = xp.argmax(self.rank, axis=0)[None]
        positions = xp.take_along_axis(self.positions, rows[..., None], 0)
        return Candidates(positions[0], *(xp.take_along_axis(x, rows, 0)[0] for x in self[1:]))

    def or_better(self, other: "Candidates") -> "Candidates":
        return xp.choose_rows(other.rank > self.rank, other, self)

    def ranked(self, known: Known) -> "Candidates":
        rank = known.rank(self.positions.reshape(-1, self.positions.shape[-1]), self.log_density.ravel())
        return self._replace(rank=rank.reshape(self.log_density.shape))


def from_dead(known: Known, positions: Array, log_density: Array, lanes: int) -> Candidates:
    """Fill the lanes with dead points, which are in order of likelihood. A mode that the run lost has left some."""
    rows = evenly(-(-len(positions) // (lanes * KEPT)) * lanes * KEPT, len(positions)).reshape(lanes, KEPT, -1).T
    levels = xp.take(log_density, rows)
    return Candidates(xp.take(positions, rows), levels, levels).ranked(known).best()


def num_from_prior(lanes: int, dim: int) -> int:
    """Give the number of lanes that draw from the prior. They are the first."""
    return math.ceil(lanes * np.clip((PRIOR_DIM / dim) ** 2, *PRIOR_SHARES))


def scan(
    key: Array, integral: Integral, known: Known, kept: Candidates, group: int, first: Array, stop: Array
) -> tuple[Candidates, Candidates]:
    """Evaluate the batches from `first` to `stop`, each with `group` points for every lane.

    Give the candidates that are now kept, and the highest point of each lane that draws from the prior.
    """
    likelihood, (lanes, dim) = integral.likelihood, kept.positions.shape[1:]
    assert likelihood is not None
    drawing = num_from_prior(lanes, dim)
    # Random numbers can cost more than the likelihood, so every batch takes the same ones, turned at random.
    noise = xp.normal(key, -1 - first, (group * (lanes - drawing), dim))

    def one_batch(index: Array, last: tuple[Candidates, Candidates]) -> tuple[Candidates, Candidates]:
        kept, highest = last
        draws = xp.asarray(likelihood.draw(key, 1 + index, group * drawing), float).reshape(group, drawing, dim)
        positions = xp.concatenate([draws, _shells(key, index, known, noise, lanes - drawing)], axis=1)
        log_density = integral.at(positions.reshape(-1, dim))[0].reshape(group, lanes)
        batch, slot = Candidates(positions, log_density, log_density), index % KEPT
        own = Candidates(*(xp.row(x, slot) for x in kept)).or_better(batch.ranked(known).best())
        kept = Candidates(*(xp.with_row(table, slot, x) for table, x in zip(kept, own, strict=True)))
        return kept, highest.or_better(Candidates(*(x[:, :drawing] for x in batch)).best())

    nothing = xp.full(drawing, -np.inf, float)
    return xp.fori_loop(first, stop, one_batch, (kept, Candidates(kept.positions[0, :drawing], nothing, nothing)))


def _shells(key: Array, index: Array, known: Known, noise: Array, lanes: int) -> Array:
    """Draw points round one of the known modes, in shape (group, lanes, dim), with a wider shell for each lane.

    Let w be a width of the mode over that of the prior. With the likelihood to the power 1 / r^2, it becomes about
    r w / sqrt(1 + r^2 w^2). So a direction that the data leave free stays within the prior, however wide the shell.
    """
    mixture = known.density.mixture
    mode = mixture.gaussian(index % mixture.size)
    axes, widths, _ = xp.linalg.svd(xp.nan_to_num(mode.factor / known.prior_scale[:, None]))
    place = (np.arange(lanes) + index * GOLDEN_RATIO % 1) / lanes - INNER
    # In the widest shell the narrowest direction nears the size of the prior.
    outward = xp.maximum(place / (1 - INNER), 0) ** min(len(widths) / EVEN_SHELLS_FROM, 1)
    widest = 1 + 1 / (RIM * widths[-1])
    radii = RIM * xp.where(place < 0, INNERMOST ** (-place / INNER), widest**outward)
    turn = xp.linalg.qr(xp.normal(key, index, axes.shape))[0]
    offsets = (noise @ turn).reshape(-1, lanes, len(turn)) / xp.sqrt(1 + 1 / xp.outer(radii, widths) ** 2)
    return (mode.centre + offsets.reshape(noise.shape) @ (axes.T * known.prior_scale)).reshape(offsets.shape)
