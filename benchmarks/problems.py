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


def alike(dim, correlation):
    """The log density of a standard normal vector in which every pair has this correlation."""
    along, across = 1 + (dim - 1) * correlation, 1 - correlation
    constant = -(np.log(along) + (dim - 1) * np.log(across) + dim * np.log(2 * np.pi)) / 2

    def log_density(x, xp):
        mean = xp.mean(x, axis=-1, keepdims=True)
        return constant - (dim * mean[..., 0] ** 2 / along + xp.sum((x - mean) ** 2, axis=-1) / across) / 2

    return log_density


def funnel(dim):
    """The correlated funnel of nautilus's paper (Lange 2023). The box cuts off about 0.001 of it."""
    rest = alike(dim - 1, 0.95)

    def log_likelihood(x, xp):
        neck = x[..., :1]
        return log_normal(neck, 0, 1, xp) + rest(x[..., 1:] * xp.exp(-neck / 2), xp) - (dim - 1) / 2 * neck[..., 0]

    return Problem(dim, log_likelihood, -dim * np.log(20) - 0.001, half_width=10.0)


def rosenbrock(dim):
    """As in nautilus's paper. Each coordinate depends only on the last, so they integrate out one by one."""

    def link(last, x):
        return -100 * (x - last**2) ** 2 - (last - 1) ** 2

    grid, cell = np.linspace(-5, 5, 2001, retstep=True)
    transfer = np.exp(link(grid[:, None], grid)) * cell / 10
    weights = np.full(len(grid), cell / 10)
    for _ in range(dim - 1):
        weights = weights @ transfer
    return Problem(dim, lambda x, xp: xp.sum(link(x[..., :-1], x[..., 1:]), axis=-1), np.log(weights.sum()), 5.0)


def log_gamma(dim):
    """Four peaks, with half of the axes skewed (Beaujean and Caldwell 2013), as in nautilus's paper."""
    skewed, width, offset = np.isin(np.arange(dim), [0, *range(2, dim // 2 + 1)]), 1 / 30, 1 / 6

    def each(x, xp):
        t = x / width
        return xp.where(skewed, t - xp.exp(t), -(t**2 + np.log(2 * np.pi)) / 2) - np.log(width)

    def log_likelihood(x, xp):
        upper, lower = each(x - offset, xp), each(x + offset, xp)
        return xp.sum(xp.where(np.arange(dim) < 2, xp.logaddexp(upper, lower) - np.log(2), upper), axis=-1)

    return Problem(dim, log_likelihood, 0.0, half_width=0.5)


def skewed(dim):
    """Log-gamma densities along random axes, in a box that cuts off nothing."""
    axes, width = np.linalg.qr(np.random.default_rng(5).normal(size=(dim, dim)))[0], 0.2

    def log_likelihood(x, xp):
        t = x @ axes / width
        return xp.sum(t - xp.exp(t) - np.log(width), axis=-1)

    return Problem(dim, log_likelihood, -dim * np.log(10), half_width=5.0)


def bent(dim):
    """A thin Gaussian, off centre and bent into a parabola. In 10 dimensions it is CG10 of JAXNS's benchmarks."""
    correlation, axes = 0.99, np.eye(dim)
    density = alike(dim, correlation)

    def centre(first):
        return 3 * axes[0] + 0.4 * ((first - 3) ** 2 - 1) * axes[1]

    # Given the first coordinate, the rest are jointly normal.
    grid, cell = np.linspace(-8, 8, 1601, retstep=True)
    spread = np.eye(dim - 1) * (2 - correlation) + correlation - correlation**2
    rest = stats.multivariate_normal(cov=spread).logpdf(
        centre(grid[:, None])[:, 1:] + correlation * (grid[:, None] - 3)
    )
    evidence = special.logsumexp(rest + stats.norm.logpdf(grid) + stats.norm.logpdf(grid - 3), b=cell)
    return Problem(dim, lambda x, xp: density(x - centre(x[..., :1]), xp), evidence)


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


def slanted(dim):
    """The same parabolas along random axes."""
    axes, upright = np.linalg.qr(np.random.default_rng(6).normal(size=(dim, dim)))[0], curved(dim)
    return Problem(dim, lambda x, xp: upright.log_likelihood(x @ axes, xp), upright.log_evidence)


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


def period(dim):
    """A period search: one sinusoid at a signal-to-noise ratio of 6, among some 200 peaks of noise.

    The parameters are the frequency, scaled from (0, 2) to the box, and two amplitudes. Those integrate exactly.
    """
    assert dim == 3
    rng = np.random.default_rng(3)
    times = rng.uniform(-50, 50, 100)
    data = 0.85 * np.sin(2 * np.pi * 0.7 * times + 1) + rng.normal(size=100)

    def log_likelihood(x, xp):
        angle = 2 * np.pi * (1 + x[..., :1] / 3) * times
        return log_normal(data, x[..., 1:2] * xp.cos(angle) + x[..., 2:] * xp.sin(angle), 1.0, xp)

    # The box is so much wider than the posterior of the amplitudes that they integrate over the whole plane.
    basis = np.stack([f(2 * np.pi * np.linspace(0.001, 2, 50_000)[:, None] * times) for f in (np.cos, np.sin)], 1)
    precision, pull = basis @ basis.swapaxes(1, 2), basis @ data
    fit = np.sum(pull * np.linalg.solve(precision, pull[..., None])[..., 0], axis=1)
    each = log_normal(data, 0.0, 1.0, np) + (fit - np.linalg.slogdet(precision)[1]) / 2 + np.log(2 * np.pi / 36)
    return Problem(dim, log_likelihood, special.logsumexp(each) - np.log(len(each) * 2 / 1.999), 3.0)


def regression(dim):
    """A linear model with unknown noise, correlated predictors and vague priors."""
    rng, rows, slopes, spread = np.random.default_rng(4), 300, dim - 1, 100.0
    design = rng.normal(size=(rows, slopes)) + 3 * rng.normal(size=(rows, 1))
    data = design @ (10 * rng.normal(size=slopes)) + 0.3 * rng.normal(size=rows)

    def log_likelihood(x, xp):
        residuals = (spread * x[..., 1:] @ design.T - data) * xp.exp(-x[..., :1])
        return log_normal(residuals, 0, 1.0, xp) - rows * x[..., 0]

    # Given the noise, the data are Gaussian along the design's singular vectors.
    (axes, lengths, _), (grid, cell) = np.linalg.svd(design), np.linspace(-3, 1, 4001, retstep=True)
    widths = np.hypot(np.exp(grid)[:, None], spread * np.append(lengths, np.zeros(rows - slopes)))
    evidence = special.logsumexp(log_normal(data @ axes, 0, widths, np) + stats.norm.logpdf(grid), b=cell)
    return Problem(dim, log_likelihood, evidence)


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
    family, dim = name.rsplit("_", 1)
    families = gaussian, modes, spike, staircase, cliff, curved, hierarchy, centred, horseshoe
    families += funnel, rosenbrock, log_gamma, skewed, slanted, bent, period, regression
    return {build.__name__: build for build in families}[family](int(dim))
