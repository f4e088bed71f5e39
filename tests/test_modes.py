"""Several modes carry their true weights."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import approx, assert_mean, assert_right, box
from jax.scipy.stats import norm
from scipy import stats

import chmc_ns

KEY, PRIOR, LOG_EVIDENCE = jax.random.key(0), box(5, -5.0, 5.0), -5 * np.log(10)


def mixture(x, centres, widths, shares):
    return jax.nn.logsumexp(norm.logpdf(x, centres[:, None], widths[:, None]).sum(1) + jnp.log(shares))


def arguments(*columns):
    return tuple(np.array(column) for column in columns)


UNEQUAL = arguments([2.0, -2.0], [0.3, 0.15], [0.7, 0.3])


@pytest.fixture(scope="module")
def result():
    return chmc_ns.run(KEY, mixture, PRIOR, args=UNEQUAL)


def test_each_mode_has_its_evidence_and_its_samples(result):
    assert_right(result, LOG_EVIDENCE)
    for mode, centre, _, share in zip(result.modes(), *UNEQUAL, strict=True):
        assert abs(mode.log_evidence - LOG_EVIDENCE - np.log(share)) < 4 * mode.log_evidence_error
        assert mode.weight == approx(share, abs=0.06)
        np.testing.assert_allclose(np.exp(mode.log_weights) @ mode.samples, centre, atol=0.05)


def test_refining_and_drawing_more_keep_the_modes(result):
    assert_right(chmc_ns.refine(KEY, result, mixture, PRIOR, args=UNEQUAL), LOG_EVIDENCE, largest_error=0.01)
    more = chmc_ns.sample_posterior(KEY, result, mixture, PRIOR, args=UNEQUAL, effective_sample_size=20_000)
    assert more.reliable and more.effective_sample_size >= 20_000
    assert more.expectation(lambda x: x[0] > 0) == approx(0.7, abs=4 * np.sqrt(0.21 / 20_000))


def test_min_depth_finds_a_narrow_peak_on_a_broad_base():
    spike = arguments([0.0, 0.0], [1.0, 0.001], [0.1, 0.9])
    with pytest.warns(chmc_ns.UnreliableWarning, match="raise min_depth"):
        assert chmc_ns.run(KEY, mixture, PRIOR, args=spike, target_error=None).log_evidence < LOG_EVIDENCE - 1.5
    assert_right(chmc_ns.run(KEY, mixture, PRIOR, args=spike, min_depth=40.0, target_error=None), LOG_EVIDENCE)


def test_weights_that_the_chains_cannot_put_right_are_repaired_in_many_dimensions():
    dim, unlike = 36, arguments([1.0, -1.0], [0.5, 0.35], [0.5, 0.5])
    result = chmc_ns.run(KEY, mixture, dist.Normal(np.zeros(dim)), args=unlike, num_live=400)
    parts = dim * stats.norm(0, np.hypot(1, unlike[1])).logpdf(1.0) + np.log(0.5)
    assert_right(result, np.logaddexp(*parts), largest_error=0.02)
    first = np.exp(parts[0] - np.logaddexp(*parts))
    assert result.repaired
    assert_mean(result, lambda x: x.sum() > 0, first, np.sqrt(first * (1 - first)))


def test_a_budget_leaves_the_second_stage_its_share():
    """Between modes chains never forget their position, and would take any number of sweeps to try."""
    for seed in range(4):
        result = chmc_ns.run(jax.random.key(seed), mixture, PRIOR, args=UNEQUAL, max_evaluations=100_000)
        assert result.num_evaluations <= 100_000 and result.refinement.used and result.log_evidence_error < 0.03
