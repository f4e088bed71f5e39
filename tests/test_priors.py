"""Every kind of prior gives the evidence that it should."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import approx, assert_mean, assert_right
from jax.scipy.special import ndtri
from jax.scipy.stats import norm
from scipy import special, stats

import chmc_ns
from chmc_ns.model.tracing import build_model

KEY = jax.random.key(0)
# Seven events under a Gamma(2, 1) rate, and 3 heads in 20 under a Beta(1, 2) bias.
CONJUGATE = special.gammaln(9) - 9 * np.log(2) + special.betaln(4, 19) - special.betaln(1, 2)


def counts(rate, bias):
    return 7 * jnp.log(rate) - rate + 3 * jnp.log(bias) + 17 * jnp.log1p(-bias)


def test_a_nested_pytree_of_constrained_distributions():
    faces = np.array([9, 0, 3])
    prior = {"pair": (dist.Gamma(2.0, 1.0), dist.Beta(1.0, 2.0)), "die": [dist.Dirichlet(np.ones(3))]}
    result = chmc_ns.run(KEY, lambda p: counts(*p["pair"]) + faces @ jnp.log(p["die"][0]), prior)
    assert_right(result, CONJUGATE + np.log(2) + special.gammaln(1 + faces).sum() - special.gammaln(15))
    assert_mean(result, lambda p: p["die"][0], (1 + faces) / 15, 0.12)


def test_walls_in_the_priors_own_coordinates_and_refining_an_unnormalised_density():
    def sample(key):
        first, second = jax.random.split(key)
        return {"rate": jax.random.gamma(first, 2.0), "bias": jax.random.beta(second, 1.0, 2.0)}

    prior = chmc_ns.Prior(
        sample,
        lambda p: jnp.log(p["rate"]) - p["rate"] + jnp.log1p(-p["bias"]) + 5.0,
        lambda p: jnp.array([p["rate"], p["bias"], 1 - p["bias"]]),
    )

    def log_likelihood(p):
        return counts(**p)

    result = chmc_ns.run(KEY, log_likelihood, prior)
    assert_right(result, CONJUGATE)
    assert_mean(result, lambda p: p["rate"], 4.5, 1.5)
    assert result.diagnostics.num_nan == 0  # the likelihood is NaN only beyond the walls
    assert_right(chmc_ns.refine(KEY, result, log_likelihood, prior), CONJUGATE, largest_error=0.011)


def test_a_unit_cube_with_a_periodic_axis():
    def transform(u):
        return {"angle": 2 * np.pi * u[0], "x": 3 * ndtri(u[1])}

    prior = chmc_ns.Prior.from_unit_cube(transform, 2, periodic=[0])
    result = chmc_ns.run(KEY, lambda p: 20 * jnp.cos(p["angle"]) + norm.logpdf(p["x"], 1, 0.1), prior)
    assert_right(result, np.log(special.i0(20)) + stats.norm(0, np.hypot(3, 0.1)).logpdf(1))
    assert len(result.modes()) == 1


def test_angles_wrap_round():
    prior = {"circular": dist.VonMises(0.0, 2.0), "phase": chmc_ns.Periodic(np.zeros(2), 1.0)}
    result = chmc_ns.run(KEY, lambda p: 30 * (jnp.cos(2 * np.pi * p["phase"]).sum() - jnp.cos(p["circular"])), prior)
    assert_right(result, np.log(special.i0(30) ** 2 * special.i0(28) / special.i0(2)))
    assert np.all((result.samples["phase"] >= 0) & (result.samples["phase"] <= 1))
    assert_mean(result, lambda p: p["phase"] > 0.5, 0.5, 0.5)
    assert len(result.modes()) == 1


def test_integers_and_categories_beside_a_real_number():
    shifts, shares = np.array([0.0, 3.0, -2.0]), np.array([0.5, 0.2, 0.3])
    prior = {
        "count": dist.Poisson(4.0),
        "kind": dist.Categorical(shares),
        "switches": dist.Bernoulli(np.full(3, 0.3)),
        "x": dist.Normal(0.0, 1.0),
    }

    def log_likelihood(p):
        shift = jnp.asarray(shifts)[p["kind"]]
        return norm.logpdf(p["x"] + shift, 2, 0.2) + norm.logpdf(p["count"], 9, 1) + 2 * p["switches"].sum()

    kinds = shares * stats.norm(shifts, np.hypot(1, 0.2)).pdf(2)
    numbers = stats.poisson(4).pmf(np.arange(40)) * stats.norm(9, 1).pdf(np.arange(40))
    result = chmc_ns.run(KEY, log_likelihood, prior)
    assert_right(result, np.log(kinds.sum() * numbers.sum() * (0.7 + 0.3 * np.e**2) ** 3))
    assert result.samples["count"].dtype.kind == "i"
    assert_mean(result, lambda p: p["kind"] == 1, kinds[1] / kinds.sum(), 0.5)
    assert_mean(result, lambda p: p["count"], np.average(np.arange(40), weights=numbers), 1.0)


@pytest.mark.parametrize(
    "prior",
    [
        dist.Uniform(-3.0, 5.0),
        dist.LogUniform(1.0, 100.0),
        dist.TruncatedNormal(1.0, 2.0, low=0.0),
        dist.HalfCauchy(2.0).expand((1,)).to_event(1),
        dist.Cauchy(1.0, 2.0),
        dist.VonMises(1.0, 3.0),
        dist.DiscreteUniform(-2, 3),
        dist.Binomial(5, 0.3),
        dist.Geometric(0.5),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_coordinates_have_a_unit_density_that_matches_the_draws(prior):
    model = build_model(jnp.sum, prior)
    edges = np.linspace(0, 2 * np.pi, 30_001) if model.target().periodic.any() else np.linspace(-30, 30, 30_001)
    masses = np.exp(jax.vmap(model.log_prior)((edges[1:, None] + edges[:-1, None]) / 2)) * np.diff(edges)
    assert masses.sum() == approx(1, abs=1e-6)
    draws = jax.vmap(model.draw)(jax.random.split(KEY, 3000))[:, 0]
    assert stats.kstest(draws, lambda z: np.interp(z, edges[1:], np.cumsum(masses))).pvalue > 1e-4


def test_a_distribution_of_ones_own_keeps_its_attributes():
    class Shifted(dist.Distribution):
        support = dist.constraints.real

        def __init__(self, shift):
            self.shift = shift
            super().__init__()

        def sample(self, key, sample_shape=()):
            return self.shift + jax.random.normal(key, sample_shape)

        def log_prob(self, value):
            return norm.logpdf(value, self.shift)

    assert build_model(jnp.sum, Shifted(3.0)).log_prior(jnp.array([3.0])) == approx(norm.logpdf(0.0))
