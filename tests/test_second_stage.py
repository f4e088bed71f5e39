"""One call gives a small error that holds, with the missed modes put back."""

from functools import cache

import anesthetic
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import (
    ARGS,
    PRIOR,
    WIDTH,
    Y,
    approx,
    assert_mean,
    assert_right,
    assert_same,
    box,
    exact,
    finished,
    log_likelihood,
    run,
    scanned,
)
from jax.scipy.stats import norm
from scipy import integrate, special, stats

import chmc_ns
from chmc_ns import Fault
from chmc_ns.core import xp
from chmc_ns.density.fit import fit_density
from chmc_ns.density.marginals import fit_marginals
from chmc_ns.density.mixture_fit import grow
from chmc_ns.density.samples import resample
from chmc_ns.second_stage.estimator import Estimate, Sums, estimate, inheriting

KEY = jax.random.key(0)


@cache
def in_two_stages(seed=0):
    return chmc_ns.run(jax.random.key(seed), log_likelihood, PRIOR, args=ARGS, num_live=1000)


def test_the_second_stage_is_sharp_and_keeps_the_nested_run():
    result = in_two_stages()
    assert_right(result, exact(), largest_error=0.01)
    assert result.refinement.used and result.refinement.nested_log_evidence == finished().log_evidence
    own = jax.tree.map(lambda x: x[result.rows >= 0], (result.rows, result.samples))
    assert_same((result.record, *own), (finished().record, finished().rows, finished().samples))
    assert not result.repaired and result.effective_sample_size > finished().effective_sample_size + 1000
    assert result.num_evaluations < finished().num_evaluations + 100_000 + scanned(3)
    assert "importance sampling" in str(result) and "skipped" not in str(result)


def test_a_later_pass_is_no_surer_than_the_samples_behind_its_own():
    first, later = (Estimate.none()._replace(error=x, sample_error=y) for x, y in ((0.5, 0.4), (0.3, 0.0)))
    assert inheriting(later, first).error == approx(0.5) and inheriting(first, later).error == approx(0.5)


def test_the_information_is_as_good_as_the_samples():
    """log L has the variance 3 / 2 under the posterior."""
    result, variance = in_two_stages(), WIDTH**2 / (1 + WIDTH**2)
    exactly = np.sum(variance + (Y / (1 + WIDTH**2)) ** 2 - 1 - np.log(variance)) / 2
    error = np.hypot(np.sqrt(1.5 / result.effective_sample_size), result.log_evidence_error)
    assert result.information == approx(exactly, abs=4 * error) and error < 0.02


def test_more_samples_of_a_simple_posterior_cost_few_evaluations_each():
    result = in_two_stages()
    more = chmc_ns.sample_posterior(KEY, result, log_likelihood, PRIOR, args=ARGS, effective_sample_size=20_000)
    assert_mean(more, lambda p: p["b"], Y[1:] / (1 + WIDTH**2), WIDTH)
    assert more.num_evaluations - result.num_evaluations < 10 * 20_000


def test_merging_pools_both_estimates_and_refining_sharpens():
    runs = in_two_stages(0), in_two_stages(1), finished(2)
    merged = chmc_ns.merge(runs)
    assert_right(merged, exact())
    assert merged.log_evidence_error**-2 == approx(sum(result.log_evidence_error**-2 for result in runs[:2]))
    assert merged.refinement.nested_log_evidence == chmc_ns.merge([finished(seed) for seed in range(3)]).log_evidence
    sharper = chmc_ns.refine(KEY, merged, log_likelihood, PRIOR, args=ARGS, target_error=5e-4)
    assert_right(sharper, exact(), largest_error=5e-4)
    assert chmc_ns.refine(KEY, sharper, log_likelihood, PRIOR, args=ARGS).log_evidence == sharper.log_evidence


def test_a_target_that_is_out_of_reach_is_given_up():
    result = run(target_error=1e-6)
    assert_right(result, exact(), largest_error=0.01)
    assert result.num_evaluations < 1.5 * finished().num_evaluations + scanned(3)


def test_draws_end_when_the_error_has_reached_the_floor_that_the_samples_set():
    result = run(num_live=100, target_error=5e-4, max_evaluations=10**7)
    assert_right(result, exact(), largest_error=0.01)  # the floor depends on the run, so ask only for the usual target
    assert result.num_evaluations < 5e6


@pytest.mark.parametrize("width", [1.2, 0.5])
def test_the_error_holds_when_the_proposal_has_tails_that_are_too_light(width):
    """At a width of 0.5 the weights have no variance, and their plain mean is nearly always low."""
    rng, dim, scores = np.random.default_rng(0), 2, []

    def log_weights(x):
        return np.sum(stats.norm.logpdf(x) - stats.norm(0, width).logpdf(x), axis=1)

    with xp.host():
        for _ in range(200):
            sums = Sums.empty().add(log_weights(width * rng.normal(size=(8000, dim))))
            found = estimate(sums, log_weights(rng.normal(size=(1000, dim))), np.asarray(1000.0))
            scores.append(found.log_integral / found.error)
    assert abs(np.mean(scores)) < 4 / np.sqrt(200) and 0.4 < np.std(scores) < 1 + 4 / np.sqrt(400)


def test_a_mixture_draws_from_its_own_density_and_grows_to_fit():
    def ring(size, seed):
        rng = np.random.default_rng(seed)
        angle, radius = rng.uniform(0, 2 * np.pi, size), rng.normal(1, 0.1, size)
        return np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])

    with xp.host():
        points, held_out = ring(4000, 0), ring(4000, 1)
        single = fit_density(resample(points, np.zeros(4000), 4000), np.zeros(2, bool), room=16).density.mixture
        mixture = grow(grow(single, points, 4000.0, held_out, True)[0], points, 4000.0, held_out, True)[0]
        assert mixture.size > 4 and np.mean(mixture.log_density(held_out) - single.log_density(held_out)) > 0.7
        draws = mixture.sample(KEY, 0, 100_000)
        weights = np.exp(stats.norm(0, 0.5).logpdf(draws).sum(1) - mixture.log_density(draws))
    assert abs(weights.mean() - 1) < 4 * weights.std() / np.sqrt(len(weights))


def test_a_fitted_density_draws_from_its_own_law_through_a_seam_a_curve_and_a_skew():
    rng = np.random.default_rng(0)

    def log_density(x):
        curve = stats.norm.logpdf(x[:, 0]) + stats.norm(x[:, 0] ** 2, 0.2).logpdf(x[:, 1])
        return curve + stats.gumbel_r.logpdf(x[:, 2]) + stats.vonmises(2.0).logpdf(x[:, 3])

    along, across = rng.normal(size=(2, 4000))
    points = np.column_stack([along, along**2 + 0.2 * across, rng.gumbel(size=4000), rng.vonmises(0, 2.0, 4000)])
    with xp.host():
        density = fit_density(resample(points, np.zeros(4000), 4000), np.arange(4) == 3, np.ones(4, bool)).density
        _, draws, log_q = density.sample(KEY, 0, 50_000)
        counts, weights = log_q < np.inf, np.exp(log_density(draws) - log_q)
        u, log_det = density.transform.inverse(draws)
        np.testing.assert_allclose((density.mixture.log_density(u) - log_det)[counts], log_q[counts], atol=1e-5)
    assert abs(weights.mean() - 1) < 4 * weights.std() / np.sqrt(len(weights)) and weights.std() < 1


@pytest.mark.parametrize("count", [500, 1000, 1500])
def test_all_samples_of_equal_weight_are_fitted_to_once(count):
    with xp.host():
        samples = resample(np.zeros((count, 1)), np.zeros(count), 8000)
        index, usable = samples.thinned(4000)
    np.testing.assert_array_equal(samples.rows[index][usable], np.arange(count))


def test_marginals_make_a_skewed_product_gaussian_and_leave_the_rest():
    rng = np.random.default_rng(0)
    points = np.column_stack([np.log(rng.exponential(size=4000)), rng.uniform(size=4000), rng.normal(size=4000)])
    with xp.host():
        marginals, (u, log_jacobian) = fit_marginals(points, np.arange(4000), np.ones(4000, bool), np.ones(3, bool))
        back, forwards = marginals.forward(u)
        slopes = (marginals.forward(u + 1e-9)[0] - back) / 1e-9
        spike = rng.normal(size=(4000, 10)) * np.where(rng.uniform(size=(4000, 1)) < 0.2, 10, 1)
        assert not fit_marginals(spike, np.arange(4000), np.ones(4000, bool), np.ones(10, bool))[0].mapped.any()
    assert marginals.mapped.tolist() == [True, True, False] and np.all(np.abs(stats.skew(u)) < 0.2)
    np.testing.assert_allclose(back, points, atol=1e-12)
    np.testing.assert_allclose(np.median(np.abs(np.log(slopes).sum(1) - forwards)), 0, atol=1e-5)
    np.testing.assert_allclose(np.median(np.abs(log_jacobian - forwards)), 0, atol=1e-12)


def test_curved_ridges():
    def bananas(x):
        return -jnp.sum((1 - x[::2]) ** 2 + 100 * (x[1::2] - x[::2] ** 2) ** 2)

    def along(a):
        across = np.sqrt(np.pi / 100) * stats.norm(0, 4.005**0.5).pdf(a * a)
        return stats.norm(0, 2).pdf(a) * np.exp(-((1 - a) ** 2)) * across

    result = chmc_ns.run(KEY, bananas, dist.Normal(np.zeros(4), 2.0))
    assert_right(result, 2 * np.log(integrate.quad(along, -10, 10)[0]), largest_error=0.01)
    assert result.num_evaluations < 1e6
    mean = integrate.quad(lambda a: a * along(a), -10, 10)[0] / integrate.quad(along, -10, 10)[0]
    assert result.expectation(lambda x: x[0]) == approx(mean, abs=4 * 0.71 / np.sqrt(result.effective_sample_size))


def with_a_spike(x, centre, width):
    return jnp.logaddexp(np.log(0.2) + norm.logpdf(x, 0, 1.0).sum(), np.log(0.8) + norm.logpdf(x, centre, width).sum())


def assert_is_repaired(result, centre):
    assert_right(result, -6 * np.log(12), largest_error=0.01)
    assert result.repaired and result.refinement.nested_log_evidence < result.log_evidence - 1
    in_spike = result.expectation(lambda x: jnp.abs(x - centre).max() < 0.05)
    assert in_spike == approx(0.8, abs=4 * 0.4 / np.sqrt(result.effective_sample_size))


@pytest.fixture(scope="module")
def spiked():
    return chmc_ns.run(KEY, with_a_spike, box(6, -6.0, 6.0), args=(0.0, 0.005))


def test_a_spike_on_top_of_a_peak_is_put_back(spiked):
    assert_is_repaired(spiked, 0.0)
    assert "found and added" in str(spiked)
    spike, base = spiked.modes()
    assert spike.weight == approx(0.8, abs=0.03) and np.abs(spike.samples).max() < 0.05 < np.abs(base.samples).max()
    own = spiked.rows >= 0
    np.testing.assert_array_equal(spiked.record.log_likelihood[spiked.rows[own]], spiked.log_likelihood[own])


def test_a_repaired_result_saves_merges_simulates_refines_and_exports(spiked, tmp_path):
    chmc_ns.save(tmp_path / "run", spiked)
    assert_same(chmc_ns.load(tmp_path / "run"), spiked)
    model = with_a_spike, box(6, -6.0, 6.0)
    assert_is_repaired(chmc_ns.merge([spiked, chmc_ns.run(jax.random.key(1), *model, args=(0.0, 0.005))]), 0.0)
    assert_is_repaired(chmc_ns.refine(KEY, spiked, *model, args=(0.0, 0.005), target_error=0.001), 0.0)
    np.testing.assert_array_equal(spiked.simulate(KEY, 2).log_weights[0], spiked.log_weights)
    chmc_ns.save_polychord(tmp_path / "chain", spiked)
    for exported in spiked.to_anesthetic(), anesthetic.read_chains(str(tmp_path / "chain")):
        assert exported.logZ() == approx(spiked.log_evidence, abs=0.02)
        assert np.average(exported["x[0]"].abs() < 0.02, weights=exported.get_weights()) == approx(0.8, abs=0.03)


@pytest.mark.filterwarnings("ignore::chmc_ns.UnreliableWarning")
def test_a_peak_that_the_budget_can_find_but_not_measure_is_still_a_fault():
    model, fixed = (with_a_spike, box(6, -6.0, 6.0)), chmc_ns.ConstrainedHMC(num_trajectories=4)
    options = dict(args=(0.0, 0.005), num_live=1000, kernel=fixed)  # so that a budget does not change the nested run
    budget, faults = int(chmc_ns.run(KEY, *model, **options, target_error=None).num_evaluations), set()
    while (result := chmc_ns.run(KEY, *model, **options, max_evaluations=budget)).diagnostics.scouted:
        assert result.repaired != (result.diagnostics.faults == Fault.MISSED_MODE)
        faults.add(int(result.diagnostics.faults))
        budget = int(result.num_evaluations) - 4000
    assert faults == {0, Fault.MISSED_MODE}


def test_it_works_under_jit_vmap_and_grad_and_repairs_there_too(lockstep):
    def log_evidence(scale, key, width):
        result = chmc_ns.run(key, with_a_spike, dist.Normal(np.zeros(6), scale), args=(0.0, width), num_live=300)
        return result.log_evidence, result

    widths, job = np.array([0.005, 1.0]), jax.vmap(jax.grad(log_evidence, has_aux=True), (None, 0, 0))
    slopes, batch = jax.jit(job)(3.0, jax.random.split(KEY), widths)
    assert batch.repaired.tolist() == [True, False]
    for i, width in enumerate(widths):
        variances = 9 + np.array([1, width]) ** 2
        parts = np.log([0.2, 0.8]) - 3 * np.log(2 * np.pi * variances)
        assert_right(jax.tree.map(lambda x, i=i: x[i], batch), special.logsumexp(parts), largest_error=0.01)
        assert slopes[i] == approx(special.softmax(parts) @ (-18 / variances), rel=0.01)


def test_dozens_of_modes_get_their_weights_and_are_all_listed():
    centres = np.stack(np.meshgrid(*[np.arange(-3.0, 4)] * 2), -1).reshape(-1, 2)
    widths = np.where(np.arange(49) % 4 == 0, 0.01, 0.06)[:, None]
    result = chmc_ns.run(KEY, lambda x: jax.nn.logsumexp(norm.logpdf(x, centres, widths).sum(1)), box(2, -4.0, 4.0))
    assert_right(result, np.log(49 / 64), largest_error=0.015)
    weights = np.array([mode.weight for mode in result.modes()])
    assert len(weights) == 49 and np.abs(49 * weights - 1).max() < 4 * np.sqrt(49 / result.effective_sample_size)


def test_a_prior_that_is_not_normalised():
    prior = chmc_ns.Prior(lambda key: jax.random.exponential(key, (2,)), lambda x: 5 - x.sum(), lambda x: x)
    result = chmc_ns.run(KEY, lambda x: jnp.sum(9 * jnp.log(x) - x), prior)
    assert_right(result, 2 * (special.gammaln(10) - 10 * np.log(2)), largest_error=0.01)
    assert result.diagnostics.scouted


def test_new_data_do_not_compile_the_second_stage(caplog):
    in_two_stages()
    with jax.log_compiles():
        assert_right(run(args=(-Y, WIDTH), target_error=0.02), exact(-Y), largest_error=0.02)
    assert not [line for line in caplog.messages if "Compiling" in line]
