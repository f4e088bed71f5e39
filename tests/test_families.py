"""The contract of every NumPyro prior: in our coordinates the density is 1 in all, and is the law of the draws."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as d
import pytest
from numpyro.distributions import constraints
from numpyro.distributions import transforms as t
from scipy import stats

import chmc_ns
from chmc_ns.priors import sites

KEY, DRAWS = jax.random.key(0), 2000
CHANCE = 1e-5  # of a false alarm in each comparison, of which there are some hundreds
T, A = d.TransformedDistribution, np.array
COVARIANCE = A([[1.0, 0.4], [0.4, 2.0]])
TRIL, CORRELATION = np.linalg.cholesky(COVARIANCE), A([[1.0, 0.4], [0.4, 1.0]])


def mix(*parts, **options):
    return d.MixtureGeneral(d.Categorical(A([0.3, 0.7])), list(parts), **options)


def same(parts):
    return d.MixtureSameFamily(d.Categorical(A([0.3, 0.7])), parts)


# GaussianCopulaBeta is left out, because NumPyro needs TensorFlow Probability to draw from it.
NAMED = {
    "AsymmetricLaplace": (1.0, 2.0, 0.5),
    "AsymmetricLaplaceQuantile": (1.0, 0.5, 0.3),
    "BernoulliLogits": (0.5,),
    "BernoulliProbs": (0.3,),
    "Beta": (0.7, 2.0),
    "BetaBinomial": (2.0, 3.0, 6),
    "BetaNegativeBinomial": (9.0, 9.0, 2.0),
    "BetaProportion": (0.3, 4.0),
    "BinomialLogits": (0.5, 4),
    "BinomialProbs": (0.3, 5),
    "CAR": (np.zeros(2), 0.5, 1.0, 1 - np.eye(2)),
    "CategoricalLogits": (A([0.0, 1.0, -1.0]),),
    "CategoricalProbs": (A([0.4, 0.0, 0.6]),),
    "Cauchy": (1.0, 2.0),
    "Chi2": (3.0,),
    "CirculantNormal": (np.zeros(2), A([2.0, 0.5])),
    "Dagum": (2.0, 3.0, 1.5),
    "Dirichlet": (A([1.0, 2.0, 3.0]),),
    "DiscreteUniform": (-2, 3),
    "DoublyTruncatedPowerLaw": (-2.0, 1.0, 5.0),
    "Exponential": (2.0,),
    "Gamma": (2.0, 3.0),
    "GammaPoisson": (2.0, 1.0),
    "GaussianRandomWalk": (1.0, 2),
    "GaussianStateSpace": (2, A([[0.5]]), A([[1.0]])),
    "GeometricLogits": (0.2,),
    "GeometricProbs": (0.4,),
    "Gompertz": (1.0, 2.0),
    "Gumbel": (1.0, 2.0),
    "HalfCauchy": (2.0,),
    "HalfNormal": (2.0,),
    "HurdleNegativeBinomial2": (0.3, 2.0, 3.0),
    "HurdlePoisson": (0.3, 2.0),
    "InverseGamma": (3.0, 2.0),
    "InverseWishart": (5.0, COVARIANCE),
    "InverseWishartCholesky": (5.0, COVARIANCE),
    "Kumaraswamy": (2.0, 3.0),
    "LKJ": (2, 2.0),
    "LKJCholesky": (3, 2.0),
    "Laplace": (1.0, 2.0),
    "Levy": (1.0, 2.0),
    "LogNormal": (1.0, 0.5),
    "LogUniform": (1.0, 100.0),
    "Logistic": (1.0, 2.0),
    "LowRankMultivariateNormal": (np.zeros(2), np.ones((2, 1)), np.ones(2)),
    "LowerTruncatedPowerLaw": (-2.5, 1.0),
    "MatrixNormal": (np.zeros((2, 1)), TRIL, np.eye(1)),
    "MultivariateNormal": (np.ones(2), COVARIANCE),
    "MultivariateStudentT": (8.0, np.ones(2), TRIL),
    "NegativeBinomial2": (2.0, 3.0),
    "NegativeBinomialLogits": (3.0, -0.5),
    "NegativeBinomialProbs": (3.0, 0.4),
    "Normal": (1.0, 2.0),
    "OrderedLogistic": (0.5, A([-1.0, 1.0])),
    "Pareto": (2.0, 3.0),
    "Poisson": (4.0,),
    "RelaxedBernoulliLogits": (0.8, 0.5),
    "SineBivariateVonMises": (0.0, 0.5, 2.0, 3.0, 0.5),
    "SoftLaplace": (1.0, 2.0),
    "StudentT": (3.0, 1.0, 2.0),
    "TruncatedPolyaGamma": (),
    "Uniform": (-3.0, 5.0),
    "VonMises": (1.0, 3.0),
    "Weibull": (2.0, 1.5),
    "Wishart": (5.0, COVARIANCE),
    "WishartCholesky": (5.0, COVARIANCE),
    "ZeroInflatedPoisson": (0.3, 2.0),
    "ZeroSumNormal": (1.0, (3,)),
}
MADE = {
    "Levy, expanded": lambda: d.Levy(1.0, 2.0).expand((1,)),
    "exp of uniform": lambda: T(d.Uniform(0.0, 1.0), t.ExpTransform()),
    "shifted": lambda: T(d.Exponential(2.0), t.AffineTransform(1.0, 2.0)),
    "decreasing": lambda: T(d.Exponential(2.0), t.AffineTransform(1.0, -2.0, domain=constraints.positive)),
    "backwards": lambda: T(d.Kumaraswamy(2.0, 3.0), t.AffineTransform(1.0, -2.0, domain=constraints.unit_interval)),
    "chain": lambda: T(d.HalfNormal(1.0), [t.AffineTransform(0.0, -1.0), t.ExpTransform(), t.PowerTransform(-2.0)]),
    "logit": lambda: T(d.Uniform(0.0, 1.0), t.SigmoidTransform().inv),
    "of Pareto": lambda: T(d.Pareto(2.0, 3.0), t.ExpTransform().inv),
    "of an angle": lambda: T(d.VonMises(1.0, 1.0), t.AffineTransform(0.0, 2.0)),
    "of a count": lambda: T(d.DiscreteUniform(0, 3), t.AffineTransform(1.0, 0.5)),
    "expanded": lambda: T(d.Uniform(0.0, 1.0), t.ExpTransform()).expand((2,)).to_event(1),
    "both signs": lambda: T(d.Exponential(1.0), t.AffineTransform(0.0, A([1.0, -2.0]))),
    "ordered": lambda: T(d.Normal(np.zeros(2), 1.0), t.OrderedTransform()),
    "ordered, positive": lambda: T(d.Normal(np.zeros(2), 0.5), [t.OrderedTransform(), t.ExpTransform()]),
    "scaled simplex": lambda: T(d.Dirichlet(A([2.0, 3.0])), t.AffineTransform(0.0, 2.0)),
    "left truncated": lambda: d.TruncatedNormal(1.0, 2.0, low=0.0),
    "right truncated": lambda: d.TruncatedCauchy(1.0, 2.0, high=0.0),
    "truncated": lambda: d.TruncatedDistribution(d.Logistic(1.0, 2.0), low=0.0, high=3.0),
    "truncated at infinity": lambda: d.TruncatedNormal(0.0, 1.0, low=A([0.0, -np.inf]), high=A([np.inf, 1.0])),
    "folded": lambda: d.FoldedDistribution(d.Normal(1.0, 1.0)),
    "folded across zero": lambda: d.FoldedDistribution(d.Uniform(-1.0, 2.0)),
    "folded below zero": lambda: d.FoldedDistribution(d.TruncatedNormal(0.0, 1.0, high=-1.0)),
    "mixed normals": lambda: same(d.Normal(A([-1.0, 2.0]), 1.0)),
    "mixed, overlapping": lambda: mix(d.Uniform(0.0, 2.0), d.Uniform(1.0, 4.0)),
    "mixed, disjoint": lambda: mix(d.Uniform(0.0, 1.0), d.Uniform(2.0, 4.0)),
    "mixed, unlike": lambda: mix(d.Normal(0.0, 1.0), d.LogNormal(0.0, 1.0), support=constraints.real),
    "mixed, transformed": lambda: same(T(d.Uniform(A([0.0, 2.0]), A([1.0, 3.0])), t.ExpTransform())),
    "mixed vectors": lambda: mix(*(d.Uniform(np.zeros(2), high).to_event(1) for high in (1.0, 2.0))),
    "mixed simplexes": lambda: same(d.Dirichlet(A([[2.0, 3.0], [4.0, 2.0]]))),
    "mixed angles": lambda: same(d.VonMises(A([-1.0, 3.0]), 2.0)),
    "mixed integers": lambda: mix(d.DiscreteUniform(0, 1), d.DiscreteUniform(4, 6)),
    "mixed categories": lambda: mix(d.Categorical(np.ones(2) / 2), d.Categorical(np.ones(4) / 4)),
    "log of a mixture": lambda: T(
        mix(d.Uniform(0.0, 1.0), d.Pareto(2.0, 3.0), support=constraints.positive), t.ExpTransform().inv
    ),
    "zero-inflated": lambda: d.ZeroInflatedDistribution(d.DiscreteUniform(2, 4), gate_logits=-1.0),
    "hurdle": lambda: d.HurdleDistribution(d.DiscreteUniform(2, 4), gate=0.3),
    "not censored": lambda: d.RightCensoredDistribution(d.Exponential(2.0), False),
    "copula": lambda: d.GaussianCopula(d.Exponential(np.ones(2)), CORRELATION),
    "diffusion": lambda: d.EulerMaruyama(A([0.0, 1.0]), lambda x, time: (-x / 2, 1.0), d.Uniform(0.0, 1.0)),
}
OTHERS = {
    "gamma, left truncated": lambda: d.TruncatedGamma(2.0, 1.0, low=1.0),
    "gamma, right truncated": lambda: d.TruncatedGamma(2.0, 1.0, high=3.0),
    "gamma, truncated": lambda: d.TruncatedGamma(2.0, 1.0, low=1.0, high=3.0),
    "skewed": lambda: d.SineSkewed(d.VonMises(A([0.5]), 2.0).to_event(1), A([0.4])),
    "periodic": lambda: chmc_ns.Periodic(1.0, 3.0),
}
REFUSED = {
    "improper": lambda: d.ImproperUniform(constraints.real, (), ()),
    "is improper": lambda: d.Uniform(0.0, np.inf),
    "no evidence": lambda: T(d.ImproperUniform(constraints.real, (), ()), t.ExpTransform()),
    "masked": lambda: d.Normal().mask(False).expand((2,)),
    "Delta": lambda: d.Delta(1.0),
    "scalar discrete": lambda: d.Multinomial(3, np.ones(2) / 2),
    "DirichletMultinomial": lambda: d.DirichletMultinomial(np.ones(2), 3),
    "ProjectedNormal": lambda: d.ProjectedNormal(np.ones(2)),
    "HurdleGamma": lambda: d.HurdleGamma(0.3, 2.0),
    "HurdleLogNormal": lambda: d.HurdleLogNormal(0.3),
    "point mass": lambda: mix(d.Delta(0.0), d.Normal(), support=constraints.real),
    "discrete part": lambda: mix(d.Poisson(1.0), d.Normal(), support=constraints.real),
    "FoldedDistribution": lambda: d.FoldedDistribution(d.Poisson(1.0)),
    "fewer dimensions": lambda: mix(
        d.Dirichlet(np.ones(2)), d.Normal(np.zeros(2)).to_event(1), support=constraints.real_vector
    ),
    "AbsTransform": lambda: T(d.Normal(), t.AbsTransform()),
    "censored": lambda: d.LeftCensoredDistribution(d.Normal(), True),
    "is censored": lambda: d.RightCensoredDistribution(d.Normal(), A([False, True])),
    "truncated distribution": lambda: d.IntervalCensoredDistribution(d.Normal(), False, False),
}


def functions(prior, rebuilt):
    """Batched drawing and decoding, on flat coordinates."""

    def draws(prior):
        z = jax.vmap(lambda key: sites.draw(key, prior))(jax.random.split(KEY, DRAWS))
        return z.reshape(DRAWS, -1)

    def decode(prior, z):
        shape = jax.eval_shape(lambda: sites.draw(KEY, prior)).shape
        values, densities = jax.vmap(lambda z: sites.decode(prior, z.reshape(shape)))(z)
        return values.reshape(len(z), -1), densities

    if rebuilt:
        return (lambda: jax.jit(draws)(prior)), lambda z: jax.jit(decode)(prior, z)
    return jax.jit(lambda: draws(prior)), jax.jit(lambda z: decode(prior, z))


def by_quadrature(prior, z, decode):
    # Cells of an integer end on the grid. A jump elsewhere costs at most its height times a step.
    edges = np.linspace(0, 2 * np.pi, 60_001) if sites.is_periodic(prior) else np.linspace(-30, 30, 60_001)
    values, densities = map(np.asarray, decode((edges[1:, None] + edges[:-1, None]) / 2))
    masses = np.exp(densities) * np.diff(edges)
    assert abs(masses.sum() - 1) < 1e-3
    assert stats.kstest(z[:, 0], lambda x: np.interp(x, edges[1:], np.cumsum(masses))).pvalue > CHANCE
    return values, masses


def by_importance(z, decode, size=100_000):
    proposal = stats.multivariate_t(z.mean(0), 2 * np.cov(z.T), df=3, seed=0)
    points = proposal.rvs(size)
    values, densities = map(np.asarray, decode(points))
    # Far out in the proposal's tails values overflow, and matrices round to singular ones.
    sound = (np.abs(points).max(1) < 30) & ~np.isnan(densities)
    masses = np.exp(np.where(sound, densities - proposal.logpdf(points), -np.inf)) / size
    error = masses.std() * np.sqrt(size)
    assert error < 0.01 and abs(masses.sum() - 1) < stats.norm.isf(CHANCE / 2) * error
    assert_same_law(z, points, masses)
    return values, masses


def assert_same_law(draws, points, masses):
    """Each entry's distribution function agrees at its quartiles, to within the noise of both sides."""
    for drawn, column in zip(draws.T, points.T, strict=True):
        for level in np.quantile(drawn, [0.25, 0.5, 0.75]) + 1e-9:
            share = masses[column <= level].sum() / masses.sum()
            error = np.sqrt(0.25 / len(drawn) + 0.25 * (masses**2).sum() * (points.shape[1] > 1))
            assert abs(np.mean(drawn <= level) - share) < stats.norm.isf(CHANCE / 2) * error


# These pass through jit, which rebuilds them with traced parameters and no validation. BOTH also run as they are.
BOTH = ["exp of uniform", "decreasing", "backwards", "truncated at infinity", "folded across zero", "mixed, disjoint"]
REBUILT = [
    "Levy, expanded",
    "chain",
    "logit",
    "expanded",
    "truncated",
    "mixed, transformed",
    "mixed integers",
    "hurdle",
]
CASES = [(name, name in REBUILT) for name in [*NAMED, *MADE, *OTHERS]] + [(name, True) for name in BOTH]


@pytest.mark.parametrize(("name", "rebuilt"), CASES)
def test_the_contract(name, rebuilt):
    prior = getattr(d, name)(*NAMED[name]) if name in NAMED else (MADE | OTHERS)[name]()
    sites.check("x", prior)
    draw, decode = functions(prior, rebuilt)
    z = np.asarray(draw())
    values, masses = by_quadrature(prior, z, decode) if z.shape[1] == 1 else by_importance(z, decode)
    if name in MADE:
        # For these we work out the support and the density ourselves, so NumPyro's own draws are the judge.
        assert_same_law(np.asarray(jax.jit(lambda: prior.sample(KEY, (DRAWS,)))()).reshape(DRAWS, -1), values, masses)


@pytest.mark.parametrize("words", REFUSED)
def test_what_cannot_be_a_prior_is_refused_by_name(words):
    with pytest.raises(ValueError, match=f"The prior of theta .*{words}"):
        sites.check("theta", REFUSED[words]())


@pytest.mark.parametrize(
    "make",
    [
        lambda: T(d.Normal(1.0, 2.0), [t.AffineTransform(1.0, 3.0), t.SigmoidTransform()]),
        lambda: T(d.Normal(1.0, 2.0), t.SoftplusTransform()),
        lambda: T(d.Cauchy(1.0, 2.0), t.AffineTransform(1.0, -3.0)),
        lambda: T(d.Exponential(2.0), [t.AffineTransform(0.0, 3.0), t.PowerTransform(-2.0)]),
        lambda: T(d.Uniform(0.0, 1.0), t.AffineTransform(2.0, 3.0, domain=constraints.unit_interval)),
        lambda: T(d.Normal(np.ones(2), 2.0), t.CatTransform([t.AffineTransform(1.0, 2.0), t.ExpTransform()], -1)),
        MADE["logit"],
        MADE["folded"],
        MADE["truncated"],
        MADE["right truncated"],
        MADE["mixed, unlike"],
    ],
)
def test_a_true_declared_support_keeps_the_coordinates_that_stored_results_are_in(make):
    prior = make()
    z = jnp.full(prior.shape(), 0.7)
    expected = d.biject_to(prior.support)(z)
    assert np.allclose([sites.decode(prior, z)[0], jax.jit(sites.decode)(prior, z)[0]], expected, rtol=1e-12)


@pytest.mark.parametrize("name", ["folded below zero", "mixed, disjoint", "mixed, unlike", "mixed, transformed"])
def test_decoding_is_silent_and_has_a_gradient_where_a_part_has_no_mass(name):
    prior = MADE[name]()
    with warnings.catch_warnings(action="error"):
        sites.decode(prior, jnp.array(-0.5))
    assert np.isfinite(jax.jit(jax.vmap(jax.grad(lambda z: sites.decode(prior, z)[1])))(jnp.linspace(-3, 3, 25))).all()


def test_a_certain_outcome_is_the_only_one():
    assert sites.decode(d.Bernoulli(1.0), jnp.array(0.5))[1] == -np.inf


def test_bounds_that_depend_on_another_site():
    def model():
        scale = numpyro.sample("scale", d.Normal(0.0, 1.0))
        scaled = T(d.Exponential(1.0), t.AffineTransform(0.0, scale))
        numpyro.sample("x", T(scaled, t.ExpTransform()))
        numpyro.sample("y", d.FoldedDistribution(scaled))

    prior = chmc_ns.from_numpyro(model)[1]
    z = dict(zip(["scale", "x", "y"], np.random.default_rng(0).normal(size=(3, 50)), strict=True))
    gradient, values = jax.jit(jax.vmap(jax.grad(lambda z: prior.decode(z)[::-1], has_aux=True)))(z)
    assert np.array_equal(values["x"] > 1, values["scale"] > 0)
    assert np.isfinite(jax.tree.leaves(gradient)).all()
