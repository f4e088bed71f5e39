"""What is printed and exported must mean what its reader takes it to mean."""

import warnings
from dataclasses import replace
from functools import cache

import anesthetic
import getdist
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from common import approx, assert_same, exact, finished, run
from scipy import special, stats

import chmc_ns
from chmc_ns.core import xp
from chmc_ns.model.likelihood import Likelihood
from chmc_ns.model.ranges import find_ranges
from chmc_ns.model.tracing import build_model
from chmc_ns.results.bounds import bounds_by_column, log_prior_density

KEY, TURN, INF = jax.random.key(0), 2 * np.pi, np.inf
SIZE = 4000


def of_prior(prior, traced=False, log_likelihood=lambda p: 0.0):
    """A result whose samples are draws from this prior, which costs no run."""
    likelihood = Likelihood(build_model(log_likelihood, prior))
    with xp.host():
        positions = likelihood.draw(KEY, 0, SIZE)
        samples, log_prior = likelihood.decode(positions)
        ranges = find_ranges(likelihood, positions, samples)
    if traced:
        ranges = jax.jit(lambda *drawn: find_ranges(likelihood, *drawn))(positions, samples)
    level, log_weights = np.zeros(SIZE), np.full(SIZE, -np.log(SIZE))
    own = dict(samples=samples, positions=positions, positions_log_prior=log_prior, ranges=ranges)
    return replace(base(), **own, log_weights=log_weights, log_likelihood=level, rows=None, added=None)


def base():
    with jax.enable_x64(True):
        return finished()


def assert_bounds(result, expected):
    found = bounds_by_column(result)
    assert set(found) == set(expected)
    for name, bounds in expected.items():
        np.testing.assert_allclose(found[name], bounds, rtol=1e-6, err_msg=name)


@pytest.mark.parametrize(("wide", "traced"), [(True, False), (False, True)])
def test_the_bounds_of_distributions(wide, traced):
    def prior():
        return {
            "free": dist.Normal(1e6, 1.0),
            "flat": dist.Uniform(np.array([0.0, -1.0]), np.array([1.0, 0.0])),
            "scale": dist.HalfNormal(),
            "decades": dist.LogUniform(1e-5, 1e3),
            "count": dist.DiscreteUniform(2, 300),
            "day": chmc_ns.Periodic(0.0, 24.0).expand([2]),
            "wind": dist.VonMises(3.0, 2.0),
            "fixed": dist.Delta(1.0),
        }

    expected = {"flat[0]": (0, 1, 0), "flat[1]": (-1, 0, 0), "scale": (0, INF, 0), "decades": (1e-5, 1e3, 0)}
    expected |= {"count": (2, 300, 0), "day[0]": (0, 24, 1), "day[1]": (0, 24, 1), "wind": (-np.pi, np.pi, 1)}
    with jax.enable_x64(wide):
        assert_bounds(of_prior(prior(), traced), expected)


def test_the_bounds_of_a_numpy_transform_with_a_mask():
    def transform(u):
        return np.array([special.ndtri(u[0]), 2 - 3 * u[1], 360 * u[2]])

    log_likelihood, prior = chmc_ns.from_numpy(np.sum, transform, 3, periodic=np.array([False, False, True]))
    result = of_prior(prior, log_likelihood=log_likelihood)
    assert_bounds(result, {"x[1]": (-1, 2, 0), "x[2]": (0, 360, 1)})
    assert result.to_getdist().loglikes is None  # a transform tells no density


def test_a_transform_that_fails_on_a_face_loses_only_its_bounds():
    def transform(u):
        if u[0] < 1e-12:
            raise ValueError("outside the table")
        return u

    log_likelihood, prior = chmc_ns.from_numpy(np.sum, transform, 2, periodic=[1])
    assert_bounds(of_prior(prior, log_likelihood=log_likelihood), {"x[1]": (0, 1, 1)})


def test_dependent_and_derived_sites():
    def model():
        top = numpyro.sample("top", dist.Uniform(1.0, 2.0))
        numpyro.sample("below", dist.Uniform(0.0, top))
        angles = numpyro.sample("angles", dist.VonMises(np.zeros(2), 1.0))
        numpyro.deterministic("gap", angles[0] - angles[1])
        numpyro.deterministic("arc", top * angles[0])
        numpyro.deterministic("hump", top * (2.5 - top))
        scale = numpyro.sample("scale", dist.HalfNormal())
        numpyro.deterministic("endless", jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, scale))

    circle = (-np.pi, np.pi, 1)
    expected = {"top": (1, 2, 0), "below": (0, 2, 0), "angles[0]": circle, "angles[1]": circle, "scale": (0, INF, 0)}
    expected |= {"gap": (-TURN, TURN, 0), "arc": (-TURN, TURN, 0), "hump": (1, INF, 0)}
    assert_bounds(of_prior(chmc_ns.from_numpyro(model)[1]), expected)


@pytest.mark.parametrize("periodic", [[True, False], [True, 2, 0], [0, 0, 1], [3], [0.5], 1])
def test_periodic_that_is_neither_axes_nor_a_mask_is_refused(periodic):
    with pytest.raises(ValueError, match="periodic.*mask"):
        chmc_ns.Prior.from_unit_cube(lambda u: u, 3, periodic=periodic)


@cache
def mixed():
    return of_prior(
        {
            "a": dist.Normal(1.0, 2.0),
            "b": dist.Uniform(0.0, 1.0),
            "c": dist.Gamma(3.0),
            "d": dist.Beta(2.0, 3.0),
            "wind": dist.VonMises(np.pi, 50.0),
        }
    )


def test_an_angle_on_the_seam_is_summarised_round_its_circular_mean():
    row = next(line for line in str(mixed()).splitlines() if line.startswith("wind"))
    mean, sd, *quantiles = map(float, row.split()[1:6])
    truth = stats.vonmises(50)
    error = truth.std() / np.sqrt(SIZE)
    assert abs(mean) == approx(np.pi, abs=4 * error) and sd == approx(truth.std(), abs=4 * error)
    # The 5% quantile of a normal has 2.1 times the error of the mean.
    np.testing.assert_allclose(np.subtract(quantiles, mean), truth.ppf([0.05, 0.5, 0.95]), atol=4 * 2.1 * error)


def test_getdist_gets_the_ranges_and_the_log_posterior(tmp_path):
    chmc_ns.save_polychord(tmp_path / "fit", mixed())
    for samples in mixed().to_getdist(), getdist.loadMCSamples(str(tmp_path / "fit"), no_cache=True):
        assert samples.ranges.lower == {"b": 0, "c": 0, "d": 0, "wind": pytest.approx(-np.pi)}
        assert samples.ranges.upper == {"b": 1, "d": 1, "wind": pytest.approx(np.pi)}
        assert samples.ranges.periodic == {"wind"}
    p = mixed().samples
    log_prior = stats.norm(1, 2).logpdf(p["a"]) + stats.gamma(3).logpdf(p["c"]) + stats.beta(2, 3).logpdf(p["d"])
    assert np.ptp(mixed().to_getdist().loglikes + log_prior + 50 * np.cos(p["wind"] - np.pi)) < 1e-6


def test_each_reader_of_the_text_files_gets_the_column_that_it_expects(tmp_path):
    result, root = finished(), str(tmp_path / "fit")
    chmc_ns.save_polychord(root, result)
    weights, column, *values = np.loadtxt(root + ".txt").T
    level = np.asarray(result.log_likelihood)[np.exp(result.log_weights) > 0]
    np.testing.assert_allclose(-column, level + stats.norm.logpdf(values).sum(0), atol=1e-9)
    chmc_ns.save_polychord(root, replace(result, rows=None))
    np.testing.assert_allclose(anesthetic.read_chains(root)["logL"], level)


def test_ranges_outlast_merging_and_saving(tmp_path):
    merged = chmc_ns.merge([replace(finished(0), ranges=None), finished(1)])
    chmc_ns.save(tmp_path / "run", merged)
    assert_same(chmc_ns.load(tmp_path / "run").ranges, finished(1).ranges)
    assert log_prior_density(merged) is not None


def test_a_run_cut_short_gives_a_lower_bound_wherever_it_is_printed():
    with pytest.warns(chmc_ns.UnreliableWarning):
        short = run(max_iterations=2)
    first = str(short).splitlines()[0]
    assert "±" not in str(short) and first.startswith("log Z > ") and float(first.split()[3]) < exact()
    rows = {row.split()[0]: row for row in str(chmc_ns.compare({"short": short, "whole": finished()})).splitlines()}
    assert "±" not in rows["short"] and ">" in rows["short"] and "unknown" in rows["whole"]


def test_a_failed_run_does_not_upset_the_order_of_a_comparison():
    values = {"worse": -9.0, "failed": np.nan, "best": -1.0}
    table = chmc_ns.compare({name: replace(finished(), log_evidence=np.asarray(x)) for name, x in values.items()})
    assert list(table.log_evidence) == ["best", "worse", "failed"]
    assert "-8.00" in str(table).splitlines()[2]


def test_a_batch_shows_small_errors():
    sharp = replace(finished(), log_evidence_error=jnp.asarray(0.0012))
    cut = replace(sharp, status=jnp.asarray(chmc_ns.Status.STORE_FULL.value), reliable=jnp.asarray(False))
    lines = str(jax.tree.map(lambda *x: np.stack(x), sharp, cut)).splitlines()
    assert lines[1].endswith("± 0.0012") and "log Z > " in lines[2] and "NOT RELIABLE" in lines[2]


def test_arviz_is_not_given_more_draws_than_the_run_is_worth_in_silence():
    worth = int(finished().effective_sample_size)
    with pytest.warns(UserWarning, match="sample_posterior"):
        finished().to_arviz(KEY, worth + 2)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message=".*sample_posterior")
        finished().to_arviz(KEY, worth)


@pytest.mark.parametrize("method", ["simulate", "resample"])
def test_counts_are_checked(method):
    call = getattr(finished(), method)
    assert len(call(KEY, 1e1)[1]) == 10
    for n in -1, 10**12:
        with pytest.raises(ValueError, match="n is"):
            call(KEY, n)


@pytest.mark.parametrize("kind", ["rim", "copies"])
def test_a_heavy_tail_is_no_mode(kind):
    """Its rim is not marked as added with the rest, or many chains have stuck at one point of it."""
    rng, narrow = np.random.default_rng(0), np.arange(SIZE) >= 0.3 * SIZE
    x = np.where(narrow[:, None], 2.5 + 0.01 * rng.standard_t(5, (SIZE, 4)), rng.normal(-2, 0.5, (SIZE, 4)))
    if kind == "copies":
        x[-3 * 30 :: 3] = [2.59, 2.5, 2.5, 2.5]
    added = np.abs(x - 2.5).max(1) < 0.05 if kind == "rim" else None
    level = np.logaddexp(stats.norm.logpdf(x, -2, 0.5).sum(1), stats.t.logpdf(x, 5, 2.5, 0.01).sum(1))
    result = of_prior(dist.Normal(np.zeros(4)))
    result = replace(result, samples=x, positions=x, log_likelihood=level, positions_log_prior=None, added=added)
    assert [float(mode.weight) for mode in result.modes()] == pytest.approx([0.7, 0.3], abs=1e-3)


@pytest.mark.parametrize("dim", [2, 100])
def test_a_light_mode_near_a_heavy_one_is_listed(dim):
    light = np.arange(SIZE) < 0.1 * SIZE
    x = np.random.default_rng(0).normal(size=(SIZE, dim)) + 8 * np.outer(light, np.arange(dim) == 0)
    level = np.logaddexp(np.log(9) - x[:, 0] ** 2 / 2, -((x[:, 0] - 8) ** 2) / 2) - np.sum(x[:, 1:] ** 2, axis=1) / 2
    result = replace(of_prior(dist.Normal(np.zeros(dim))), samples=x, positions=x, positions_log_prior=None)
    weights = [float(mode.weight) for mode in replace(result, log_likelihood=level).modes()]
    assert weights == pytest.approx([0.9, 0.1], abs=1e-3)


def spike_and_base(x, centre, width):
    narrow, broad = dist.Normal(centre, width).log_prob(x).sum(), dist.Normal().log_prob(x).sum()
    return jax.numpy.logaddexp(np.log(0.7) + narrow, np.log(0.3) + broad)


@pytest.mark.parametrize(("centre", "width"), [(4.0, 0.2), (0.0, 0.01)])
def test_new_draws_belong_to_the_mode_that_they_end_in(centre, width):
    """A narrow mode that is marked as added, beside a broad one or on top of it."""

    def narrow(result):
        return np.abs(result.samples - centre).max(1) < 6 * width

    model, options = (spike_and_base, dist.Uniform(np.full(5, -6.0), 6.0)), dict(args=(centre, width))
    result = chmc_ns.run(KEY, *model, **options)
    more = chmc_ns.sample_posterior(KEY, replace(result, added=narrow(result)), *model, **options)
    # A broad draw falls within six widths of the narrow mode less than once in a million.
    share, error = narrow(more).mean(), np.sqrt(0.21 / len(more.added))
    assert np.sum(more.added != narrow(more)) <= 3 and share == pytest.approx(0.7, abs=4 * error)
    assert [float(mode.weight) for mode in more.modes()] == pytest.approx([share, 1 - share], abs=1e-3)


def test_a_circular_variable_of_pymc():
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        pm.VonMises("wind", 3.0, pm.HalfNormal("steadiness"))
    assert_bounds(of_prior(chmc_ns.from_pymc(model)[1]), {"wind": (-np.pi, np.pi, 1), "steadiness": (0, INF, 0)})
