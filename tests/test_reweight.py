"""Another prior or other data, from an earlier result."""

from dataclasses import replace
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import ARGS, PRIOR, WIDTH, Y, assert_mean, assert_right, exact, finished, log_likelihood, scanned
from scipy import stats

import chmc_ns
from chmc_ns.second_stage import stage

KEY = jax.random.key(1)


def test_other_data_and_another_prior_cost_a_share_of_a_run(tmp_path):
    prior = {"a": dist.Normal(0.0, 2.0), "b": dist.Normal(np.zeros(2), 2.0)}
    result = chmc_ns.reweight(KEY, finished(), log_likelihood, prior, args=(Y + 0.05, WIDTH / 2))
    assert_right(result, exact(Y + 0.05, WIDTH / 2, 2.0), largest_error=0.01)
    assert_mean(result, lambda p: p["a"], (Y[0] + 0.05) / (1 + WIDTH**2 / 16), WIDTH / 2)
    assert result.num_evaluations < finished().num_evaluations / 4 + scanned(3)
    assert result.effective_sample_size > 1000
    chmc_ns.save(tmp_path / "result", result)
    assert str(chmc_ns.load(tmp_path / "result")) == str(result)


def test_a_prior_of_another_family_that_cuts_the_posterior():
    prior = {"a": dist.Uniform(Y[0], 3.0), "b": PRIOR["b"]}
    result = chmc_ns.reweight(KEY, finished(), log_likelihood, prior, args=ARGS)
    assert_right(result, exact(Y[1:]) + np.log(0.5 / 2.5), largest_error=0.01)
    half = stats.halfnorm(Y[0], WIDTH)
    assert_mean(result, lambda p: p["a"], half.mean(), half.std())


@pytest.mark.parametrize("widths", [-1, 0, 2])
def test_the_part_of_a_peak_that_the_old_prior_cut_off_is_measured(widths):
    cut, whole = (PRIOR | {"a": dist.Uniform(low, 5.0)} for low in (Y[0] + widths * WIDTH, -5.0))
    old = chmc_ns.run(KEY, log_likelihood, cut, args=ARGS)
    result = chmc_ns.reweight(KEY, old, log_likelihood, whole, args=ARGS)
    # The old samples' own estimate is of their part alone, so only the final one is checked.
    assert_right(replace(result, refinement=None), exact(Y[1:]) - np.log(10), largest_error=0.01)
    assert_mean(result, lambda p: p["a"], Y[0], WIDTH)

    with pytest.warns(chmc_ns.UnreliableWarning), mock.patch.object(stage, "MOST_PASSES", 1):
        unfinished = chmc_ns.reweight(KEY, old, log_likelihood, whole, args=ARGS)
    assert unfinished.diagnostics.faults & chmc_ns.Fault.INCOMPLETE


def test_a_posterior_that_has_moved_away_is_flagged():
    with pytest.warns(chmc_ns.UnreliableWarning, match="cannot vouch"):
        assert not chmc_ns.reweight(KEY, finished(), log_likelihood, PRIOR, args=(-Y, WIDTH)).reliable


def test_a_mode_that_only_the_new_prior_allows_is_found_and_added():
    def two_peaks(p, y, width):
        return jnp.logaddexp(log_likelihood(p, y, width), log_likelihood(p, y + np.array([12, 0, 0]), width))

    result = chmc_ns.reweight(KEY, finished(), two_peaks, PRIOR | {"a": dist.Normal(0.0, 20.0)}, args=ARGS)
    both = stats.norm(0, np.hypot(20, WIDTH)).pdf([Y[0], Y[0] + 12])
    assert_right(result, exact(Y[1:]) + np.log(both.sum()), largest_error=0.01)
    assert_mean(result, lambda p: p["a"] > 6, both[1] / both.sum(), 0.5)


def test_other_parameters_are_refused():
    with pytest.raises(ValueError, match="names and shapes"):
        chmc_ns.reweight(KEY, finished(), lambda p: p["c"].sum(), {"c": dist.Normal(np.zeros(3), 1.0)})


def test_a_batch_is_refused_without_advice_to_use_vmap():
    with pytest.raises(ValueError, match=r"such as result\[0\]\.$"):
        chmc_ns.reweight(KEY, chmc_ns.stack([finished()]), log_likelihood, PRIOR, args=ARGS)
