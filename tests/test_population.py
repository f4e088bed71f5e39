"""The number of live points follows the need, and all that reads the record follows it."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import approx, assert_mean, assert_right, assert_same, box
from scipy import stats

import chmc_ns

DIM, WIDTH = 6, 1e-7
PRIOR = dist.Normal(np.zeros(DIM))
EXACT = DIM * stats.norm(0, np.hypot(1, WIDTH)).logpdf(0.5)


def peaks(x, share):
    """Some 90 nats below the prior. A share of Z lies in a mirror image."""
    each = jnp.stack([dist.Normal(centre, WIDTH).log_prob(x).sum() for centre in (0.5, -0.5)])
    return jax.nn.logsumexp(each + jnp.log(jnp.array([1 - share, share])))


def run(seed=0, share=0.0, **options):
    return chmc_ns.run(jax.random.key(seed), peaks, PRIOR, args=(share,), **options)


deep = cache(run)


def count_at(result, depth):
    """The most live points in the nat that follows this depth."""
    counts = np.asarray(result.record.num_live)
    return counts[np.abs(np.cumsum(1 / counts) - depth - 0.5) < 0.5].max()


def test_few_points_make_the_long_descent_and_more_cross_the_posterior():
    result = deep()
    assert_right(result, EXACT, largest_error=0.01)
    assert count_at(result, 1) == 1000 and count_at(result, 60) <= 150 < count_at(result, result.information)
    assert result.effective_sample_size > 1000 and not result.repaired
    assert_mean(result, lambda x: x, 0.5, WIDTH)


def test_two_modes_keep_all_the_points():
    result = deep(share=0.5)
    assert_right(result, EXACT, largest_error=0.01)
    assert count_at(result, 60) == 1000


def test_chains_that_stay_unmixed_keep_all_the_points():
    """Rosenbrock's valley looks like one ellipsoid near its top, but few points would lose its thin arm."""

    def link(last, x):
        return -100 * (x - last**2) ** 2 - (last - 1) ** 2

    grid, cell = np.linspace(-5, 5, 2001, retstep=True)
    transfer, weights = np.exp(link(grid[:, None], grid)) * cell / 10, np.full(len(grid), cell / 10)
    for _ in range(9):
        weights = weights @ transfer
    result = chmc_ns.run(jax.random.key(0), lambda x: link(x[:-1], x[1:]).sum(), box(10, -5.0, 5.0))
    assert_right(result, np.log(weights.sum()), largest_error=0.02)
    assert min(count_at(result, depth) for depth in range(20, int(result.information))) > 500


def test_the_nested_estimate_has_no_bias_and_an_honest_error():
    both = [deep(seed).refinement for seed in range(8)]
    z = np.array([(own.nested_log_evidence - EXACT) / own.nested_error for own in both])
    assert abs(z.mean()) < 4 / np.sqrt(len(z)) and stats.chi2(len(z)).sf(z @ z) > 1e-4


def test_merging_and_the_exports_use_the_count_at_each_death():
    nested = deep().refinement
    assert deep().to_anesthetic().logZ() == approx(nested.nested_log_evidence, abs=nested.nested_error**2)
    simulated = replace(deep(), refinement=None).simulate(jax.random.key(0), 400).log_evidence
    assert simulated.mean() == approx(nested.nested_log_evidence, abs=4 * nested.nested_error / 20)
    merged = chmc_ns.merge([deep(seed) for seed in range(4)])
    assert_right(merged, EXACT, largest_error=0.01)
    assert merged.refinement.nested_error == approx(nested.nested_error / 2, rel=0.2)


def test_a_checkpoint_resumes_while_the_points_are_few(tmp_path):
    with pytest.warns(chmc_ns.UnreliableWarning):
        run(max_iterations=80, checkpoint=tmp_path / "run.npz")
    assert_same(run(checkpoint=tmp_path / "run.npz"), deep())


def test_the_count_varies_under_a_trace():
    result = jax.jit(lambda: run(max_iterations=160))()
    assert_right(result, EXACT, largest_error=0.01)
    assert result.num_evaluations == approx(deep().num_evaluations, rel=0.3)


def test_a_given_number_stays():
    result = run(num_live=200)
    assert {count_at(result, depth) for depth in range(0, 90, 10)} == {200}


def test_few_live_points_still_leave_enough_samples():
    assert deep().effective_sample_size > 1000
    assert_mean(deep(), lambda x: x, 0.5, WIDTH)
