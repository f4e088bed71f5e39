"""Unchanged PyMC models."""

import jax
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from common import approx, assert_mean, assert_right
from pytensor.compile.ops import FromFunctionOp
from scipy import stats

import chmc_ns
from chmc_ns.model.tracing import build_model

KEY, Y = jax.random.key(0), np.array([0.3, 1.9, -0.4])


@pytest.fixture(autouse=True)
def without_a_compiler():
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield


def test_names_units_data_deterministics_potentials_and_initial_values():
    with pm.Model() as model:
        mean = pm.Normal("mean", 0, 2, initval=1.0)
        rate = pm.Exponential("rate", 2.0)
        pm.Deterministic("wait", 1 / rate)
        pm.Normal("y", mean, pm.Data("noise", 0.5), observed=Y)
        pm.Potential("pull", -3 * rate)
    result = chmc_ns.run(KEY, *chmc_ns.from_pymc(model), num_live=300, target_error=None)
    assert_right(result, stats.multivariate_normal(cov=0.25 * np.eye(3) + 4).logpdf(Y) + np.log(2 / 5))
    assert set(result.samples) == {"mean", "rate", "wait"}
    np.testing.assert_allclose(result.samples["wait"], 1 / result.samples["rate"])
    assert_mean(result, lambda p: p["rate"], 0.2, 0.2)


def families():
    scale = pm.HalfStudentT("scale", 4, 2)
    pm.Uniform("below", -1, scale)
    for family, parameters in {
        pm.Gamma: (2, 3),
        pm.InverseGamma: (3, 2),
        pm.HalfNormal: (2,),
        pm.HalfCauchy: (2,),
        pm.Cauchy: (1, 2),
        pm.Beta: (2, 3),
        pm.LogNormal: (1, 2),
        pm.LogitNormal: (1, 2),
        pm.Laplace: (1, 2),
        pm.Logistic: (1, 2),
        pm.Gumbel: (1, 2),
        pm.Weibull: (2, 3),
        pm.Pareto: (3, 2),
        pm.AsymmetricLaplace: (2, 1, 3),
    }.items():
        family(family.__name__, *parameters)
    pm.StudentT("t", 3, mu=1, sigma=scale, shape=2)
    pm.Dirichlet("shares", np.array([1.0, 2.0, 3.0]))
    pm.MvNormal("pair", np.ones(2), np.array([[2.0, 0.5], [0.5, 1.0]]))


def counts():
    pm.Binomial("hits", pm.Poisson("tries", 6) + 1, 0.3)
    pm.NegativeBinomial("failures", mu=3, alpha=2)
    pm.BetaBinomial("mixed", n=5, alpha=2, beta=3)
    pm.Bernoulli("coin", 0.3)
    pm.DiscreteUniform("die", 1, 6)
    pm.Categorical("kind", [0.2, 0.3, 0.5])


def composites():
    scale = pm.TruncatedNormal("scale", 1, 2, lower=0.5)
    pm.Truncated("cut", pm.Laplace.dist(0, 1), upper=0.5)
    pm.GaussianRandomWalk("walk", 0.1, scale, init_dist=pm.Normal.dist(), steps=3)
    pm.AR("series", [0.5, -0.2], scale, init_dist=pm.Normal.dist(shape=2), shape=5)
    pm.NormalMixture("y", [0.3, 0.7], [0, 1], scale, observed=Y)


@pytest.mark.parametrize("declare", [families, counts, composites])
def test_prior_times_likelihood_is_pymcs_joint_density(declare):
    with pm.Model() as model:
        declare()
    ours = build_model(*chmc_ns.from_pymc(model), own_density=True)
    z = np.random.default_rng(0).uniform(1, 2, ours.dim)
    values, joint = jax.jit(lambda z: (ours.parameters(z), ours.posterior(0.0, jacobian=False).log_density(z)))(z)
    plain = pm.model.transform.conditioning.remove_value_transforms(model)
    assert joint == approx(plain.compile_logp()({name: np.asarray(x) for name, x in values.items()}))


def test_draws_by_inversion_and_in_order_follow_their_laws():
    with pm.Model() as model:
        pm.TruncatedNormal("tail", 0, 1, lower=3)
        pm.Normal("rising", 0, 1, shape=2, transform=pm.distributions.transforms.ordered, initval=[-1, 1])
    ours = build_model(*chmc_ns.from_pymc(model))
    draws = jax.jit(jax.vmap(lambda key: ours.parameters(ours.draw(key))))(jax.random.split(KEY, 2000))
    assert stats.kstest(draws["tail"], stats.truncnorm(3, np.inf).cdf).pvalue > 1e-4
    assert stats.kstest(draws["rising"][:, 1], lambda x: stats.norm.cdf(x) ** 2).pvalue > 1e-4


def flat():
    pm.Flat("culprit")


def foreign():
    outside = FromFunctionOp(np.cbrt, [pt.dscalar], [pt.dscalar], None)
    pm.Normal("culprit", outside(pm.Normal("x")))


def subsampled():
    pm.Normal("culprit", pm.Normal("x"), observed=Y, total_size=10)


@pytest.mark.parametrize("declare", [flat, foreign, subsampled])
def test_what_cannot_be_handled_is_refused_by_name(declare):
    with pm.Model() as model:
        declare()
    with pytest.raises(ValueError, match="culprit"):
        chmc_ns.from_pymc(model)
