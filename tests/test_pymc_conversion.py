"""What a PyMC model could lose on its way to JAX: parameter checks, digits, and errors that PyMC would raise."""

import subprocess
import sys

import jax
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from common import approx, assert_right
from scipy import stats

import chmc_ns
from chmc_ns.model.tracing import build_model

KEY, Y = jax.random.key(0), np.array([0.3, 1.9, -0.4])


@pytest.fixture(autouse=True)
def without_a_compiler():
    with pytensor.config.change_flags(cxx=""):
        yield


def converted(declare):
    with pm.Model() as model:
        declare()
    return chmc_ns.from_pymc(model)


def prior_draws(pair, size):
    """Parameters, log likelihoods and log densities of the coordinates."""
    ours = build_model(*pair)

    def one(key):
        z = ours.draw(key)
        return ours.parameters(z), ours.log_likelihood(z), ours.log_prior(z)

    return jax.device_get(jax.jit(jax.vmap(one))(jax.random.split(KEY, size)))


def test_evidence_loses_the_mass_of_invalid_priors():
    """The data favour the side on which the bounds cross, and a third of the prior lies there."""
    pair = converted(lambda: pm.Normal("y", pm.Uniform("x", 0, pm.Uniform("top", -1, 2)), 0.2, observed=-0.3))
    top = (np.arange(20000) + 0.5) / 10000
    given_top = (stats.norm.cdf(top, -0.3, 0.2) - stats.norm.cdf(0, -0.3, 0.2)) / top
    result = chmc_ns.run(KEY, *pair, num_live=300, target_error=None)
    assert_right(result, np.log(2 / 3 * given_top.mean()))


@pytest.mark.parametrize(
    "child",
    [
        lambda a: pm.Normal("x", 0, a),
        lambda a: pm.Normal("x", pt.sqrt(a)),
        lambda a: pm.Poisson("x", a),
        lambda a: pm.ZeroSumNormal("x", a, shape=3),
        lambda a: pm.GaussianRandomWalk("x", 0, a, init_dist=pm.Normal.dist(), steps=2),
        lambda a: pm.TruncatedNormal("x", 0, 1, lower=0, upper=a),
    ],
)
def test_invalid_prior_is_ruled_out_though_no_data_depend_on_it(child):
    pair = converted(lambda: child(pm.Normal("a")))
    values, log_likelihood, log_density = prior_draws(pair, 40)
    np.testing.assert_array_equal(log_likelihood, np.where(values["a"] > 0, 0, -np.inf))
    assert np.isfinite(log_density).all() and np.isfinite(values["x"]).all()
    worst = {name: x[values["a"].argmin()] for name, x in values.items()}
    assert pair[1].reference(worst).log_likelihood is None


def test_parameters_are_checked_inside_a_scan():
    def declare():
        def step(y, total, p):
            return total + pm.logp(pm.Bernoulli.dist(p + 0 * y + 1e-30 * total), y)

        totals = pytensor.scan(
            step, [pt.constant([1, 1, 1])], [pt.zeros((), "float64")], [pm.Normal("p")], return_updates=False
        )
        pm.Potential("series", totals[-1])

    log_likelihood, prior = converted(declare)
    for p, right in (0.5, 3 * np.log(0.5)), (1.5, -np.inf):
        assert jax.jit(log_likelihood)({"p": p}) == approx(right)
        assert prior.reference({"p": p}).log_likelihood == approx(right)


def test_data_take_the_precision_of_the_run():
    times = 2459000.3 + Y / 100
    with jax.enable_x64(False):
        log_likelihood, _ = converted(lambda: pm.Normal("y", pm.Normal("epoch", 2459000.3), 0.01, observed=times))
    assert log_likelihood({"epoch": 2459000.3}) == approx(stats.norm(2459000.3, 0.01).logpdf(times).sum())


def test_reference_keeps_the_data_of_the_conversion():
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x"), observed=pm.Data("seen", Y))
        log_likelihood, prior = chmc_ns.from_pymc(model)
        pm.set_data({"seen": np.zeros(5)})
    assert prior.reference({"x": 1.0}) == (approx(stats.norm.logpdf(Y, 1).sum()), approx(stats.norm.logpdf(1)), True)
    assert prior.owns(log_likelihood) and not prior.owns(chmc_ns.from_pymc(model)[0])


def test_pymcs_own_jax_back_end_still_turns_on_float64():
    program = """
import chmc_ns, jax, pymc as pm, pytensor, pytensor.tensor as pt
with pm.Model() as model:
    pm.Normal("y", pm.Normal("x", shape=4).reshape((2, 2)), observed=[[0.1, 0.2], [0.3, 0.4]])
log_likelihood, _ = chmc_ns.from_pymc(model)
assert log_likelihood({"x": jax.numpy.zeros(4)}).dtype == "float32" and not jax.config.jax_enable_x64
x = pt.dvector()
assert pytensor.function([x], x + 1e-12, mode="JAX")([1.0])[0] > 1
assert log_likelihood({"x": jax.numpy.zeros(4)}).dtype == "float64"
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_discrete_uniforms_keep_their_lowest_values():
    def declare():
        pm.Mixture("mixed", [0.5, 0.5], [pm.DiscreteUniform.dist(0, 1), pm.DiscreteUniform.dist(1, 4)])

    values, _, log_density = prior_draws(converted(declare), 2000)
    mixed = np.array([2, 3, 1, 1, 1]) / 8
    assert stats.chisquare(np.bincount(values["mixed"]), 2000 * mixed).pvalue > 1e-4
    np.testing.assert_allclose(log_density, np.log(mixed[values["mixed"]]), rtol=1e-6)


def with_a_gap(family):
    seen = pm.Data("seen", np.ones(3))
    family("culprit", pm.HalfNormal("x"), observed=seen)
    seen.set_value(np.array([1.0, np.nan, 2.0]))


GROUPS = np.array([1, 2, 3])


@pytest.mark.parametrize(
    "declare, cause",
    [
        (lambda: pm.Normal("culprit", pm.Normal("a", shape=3)[GROUPS], observed=Y), "index past"),
        (lambda: pm.Normal("culprit", pm.Normal("a", shape=(2, 3))[:, pm.Data("g", -GROUPS - 1)]), "index past"),
        (lambda: pm.Potential("culprit", pt.zeros(3)[GROUPS].inc(pm.Normal("a")) ** 2), "index past"),
        (lambda: pm.Deterministic("culprit", pm.Normal("a", shape=3)[pm.Data("g", np.array(3))]), "index past"),
        (lambda: with_a_gap(pm.Normal), "NaN among"),
        (lambda: with_a_gap(pm.Poisson), "NaN among"),
        (lambda: pm.Uniform("culprit", 1, 0), "invalid parameters"),
    ],
)
def test_faults_are_refused_by_name(declare, cause):
    with pytest.raises(ValueError, match=f"^The variable culprit [a-z ]*{cause}"):
        converted(declare)


def test_integers_that_would_wrap_are_refused():
    def declare():
        times = pt.constant([3_000_000_000, 3_000_050_000], dtype="int64")
        pm.Normal("culprit", times % pm.DiscreteUniform("period", 5, 9), observed=[1.0, 2.0])

    pair = converted(declare)
    with jax.enable_x64(False):
        for attempt in lambda: converted(declare), lambda: build_model(*pair):
            with pytest.raises(ValueError, match="culprit .* 32 bits"):
                attempt()
