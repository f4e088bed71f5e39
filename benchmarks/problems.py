"""Problems with known evidence. A likelihood takes NumPy or jax.numpy, and parameters on its last axis."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special, stats


@dataclass(frozen=True)
class Problem:
    dim: int
    log_likelihood: Callable[[Any, Any], Any]
    log_evidence: float
    half_width: float | None = None  # of a uniform prior about zero; None means a standard normal
    numpyro_model: Callable[[], None] | None = None  # the same problem as its users write it

    def from_cube(self, u):
        return special.ndtri(u) if self.half_width is None else self.half_width * (2 * u - 1)

    def for_jax(self):
        """The likelihood and the NumPyro prior."""
        import jax.numpy as jnp
        import numpyro.distributions as dist

        if self.numpyro_model is not None:
            import chmc_ns

            return chmc_ns.from_numpyro(self.numpyro_model)
        zero = np.zeros(self.dim)
        prior = (
            dist.Normal(zero, 1.0) if self.half_width is None else dist.Uniform(zero - self.half_width, self.half_width)
        )
        return lambda x: self.log_likelihood(x, jnp), prior


def log_normal(x, centre, width, xp):
    return xp.sum(-(((x - centre) / width) ** 2) / 2 - np.log(width * np.sqrt(2 * np.pi)), axis=-1)


def gaussian(dim):
    """Widths from 0.01 to 1 along random axes, under a standard normal prior."""
    rng = np.random.default_rng(1)
    axes, widths = np.linalg.qr(rng.normal(size=(dim, dim)))[0], np.geomspace(0.01, 1, dim)
    marginal = np.hypot(1, widths)
    data = marginal * rng.normal(size=dim)
    return Problem(dim, lambda x, xp: log_normal(x @ axes, data, widths, xp), log_normal(data, 0, marginal, np))


def ball(dim):
    """The same information, 20 nats, in any dimension."""
    widths = np.geomspace(1e-6, 10, 100_000)
    shrink = widths**2 / (1 + widths**2)
    width = widths[np.argmin(np.abs(dim * (shrink - 1 - np.log(shrink)) / 2 - 20))]
    return Problem(dim, lambda x, xp: log_normal(x, 0, width, xp), log_normal(np.zeros(dim), 0, np.hypot(1, width), np))


def modes(dim):
    """Two peaks of equal mass, one half as wide as the other."""
    return Problem(
        dim,
        lambda x, xp: xp.logaddexp(log_normal(x, 2, 0.3, xp), log_normal(x, -2, 0.15, xp)) - np.log(2),
        -dim * np.log(10),
        half_width=5.0,
    )


def spike(dim):
    """A narrow and a broad peak of equal mass, far apart. In 10 dimensions it is the spike and slab of JAXNS."""
    along = np.arange(dim) < 2
    peaks = [(6 * along - 2, np.sqrt(0.08)), (2.5 * along - 2, np.sqrt(0.8))]
    inside = sum(np.prod(stats.norm(*peak).cdf(6) - stats.norm(*peak).cdf(-6)) for peak in peaks)
    return Problem(
        dim,
        lambda x, xp: xp.logaddexp(*(log_normal(x, *peak, xp) for peak in peaks)),
        np.log(inside) - dim * np.log(12),
        half_width=6.0,
    )


def staircase(dim):
    """Ten nested cubes, each a plateau."""
    volumes = np.diff(np.linspace(0, 1, 11) ** dim)
    return Problem(
        dim,
        lambda x, xp: -2 * xp.floor(10 * xp.max(xp.abs(x), axis=-1)),
        special.logsumexp(-2 * np.arange(10), b=volumes),
        half_width=1.0,
    )


def cliff(dim):
    """A Gaussian peak with one half ruled out."""
    return Problem(
        dim,
        lambda x, xp: xp.where(xp.sum(x, axis=-1) > 0, log_normal(x, 0, 0.2, xp), -np.inf),
        log_normal(np.zeros(dim), 0, np.hypot(1, 0.2), np) - np.log(2),
    )


def curved(dim):
    """Pairs that lie along parabolas."""
    grid = np.linspace(-6, 6, 4001)
    pair = np.trapezoid(stats.norm.pdf(grid) * stats.norm(0, np.hypot(1, 0.1)).pdf(grid**2 - 1), grid)
    return Problem(dim, lambda x, xp: log_normal(x[..., 1::2], x[..., ::2] ** 2 - 1, 0.1, xp), dim / 2 * np.log(pair))


def hierarchy(dim):
    """Group means with an unknown spread, non-centred: a funnel whose neck holds the large spreads."""
    data = np.random.default_rng(1).normal(size=dim - 1)
    grid = np.linspace(-8, 8, 4001)
    marginal = log_normal(data, 0, np.hypot(np.exp(grid), 0.5)[:, None], np) + stats.norm.logpdf(grid)
    return Problem(
        dim,
        lambda x, xp: log_normal(xp.exp(x[..., :1]) * x[..., 1:], data, 0.5, xp),
        special.logsumexp(marginal, b=grid[1] - grid[0]),
    )


def centred(dim):
    """Group means with an unknown spread. chmc_ns gets the centred form, whose neck holds the small spreads."""
    data, spread = 2.5 * np.random.default_rng(2).normal(size=dim - 1), 1.5

    def model():
        import numpyro
        import numpyro.distributions as dist

        means = dist.Normal(np.zeros(dim - 1), numpyro.sample("spread", dist.LogNormal(0.0, spread)))
        numpyro.sample("data", dist.Normal(numpyro.sample("means", means), 1.0), obs=data)

    grid = np.linspace(-8, 8, 4001)
    marginal = log_normal(data, 0, np.hypot(np.exp(spread * grid), 1)[:, None], np) + stats.norm.logpdf(grid)
    return Problem(
        dim,
        lambda x, xp: log_normal(xp.exp(spread * x[..., :1]) * x[..., 1:], data, 1.0, xp),
        special.logsumexp(marginal, b=grid[1] - grid[0]),
        numpyro_model=model,
    )


def horseshoe(dim):
    """Sparse means, each the product of a shared half-Cauchy scale, one of its own, and a normal."""
    count = (dim - 1) // 2
    data = np.random.default_rng(3).normal(size=count) + np.append([10.0, -5.0], np.zeros(count - 2))

    def model():
        import numpyro
        import numpyro.distributions as dist

        shared = numpyro.sample("shared", dist.HalfCauchy(1.0))
        with numpyro.plate("means", count):
            mean = shared * numpyro.sample("local", dist.HalfCauchy(1.0)) * numpyro.sample("normal", dist.Normal())
            numpyro.sample("data", dist.Normal(mean, 1.0), obs=data)

    def log_likelihood(x, xp):
        scales = xp.tan(np.pi / 2 * special.ndtr(x[..., : count + 1]))
        return log_normal(scales[..., :1] * scales[..., 1:] * x[..., count + 1 :], data, 1.0, xp)

    logs, step = np.linspace(-15, 12, 1081, retstep=True)
    mass = step / (np.pi * np.cosh(logs))  # of the log of a half-Cauchy
    widths = np.hypot(1, np.exp(logs[:, None] + logs))
    evidence = mass @ np.prod([stats.norm.pdf(value, 0, widths) @ mass for value in data], axis=0)
    return Problem(2 * count + 1, log_likelihood, np.log(evidence), numpyro_model=model)


def sonar(path):
    """Logistic regression on Gorman and Sejnowski's (1988) data: a header, then rows of a 0/1 label and 60 numbers.

    The evidence is from importance sampling, and is good to 0.004.
    """
    table = np.loadtxt(Path(path), delimiter=",", skiprows=1)
    design = np.column_stack([np.ones(len(table)), stats.zscore(table[:, 1:])])
    against = (design * np.where(table[:, :1] > 0, -1, 1)).T
    return Problem(61, lambda w, xp: -xp.sum(xp.logaddexp(0, w @ against), axis=-1), -108.385)


def problem(name, sonar_path=None):
    """`sonar`, or a family and a dimension such as `gaussian_32`."""
    if name == "sonar":
        return sonar(sonar_path)
    family, dim = name.split("_")
    families = gaussian, ball, modes, spike, staircase, cliff, curved, hierarchy, centred, horseshoe
    return {build.__name__: build for build in families}[family](int(dim))
