"""Simulated catalogues with a known evidence for each object, in JAX's precision."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import special, stats


class Catalogue(NamedTuple):
    log_likelihood: Callable[[Any, Any], Any]
    prior: Any
    data: np.ndarray  # (objects, points)
    log_evidence: np.ndarray  # (objects,)


def means(count):
    """The cheapest: two means, each measured once."""
    data = np.hypot(1, 0.3) * np.random.default_rng(0).normal(size=(count, 2))
    exact = stats.norm(0, np.hypot(1, 0.3)).logpdf(data).sum(1)
    return Catalogue(lambda x, y: dist.Normal(x, 0.3).log_prob(y).sum(), dist.Normal(np.zeros(2), 1.0), data, exact)


def spectra(count):
    """A line at an unknown place on a sloping continuum."""
    x = np.linspace(-1, 1, 64)
    return separable(count, lambda place, xp: xp.stack([1 + 0 * x, x, xp.exp(-((x - place) ** 2) / 0.005)]), 3.0, 2001)


def light_curves(count):
    """A sinusoid among some 200 peaks of noise, at signal-to-noise ratios from 0 to about 15."""
    times = np.random.default_rng(1).uniform(-50, 50, 64)

    def basis(place, xp):
        return xp.stack([wave(2 * np.pi * (1 + place) * times) for wave in (xp.cos, xp.sin)])

    return separable(count, basis, 0.8, 40_001)


def separable(count, basis, spread, grid_size):
    """Data with unit noise, which are linear in all but one parameter. So only that one needs quadrature."""
    rng, (terms, points) = np.random.default_rng(0), basis(0.0, np).shape
    signals = [spread * rng.normal(size=terms) @ basis(rng.uniform(-1, 1), np) for _ in range(count)]
    data = np.array(signals) + rng.normal(size=(count, points))
    designs = spread * np.array([basis(place, np) for place in (np.arange(grid_size) + 0.5) / grid_size * 2 - 1])
    roots = np.linalg.cholesky(np.eye(terms) + designs @ designs.swapaxes(1, 2))
    whitened, log_det = np.linalg.solve(roots, designs), np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(1)
    gains = [special.logsumexp(np.sum((whitened @ y) ** 2, axis=1) / 2 - log_det, b=1 / grid_size) for y in data]

    def log_likelihood(p, y):
        return dist.Normal(p["amplitudes"] @ basis(p["place"], jnp), 1.0).log_prob(y).sum()

    prior = {"place": dist.Uniform(-1.0, 1.0), "amplitudes": dist.Normal(np.zeros(terms), spread)}
    return Catalogue(log_likelihood, prior, data, stats.norm.logpdf(data).sum(1) + gains)
