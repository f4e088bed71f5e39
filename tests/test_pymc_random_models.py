"""Random small PyMC models, in which our densities must be PyMC's."""

import jax
import numpy as np
import pymc as pm
import pytensor
import pytest
from common import approx
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import stats

import chmc_ns
from chmc_ns.model.tracing import build_model

KEY, SIZE, NUM_MODELS, NUM_DRAWS = jax.random.key(0), 3, 6, 4
MATRIX = np.eye(SIZE) + 0.4


def correlated(name, location, scale):
    factor = pm.LKJCholeskyCov(f"{name}_factor", n=SIZE, eta=2.0, sd_dist=pm.LogNormal.dist(0, 0.3))[0]
    return pm.MvNormal(name, location + np.zeros(SIZE), chol=scale * factor)


# Each takes a name, a location and a positive scale. Those of the last two lists make vectors.
SCALES = [
    lambda name, m, s: pm.HalfNormal(name, s) + 0.2,
    lambda name, m, s: pm.Gamma(name, 3, 1 + s),
    lambda name, m, s: pm.Uniform(name, s, 2 * s),
    lambda name, m, s: pm.TruncatedNormal(name, m, s, lower=0.5, upper=3),
    lambda name, m, s: pm.Binomial(name, 3, pm.math.sigmoid(m)) + 0.5,
    lambda name, m, s: pm.Weibull(name, 3, s),
]
VECTORS = [
    lambda name, m, s: pm.ZeroSumNormal(name, s, shape=SIZE),
    lambda name, m, s: pm.ZeroSumNormal(name, s, shape=(2, SIZE), n_zerosum_axes=2)[0],
    lambda name, m, s: pm.MvStudentT(name, nu=4 + s, mu=m + np.zeros(SIZE), scale=s * MATRIX),
    correlated,
    lambda name, m, s: pm.Dirichlet(name, 1 + s * np.arange(SIZE)),
    lambda name, m, s: pm.Laplace(name, m, s, shape=SIZE, transform=pm.distributions.transforms.ordered),
    lambda name, m, s: pm.GaussianRandomWalk(name, m, s, init_dist=pm.Normal.dist(), steps=SIZE - 1),
    lambda name, m, s: pm.AR(name, [0.5], s, init_dist=pm.Normal.dist(m, shape=1), shape=SIZE),
    lambda name, m, s: pm.NormalMixture(name, [0.3, 0.7], [m, 1], s, shape=SIZE),
    lambda name, m, s: pm.StudentT(name, 5, mu=m, sigma=s, shape=SIZE),
    lambda name, m, s: pm.Normal(name, m, s, shape=SIZE),
    lambda name, m, s: pm.Gumbel(name, m, s, shape=SIZE),
]
# Each takes a vector of locations, a scale and counts.
LIKELIHOODS = [
    lambda m, s, y: pm.StudentT("y", 4, mu=m, sigma=s, observed=pm.Data("seen", y / 3)),
    lambda m, s, y: pm.NegativeBinomial("y", mu=pm.math.log1pexp(m), alpha=s, observed=y),
    lambda m, s, y: pm.Bernoulli("y", logit_p=m / s, observed=y % 2),
    lambda m, s, y: pm.Censored("y", pm.Normal.dist(m, s), lower=0, upper=3, observed=y),
    lambda m, s, y: pm.GARCH11("y", omega=s, alpha_1=0.2, beta_1=0.3, initial_vol=1 + m[0] ** 2, observed=y / 3),
    lambda m, s, y: pm.Potential("y", -pm.math.abs(m - y) / s),
]


def random_model(number):
    """The lists are dealt out among the models, so that every entry is used."""
    deal, rng = np.random.default_rng(0), np.random.default_rng([1, number])
    scales, vectors, likelihoods = (
        deal.permutation(each)[number::NUM_MODELS] for each in (SCALES, VECTORS, LIKELIHOODS)
    )
    with pm.Model() as model:
        location = pm.Normal("location", rng.normal(), rng.uniform(0.5, 1))
        scale = scales[0]("scale", location, pm.LogNormal("spread", 0, rng.uniform(0.1, 0.5)))
        mean = 0
        for index, vector in enumerate(vectors):
            latest = vector(f"vector{index}", location, scale)
            location, mean = latest[rng.integers(SIZE)], mean + rng.normal() * latest[rng.integers(SIZE, size=5)]
        likelihoods[0](pm.Deterministic("mean", mean), scale, rng.integers(4, size=5))
    return model


def at_prior_draws(pair):
    """The parameters, the log likelihood and the log prior of each of a few draws."""
    ours = build_model(*pair, own_density=True)

    @jax.jit
    def one(key):
        z = ours.draw(key)
        log_likelihood = ours.log_likelihood(z)
        return ours.parameters(z), log_likelihood, ours.posterior(log_likelihood, jacobian=False).log_density(z)

    return [jax.device_get(one(key)) for key in jax.random.split(KEY, NUM_DRAWS)]


@pytest.fixture(autouse=True)
def without_a_compiler():
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield


@pytest.mark.parametrize("number", range(NUM_MODELS))
def test_densities_are_pymcs(number):
    model = random_model(number)
    pair = chmc_ns.from_pymc(model)
    plain = remove_value_transforms(model)
    in_pymc = plain.compile_fn([plain.datalogp, plain.varlogp], inputs=plain.value_vars)
    gaps = []
    for values, log_likelihood, log_prior in at_prior_draws(pair):
        right = in_pymc({variable.name: values[variable.name] for variable in plain.free_RVs})
        reference = pair[1].reference(values)
        # PyTensor keeps some constants in float32.
        np.testing.assert_allclose(reference[:2], right, rtol=1e-6, atol=1e-5)
        assert log_likelihood == approx(right[0], rel=1e-6, abs=1e-5)
        gaps.append(log_prior - right[1])
    np.testing.assert_allclose(gaps, 0 if reference.normalised else gaps[0], atol=1e-5)


def test_lkj_prior_has_the_constant_that_pymc_lacks():
    """With n = 2 and eta = 1 the correlation is uniform. The second row is (r, sqrt(1 - r^2)) times a deviation."""
    with pm.Model() as model:
        pm.LKJCholeskyCov("factor", n=2, eta=1.0, sd_dist=pm.Exponential.dist(1.0), compute_corr=False)
    for values, _, log_prior in at_prior_draws(chmc_ns.from_pymc(model)):
        first, across, last = values["factor"]
        second = np.hypot(across, last)
        assert log_prior == approx(stats.expon.logpdf([first, second]).sum() + np.log(last / second**2 / 2))


def test_reference_accepts_a_zero_sum_that_float32_has_rounded():
    with pm.Model() as model:
        pm.ZeroSumNormal("effects", 5.0, shape=4)
    with jax.enable_x64(False):
        pair = chmc_ns.from_pymc(model)
        for values, _, log_prior in at_prior_draws(pair):
            assert pair[1].reference(values).log_prior == approx(log_prior, rel=1e-5)
