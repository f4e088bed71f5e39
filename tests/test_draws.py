"""The evidence from another sampler's draws, in whatever form they come."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pymc as pm
import pytest
import xarray
from common import ARGS, PRIOR, WIDTH, Y, assert_mean, assert_right, assert_same, box, exact, log_likelihood
from jax.scipy.stats import norm
from scipy import special, stats

import chmc_ns
from chmc_ns import Fault, evidence_from_draws
from chmc_ns.core import xp
from chmc_ns.model.encoding import Encoder
from chmc_ns.model.likelihood import Likelihood
from chmc_ns.model.tracing import build_model
from chmc_ns.priors.names import by_name

KEY, SHRUNK = jax.random.key(0), 1 / (1 + WIDTH**2)
NOISE = np.random.default_rng(0).normal(size=(2, 500, 3))
TABLE = SHRUNK * Y + WIDTH * np.sqrt(SHRUNK) * NOISE


def named(table):
    return {"a": table[..., 0], "b": table[..., 1:]}


def fit(draws, **options):
    return evidence_from_draws(KEY, draws, log_likelihood, PRIOR, args=ARGS, **options)


@cache
def usual():
    return fit(named(TABLE))


def test_exact_draws_give_the_evidence_and_an_ordinary_result(tmp_path):
    result = usual()
    assert_right(result, exact(), largest_error=0.01)
    assert_mean(result, lambda p: p["a"], SHRUNK * Y[0], WIDTH)
    assert "Nested" not in str(result) and result.effective_sample_size > 2000
    chmc_ns.save(tmp_path / "result", result)
    assert_same(chmc_ns.load(tmp_path / "result"), result)
    finer = chmc_ns.refine(KEY, result, log_likelihood, PRIOR, args=ARGS, target_error=0.002)
    assert_right(finer, exact(), largest_error=0.002)
    assert abs(chmc_ns.compare({"first": result, "finer": finer}).probability["first"] - 0.5) < 0.01
    means = (
        result.to_anesthetic()["a"].mean(),
        result.to_getdist().mean("a"),
        result.to_arviz(KEY).posterior["a"].mean(),
    )
    np.testing.assert_allclose(means, SHRUNK * Y[0], atol=4 * WIDTH / np.sqrt(1000))
    assert len(result.modes()) == 1


def test_every_container_gives_the_same_result():
    chains = xarray.Dataset({"a": (("chain", "draw"), TABLE[..., 0]), "b": (("chain", "draw", "k"), TABLE[..., 1:])})
    forms = [
        named(TABLE) | {"derived": np.full((2, 500, 7), np.nan)},
        jax.tree.map(jnp.asarray, named(TABLE)),
        TABLE.swapaxes(0, 1),  # as emcee has them
        chains.transpose("k", "draw", "chain"),
        xarray.DataTree.from_dict({"posterior": chains}),
    ]
    for form in forms:
        assert fit(form).log_evidence == usual().log_evidence
    assert fit(chains.stack(sample=("chain", "draw"))).log_evidence == fit(TABLE.reshape(-1, 3).tolist()).log_evidence


def test_the_columns_of_an_array_follow_the_order_of_the_prior():
    result = evidence_from_draws(KEY, TABLE[..., [1, 2, 0]], log_likelihood, dict(reversed(PRIOR.items())), args=ARGS)
    assert result.log_evidence == usual().log_evidence


def test_the_draws_of_a_list_of_priors_are_a_list():
    def of_list(p, *args):
        return log_likelihood(dict(zip("ab", p, strict=True)), *args)

    result = evidence_from_draws(KEY, list(named(TABLE).values()), of_list, list(PRIOR.values()), args=ARGS)
    assert result.log_evidence == usual().log_evidence


def test_a_chain_that_is_slow_counts_for_less():
    slow = np.repeat(TABLE[0, :200], 20, axis=0)
    result = fit(slow)
    assert_right(result, exact(), largest_error=0.01)
    assert len(result.log_weights) < 4000 + 400  # the stage's own draws, and about one for each 20 of the chain


@pytest.mark.parametrize("wrong", [TABLE + 3 * WIDTH, TABLE - 0.7 * WIDTH * NOISE, TABLE + 2 * WIDTH * NOISE])
def test_draws_that_are_displaced_too_narrow_or_too_wide_are_put_right(wrong):
    result = fit(wrong)
    assert_right(result, exact(), largest_error=0.012)
    assert_mean(result, lambda p: (p["a"] - SHRUNK * Y[0]) ** 2, SHRUNK * WIDTH**2, np.sqrt(2) * WIDTH**2)


@pytest.mark.filterwarnings("ignore::chmc_ns.UnreliableWarning")
def test_draws_that_lack_one_side_of_a_coordinate_among_many_give_no_confident_miss():
    noise = np.random.default_rng(0).normal(size=(3, 2000, 100))[2]
    noise[:, 0] = np.abs(noise[:, 0])

    def log_density(x):
        return jnp.sum(norm.logpdf(3 * jnp.arcsinh(x / 3)) - jnp.log1p((x / 3) ** 2) / 2)

    result = evidence_from_draws(jax.random.key(1), 3 * np.sinh(noise / 3), log_density)
    assert not result.reliable or abs(result.log_evidence) < 4 * result.log_evidence_error


def test_a_small_budget_is_kept_and_no_estimate_is_a_fault():
    assert_right(result := fit(TABLE, max_evaluations=5000), exact(), largest_error=0.02)
    assert result.num_evaluations <= 5000
    with pytest.warns(chmc_ns.UnreliableWarning, match="only a guess"):
        far = evidence_from_draws(
            KEY, np.random.default_rng(0).normal(size=(500, 30)), lambda x: -50 * x @ x, max_evaluations=4000
        )
    assert far.diagnostics.faults & Fault.UNMEASURED and far.log_evidence_error == np.inf


def test_a_mode_that_the_chain_missed_is_put_back():
    def two_peaks(x):
        return jnp.logaddexp(norm.logpdf(x, -2, 0.3).sum(), np.log(3) + norm.logpdf(x, 2, 0.2).sum())

    for prior, truth in (box(3, -5.0, 5.0), np.log(4e-3)), (None, np.log(4)):
        result = evidence_from_draws(KEY, 0.3 * NOISE - 2, two_peaks, prior)
        assert_right(result, truth, largest_error=0.01)
        assert_mean(result, lambda x: x[0] > 0, 0.75, 0.44)


@pytest.mark.parametrize("library", [jax.scipy.stats, stats], ids=["jax", "numpy"])
def test_one_density_needs_no_prior(library):
    def log_density(p, shift):
        return library.norm.logpdf(p["a"] - shift) + library.norm.logpdf(p["b"], p["a"] - shift).sum() + 2.0

    draws = {"a": NOISE[..., 0] + 1e9, "b": NOISE[..., :1] + NOISE[..., 1:]}
    draws |= {} if library is stats else {"unread": NOISE}
    with jax.enable_x64(False):
        result = evidence_from_draws(KEY, draws, log_density, args=(np.float64(1e9),))
        assert_right(result, 2.0, largest_error=0.01)
        finer = chmc_ns.refine(KEY, result, log_density, None, args=(np.float64(1e9),), target_error=0.004)
    assert_right(finer, 2.0, largest_error=0.004)


def test_numpy_functions_and_a_table_by_name():
    model = chmc_ns.from_numpy(
        lambda x: stats.norm.logpdf(x, Y, WIDTH).sum(1), special.ndtri, 3, vectorized=True, names=list("zyx")
    )
    by_table = evidence_from_draws(KEY, pd.DataFrame(TABLE[0], columns=list("zyx")), *model)
    assert_right(by_table, exact(), largest_error=0.01)
    assert evidence_from_draws(KEY, TABLE[0], *model).log_evidence == by_table.log_evidence


def test_a_prior_whose_constant_is_unknown():
    prior = chmc_ns.Prior(lambda key: jax.random.normal(key, (3,)), lambda x: 40 - x @ x / 2)
    assert_right(evidence_from_draws(KEY, TABLE, lambda x: norm.logpdf(x, Y, WIDTH).sum(), prior), exact(), 0.012)


def test_pymc_with_shares_and_an_integer():
    counts, rng = np.array([3, 9, 5]), np.random.default_rng(0)
    with pm.Model() as model:
        pm.Multinomial("counts", 17, pm.Dirichlet("shares", np.ones(3)), observed=counts)
        pm.Normal("y", pm.DiscreteUniform("k", 3, 6), 1.0, observed=4.2)
    heights = stats.norm.pdf(4.2, np.arange(3, 7))
    draws = {
        "shares": rng.dirichlet(1 + counts, 1000).astype("f4"),
        "k": 3 + rng.choice(4, 1000, p=heights / heights.sum()),
    }
    result = evidence_from_draws(KEY, draws, *chmc_ns.from_pymc(model))
    assert_right(result, np.log(heights.mean() / special.comb(19, 2)), largest_error=0.012)


def awkward():
    top = numpyro.sample("top", dist.Gamma(3.0))
    numpyro.sample("below", dist.Uniform(-top, top).expand([2]))
    numpyro.sample("wide", dist.Cauchy(1e6, top))
    numpyro.sample("angle", dist.VonMises(1.0, 2.0))
    numpyro.sample("correlations", dist.LKJ(3))
    numpyro.sample("balanced", dist.ZeroSumNormal(top, (4,)))
    numpyro.sample("falling", dist.TransformedDistribution(dist.Exponential(), dist.transforms.AffineTransform(0, -1)))


def rotated(u):
    return jnp.array([[1.0, 1.0], [-1.0, 2.0]]) @ jax.scipy.special.ndtri(u)


@pytest.mark.parametrize("prior", [chmc_ns.from_numpyro(awkward)[1], chmc_ns.Prior.from_unit_cube(rotated, 2)])
def test_encoding_undoes_decoding(prior):
    with xp.host():
        likelihood = Likelihood(build_model(lambda p: 0.0, prior))
        positions = likelihood.draw(KEY, 0, 200)
        values = by_name(likelihood.decode(positions).parameters)
        encoder = Encoder.of(KEY, likelihood, tuple(values))
        found, inside = encoder.encode(encoder.table(values))
    assert inside.all() and np.abs(found - positions).max() < 1e-3


@pytest.mark.parametrize(
    ("draws", "words"),
    [
        ({"a": TABLE[..., 0]}, "lack b"),
        (named(TABLE) | {"b": TABLE}, r"of b have shape \(2, 500, 3\)"),
        (named(TABLE) | {"b": TABLE[:, 1:, 1:]}, "of b have shape"),
        (TABLE[..., :2], "3 numbers in a, b"),
        (named(np.where(NOISE > 3, np.nan, TABLE)), "of a are NaN"),
        (TABLE[0, :30], "only 30 draws"),
        (named(TABLE) | {"a": np.ones((2, 500))}, "All draws of a are the same"),
        (np.repeat(TABLE[0, :4], 250, axis=0), "draws are worth only"),
    ],
)
def test_bad_draws_are_refused_by_name(draws, words):
    with pytest.raises(ValueError, match=words):
        fit(draws)


def test_draws_that_the_model_cannot_have_given_are_refused():
    with pytest.raises(ValueError, match=r"outside the prior, such as one with b\[1\] = 2\.[23]"):
        evidence_from_draws(KEY, TABLE, log_likelihood, PRIOR | {"b": box(2, -5.0, 2.2)}, args=ARGS)
    with pytest.raises(ValueError, match="likelihood rules out .* a = 0.[5-9]"):
        evidence_from_draws(KEY, TABLE, lambda p: jnp.log(0.5 - p["a"]), PRIOR)
    for transform in jnp.sort, lambda u: (u - 0.5) ** 2:
        with pytest.raises(ValueError, match="cannot be inverted at x"):
            evidence_from_draws(KEY, np.abs(NOISE) / 20, jnp.sum, chmc_ns.Prior.from_unit_cube(transform, 3))


def test_many_dimensions_are_annealed_and_draws_of_another_posterior_are_flagged():
    """Each of the 1,200 coordinates is the log of a gamma variable."""
    draws = np.log(np.random.default_rng(0).gamma(20.0, size=(400, 1200)))

    def log_density(x):
        return jnp.sum(20 * x - jnp.exp(x) - special.gammaln(20))

    result = evidence_from_draws(KEY, draws, log_density, target_error=0.05)
    assert_right(result, 0.0, largest_error=0.05)
    assert result.refinement.num_temperatures > 0
    assert_right(chmc_ns.refine(KEY, result, log_density, None, target_error=0.03), 0.0, largest_error=0.03)
    with pytest.warns(chmc_ns.UnreliableWarning, match="converged"):
        assert not evidence_from_draws(KEY, 3 + 0.8 * (draws - 3), log_density, target_error=0.05).reliable
