"""PyMC priors beyond the common families, `pymc.dims`, black boxes and large deterministics."""

import jax
import numpy as np
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
from common import approx, assert_right
from pymc.distributions import transforms
from pytensor.compile.ops import FromFunctionOp
from scipy import integrate, stats

import chmc_ns
from chmc_ns.model.tracing import build_model

KEY, NUM_DRAWS = jax.random.key(0), 2000


@pytest.fixture(autouse=True)
def without_a_compiler():
    with pytensor.config.change_flags(cxx=""):
        yield


def converted(declare, **options):
    with pm.Model(coords={"group": range(3), "row": range(2)}) as model:
        declare()
    return chmc_ns.from_pymc(model, **options)


def prior_draws(pair, size=NUM_DRAWS):
    """Parameters, their log prior and their log likelihood."""
    ours = build_model(*pair, own_density=True)

    def one(key):
        z = ours.draw(key)
        return ours.parameters(z), ours.own_density(z), ours.log_likelihood(z)

    return jax.device_get(jax.jit(jax.vmap(one))(jax.random.split(KEY, size)))


def shifted_exponential(shift, size):
    return shift + pm.Exponential.dist(1.0, size=size)


@pytest.mark.parametrize(
    "declare, law, needs_numpy",
    [
        (lambda: pm.SkewNormal("x", mu=1, sigma=2, alpha=3), stats.skewnorm(3, 1, 2), True),
        (lambda: pm.CustomDist("x", -1.0, dist=shifted_exponential), stats.expon(-1), False),
        (lambda: pm.CustomDist("x", 0.0, dist=shifted_exponential, transform=transforms.log), stats.expon(), False),
        (lambda: pm.Interpolated("x", np.arange(3.0), np.arange(3.0)), stats.triang(1, 0, 2), True),
    ],
)
def test_draws_and_density_are_those_of_the_law(declare, law, needs_numpy):
    pair = converted(declare)
    values, log_prior, _ = prior_draws(pair)
    assert stats.kstest(values["x"], law.cdf).pvalue > 1e-4
    np.testing.assert_allclose(log_prior, law.logpdf(values["x"]), atol=1e-6)
    assert pair[1].normalised
    assert ("callback" in str(jax.make_jaxpr(pair[1].draw)(KEY))) == needs_numpy


def test_numpy_draws_follow_their_parents():
    values, _, _ = prior_draws(converted(lambda: pm.SkewNormal("x", mu=pm.Normal("m", 0, 9), alpha=3, shape=2)))
    assert stats.kstest((values["x"] - values["m"][:, None]).ravel(), stats.skewnorm(3).cdf).pvalue > 1e-4


def test_correlations_have_the_constant_that_pymc_5_lacks():
    """With eta = 1 they are uniform, on a set whose volume is pi^2 / 2 for n = 3 (Lewandowski et al. 2009)."""
    values, log_prior, _ = prior_draws(converted(lambda: pm.LKJCorr("r", n=3, eta=1.0)))
    if values["r"].ndim == 2:
        first = values["r"][:, 0]
    else:  # PyMC 6 gives the Cholesky factor
        first, log_prior = values["r"][:, 1, 0], log_prior - np.log(values["r"][:, 1, 1])
    np.testing.assert_allclose(log_prior, -np.log(np.pi**2 / 2), rtol=1e-6)
    assert stats.kstest(first, stats.beta(1.5, 1.5, -1, 2).cdf).pvalue > 1e-4


def test_broken_sticks_keep_weights_that_pymcs_draws_lose():
    pair = converted(lambda: pm.StickBreakingWeights("w", pm.Exponential("alpha", 1.0), K=20))
    values, log_prior, _ = prior_draws(pair)
    usual = values["alpha"] > 0.5
    assert (values["w"] > 0).all()
    assert stats.kstest((1 - values["w"][usual, 0]) ** values["alpha"][usual], "uniform").pvalue > 1e-4
    row = values["alpha"].argmax()
    assert pair[1].reference({name: x[row] for name, x in values.items()}).log_prior == approx(log_prior[row])


def test_priors_without_their_constants_count_as_normalised():
    def declare():
        cuts = pm.Normal("cuts", [-0.5, 0.5], 1, transform=transforms.ordered)
        own = pm.CustomDist("own", logp=lambda x: -(x**2) / 2, random=lambda rng, size: rng.normal(size=size))
        pm.Normal("y", pt.stack([cuts[1] - cuts[0], own]), 0.5, observed=[0.7, 0.7])

    gap = stats.norm(1, np.sqrt(2))
    ordered = integrate.quad(lambda x: gap.pdf(x) * stats.norm.pdf(0.7, x, 0.5), 0, np.inf)[0] / gap.sf(0)
    result = chmc_ns.run(KEY, *converted(declare), target_error=0.03)
    assert_right(result, np.log(ordered) + stats.norm(0, np.hypot(1, 0.5)).logpdf(0.7), 0.04)


def test_pymcs_car_is_not_taken_to_be_normalised():
    assert not converted(lambda: pm.CAR("x", np.zeros(2), 1 - np.eye(2), 0.5, 1.0))[1].normalised


def test_named_axes_keep_the_users_order():
    seen = np.arange(6.0).reshape(2, 3)

    def declare():
        means = pmd.Normal("means", pmd.Uniform("centre", -1, 2, dims="group"), dims=("group", "row"))
        effects = pmd.ZeroSumNormal("effects", core_dims=("group",), dims=("group", "row"))
        total = pmd.Deterministic("total", means + effects)
        pmd.Normal("y", total, observed=pmd.as_xtensor(seen, dims=("row", "group")), dims=("row", "group"))

    values, _, log_likelihood = prior_draws(converted(declare))
    np.testing.assert_allclose(values["effects"].sum(1), 0, atol=1e-12)
    assert stats.kstest((values["means"] - values["centre"][..., None]).ravel(), "norm").pvalue > 1e-4
    np.testing.assert_allclose(log_likelihood, stats.norm.logpdf(seen.T, values["total"]).sum((1, 2)))


def test_black_box_is_called_sparingly():
    calls = []

    def solver(x):
        calls.append(1)
        return 2 * x

    def declare():
        doubled = FromFunctionOp(solver, [pt.dvector], [pt.dvector], None)(pm.Normal("x", shape=2))
        pm.Normal("y", pm.Deterministic("doubled", doubled), 0.2, observed=[1.0, -1.0])

    with pytest.warns(UserWarning, match="doubled"):
        pair = converted(declare)
    assert_right(chmc_ns.run(KEY, *pair), 2 * stats.norm(0, np.hypot(2, 0.2)).logpdf(1))
    assert len(calls) < 20_000  # a run without the emulator takes ten times that
    values, _, _ = prior_draws(converted(declare, deterministics=["doubled"]), 3)
    np.testing.assert_array_equal(values["doubled"], 2 * values["x"])


def test_large_deterministics_are_kept_only_if_asked_for():
    def declare():
        slope = pm.Normal("slope")
        pm.Deterministic("mu", slope * np.arange(5000))
        pm.Deterministic("twice", 2 * slope)

    with pytest.warns(UserWarning, match=r"\['mu'\].*deterministics="):
        assert set(prior_draws(converted(declare), 1)[0]) == {"slope", "twice"}
    assert set(prior_draws(converted(declare, deterministics=["mu"]), 1)[0]) == {"slope", "mu"}
    with pytest.raises(ValueError, match="twice"):
        converted(declare, deterministics=["thrice"])


def on_a_simplex(size):
    return pm.Dirichlet.dist(np.ones(3), size=size)


@pytest.mark.parametrize(
    "declare, cause",
    [
        (lambda: pm.Censored("culprit", pm.Normal.dist(), 0, None), "censored"),
        (lambda: pm.CustomDist("culprit", dist=lambda size: pm.Normal.dist(size=size).clip(0, 9)), "point mass"),
        (lambda: pm.CustomDist("culprit", dist=on_a_simplex), "tied together"),
        (lambda: pm.CustomDist("culprit", logp=lambda x: -(x**2)), "random="),
        (lambda: pm.Multinomial("culprit", 5, [0.5, 0.5]), "tied together"),
        (lambda: pm.Normal("culprit", pm.Normal("m", shape=2), transform=transforms.ordered), "other variables"),
        (lambda: pm.Normal("culprit", [9, -9], transform=transforms.ordered), "99.9%"),
        (lambda: pmd.Normal("culprit", transform=pmd.distributions.transforms.log_transform), "transform"),
    ],
)
def test_priors_without_a_density_to_sample_are_refused_by_name(declare, cause):
    with pytest.raises(ValueError, match=f"^The variable culprit .*{cause}"):
        converted(declare)
