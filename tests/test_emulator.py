"""An emulator saves calls, and the true likelihood has the last word."""

import shutil
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from common import ARGS, PRIOR, assert_mean, assert_right, exact, log_likelihood, needing_float32, run
from scipy import special, stats

import chmc_ns
from chmc_ns.core import xp
from chmc_ns.density.shears import fit_shears
from chmc_ns.emulation import network, posterior, rounds, training
from chmc_ns.emulation.coordinates import with_normal_axes
from chmc_ns.emulation.emulator import Emulator
from chmc_ns.engine.plan import Options, plan
from chmc_ns.host.dear_job import may_end
from chmc_ns.model.tracing import build_model
from chmc_ns.second_stage.search import FEWEST_VALUES

KEY, PEAK = jax.random.key(0), -np.log(100)


def peak(x, centre=0.0, width=0.3):
    return stats.norm.logpdf(x, centre, width).sum(-1)


def fit(log_likelihood, periodic=(), **options):
    """In a box of two dimensions, so that the tests share their programs."""
    model = chmc_ns.from_numpy(log_likelihood, lambda u: 10 * u - 5, 2, vectorized=True, periodic=periodic)
    return chmc_ns.run(KEY, *model, **{"num_live": 100} | options)


def test_a_curved_ridge_takes_few_calls():
    result = fit(lambda x: peak(x[:, :1], 0, 0.5) + peak(x[:, 1:], x[:, :1] ** 2 - 2, 0.02))
    assert_right(result, PEAK, largest_error=0.01)
    assert_mean(result, lambda x: x[1], -1.75, np.sqrt(2) / 4)
    assert result.num_evaluations < 5000 + FEWEST_VALUES


def test_shears_straighten_slanted_parabolas_and_keep_volume():
    random = np.random.default_rng(0)
    upright, axes = random.normal(size=(1000, 5)), np.linalg.qr(random.normal(size=(5, 5)))[0]
    upright[:, :2] = (upright[:, 2:4] - 0.5) ** 2 + 0.01 * upright[:, :2]
    points, shears = upright @ axes, fit_shears(upright @ axes, np.ones(5, bool))
    straight = shears.inverse(points)[0]
    np.testing.assert_allclose(shears.forward(straight)[0], points, atol=1e-9)
    assert np.linalg.det(jax.jacobian(lambda u: shears.forward(u)[0])(points[0])) == pytest.approx(1)
    # The log of a sample's determinant has the variance 2 dim / size.
    assert np.linalg.slogdet(np.cov(straight.T))[1] == pytest.approx(4 * np.log(0.01), abs=4 * np.sqrt(10 / 1000))


def test_each_mode_is_kept():
    result = fit(lambda x: np.logaddexp(peak(x, 2.0), peak(x, -2.0, 0.15)))
    assert_right(result, PEAK + np.log(2), largest_error=0.01)
    assert len(result.modes()) == 2 and result.diagnostics.scouted


def test_a_mode_that_the_live_points_lost_is_found_from_a_dead_point():
    """Its wide skirt holds some first draws, but at the depth of its core it has 1e-4 of the other mode's volume."""

    def narrow(x):
        return stats.multivariate_t(np.full(2, -3.0), 0.003**2, 3).logpdf(x)

    result = fit(lambda x: np.logaddexp(peak(x, 2.0), narrow(x)))
    assert_right(result, PEAK + np.log(2), largest_error=0.02)
    assert result.expectation(lambda x: x[0] < 0) == pytest.approx(0.5, abs=0.1)  # the run itself may have kept it


def test_peaks_too_narrow_for_the_live_points_are_found_in_few_calls():
    centres, widths = np.array([[-3.0, 2.0], [1.0, 1.0], [2.0, -3.0]]), np.array([[0.3], [0.02], [0.02]])
    result = fit(lambda x: special.logsumexp(peak(x[:, None], centres, widths), axis=1))
    assert_right(result, PEAK + np.log(3), largest_error=0.015)
    assert len(result.modes()) == 3 and result.num_evaluations < 25_000


def test_an_angle_wraps():
    result = fit(lambda x: 50 * np.cos(np.pi * (x[:, 0] - 5) / 5) + peak(x[:, 1:]), periodic=[0])
    assert_right(result, np.log(special.i0(50) / 10), largest_error=0.01)
    assert result.num_evaluations < 4000 + FEWEST_VALUES


def test_a_normal_prior_bends_no_ridge_and_later_stages_take_the_result():
    def transform(u):
        return np.column_stack([special.ndtri(u[:, 0]), 10 * u[:, 1] - 5])

    model = chmc_ns.from_numpy(lambda x: peak(x[:, 1:], x[:, :1], 0.01), transform, 2, vectorized=True)
    assert with_normal_axes(model[1]).normal_axes == (0,)
    result = chmc_ns.run(KEY, *model, num_live=100, min_depth=0)
    assert_right(result, -np.log(10), largest_error=0.01)
    assert_right(chmc_ns.refine(KEY, result, *model, max_evaluations=2000), -np.log(10), largest_error=0.01)


@pytest.mark.parametrize("lie", [lambda x: peak(x, 0.4, 0.1), lambda x: np.sin(40 * x[:, 0])])
def test_a_bad_emulator_costs_only_calls(monkeypatch, lie):
    """One is sure of a narrow peak in the wrong place, and the other has learned nothing of use."""

    def misled(random, old, briefs, calls, *rest):
        return training.fit_emulator(random, old, briefs, calls._replace(level=lie(calls.positions)), *rest)

    for module in rounds, posterior:
        monkeypatch.setattr(module, "fit_emulator", misled)
    result = fit(peak, min_depth=0, target_error=0.02)
    assert_right(result, PEAK, largest_error=0.02)
    assert_mean(result, lambda x: x, 0.0, 0.3)
    assert result.num_evaluations < 50_000  # half of what the second stage may spend


def test_a_jax_likelihood_on_a_small_budget_gets_one():
    with jax.enable_x64(False):
        model = needing_float32(log_likelihood), PRIOR
        result = chmc_ns.run(KEY, *model, args=ARGS, max_evaluations=3000)
        assert_right(result, exact(), largest_error=0.015)
        assert result.num_evaluations <= 3000 and result.log_evidence.dtype == np.float32


@pytest.mark.parametrize(("size", "on_host", "emulates"), [(20, True, False), (300, True, True), (300, False, False)])
def test_a_jax_likelihood_gets_one_if_its_operations_are_dear(size, on_host, emulates):
    model = build_model(lambda x: jax.numpy.linalg.cholesky(np.eye(size) + x**2).sum(), dist.Normal())
    given = Options(None, None, 0.01, 15.0, None, None, None, None, target_error=0.01)
    assert isinstance(plan(model, given, on_host).config.kernel, rounds.EmulatedHMC) == emulates


def test_a_dear_likelihood_without_an_emulator_gets_fewer_live_points():
    given = Options(None, None, 0.01, 15.0, None, None, None, None, target_error=0.01)
    models = (build_model(lambda x, n=n: jax.numpy.sin(x * np.arange(n)).sum(), dist.Normal()) for n in (10, 10**5))
    assert [plan(model, given, on_host=False).config.num_live for model in models] == [1000, 400]


def test_gradients_teach_a_quadratic_from_far_fewer_calls_than_it_has_terms():
    rng, dim = np.random.default_rng(0), 30
    matrix, points = np.eye(dim) + rng.normal(size=(dim, dim)) / 20, rng.normal(size=(290, dim))
    levels, gradients = -np.sum((points @ matrix) ** 2, axis=1) / 2, -points @ matrix @ matrix.T
    calls, periodic = training.Calls(points[:90], levels[:90], np.zeros(90, bool)), np.zeros(dim, bool)
    with xp.host():
        brief = training.brief_for(calls)._replace(slopes=training.Slopes(points[:90], gradients[:90]))
        expert = training.fit_emulator(rng, Emulator.empty(dim), [brief], calls, periodic, 200).expert(0)
        assert np.std(expert(points[90:], periodic) - levels[90:]) < levels.std() / 20


def test_the_descent_is_not_cut_short_once_a_point_is_on_a_narrow_peak():
    state = chmc_ns.init(KEY, lambda x: -1e-3 * x**2, dist.Uniform(), num_live=50)
    state = replace(state, log_volume=np.asarray(-8.0), log_evidence=np.zeros(()))
    spiked = replace(state, live=state.live._replace(log_likelihood=state.live.log_likelihood.at[-1].set(1.0)))
    assert [may_end(x) for x in (state, spiked)] == [True, False]


def test_a_stored_checkpoint_with_an_emulator_resumes(tmp_path):
    path = shutil.copy(Path(__file__).parent / "data" / "checkpoint_v3_emulator.npz", tmp_path)
    dead = np.load(path)["store/record/log_likelihood"].ravel()
    result = fit(peak, checkpoint=path)
    assert_right(result, PEAK, largest_error=0.01)
    np.testing.assert_array_equal(result.record.log_likelihood[: len(dead)], dead)


def test_a_network_is_the_same_function_in_another_frame():
    random = np.random.default_rng(0)
    before = jax.tree.map(lambda x: random.normal(size=x.shape) / 4, network.quadratic(random, np.eye(4, 3), 0))
    matrix, shift, u = random.normal(size=(3, 3)), random.normal(size=3), random.normal(size=(9, 3))
    after = before.changed(matrix, shift, 2.5, -1.0)
    np.testing.assert_allclose(after(u), 2.5 * before(u @ matrix.T + shift) - 1, rtol=1e-4)


@pytest.mark.parametrize("options", [{"emulator": "yes"}, {"emulator": True, "kernel": chmc_ns.ConstrainedHMC()}])
def test_bad_options(options):
    with pytest.raises((TypeError, ValueError), match="emulator"):
        run(**options)
