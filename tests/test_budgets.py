"""Limits on evaluations and on seconds."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from common import assert_right, assert_same, exact, run

import chmc_ns
from chmc_ns import Status

cut_off = pytest.mark.filterwarnings("ignore::chmc_ns.UnreliableWarning")


def test_a_budget_sizes_the_run_and_is_shared_between_the_stages():
    result = run(target_error=0.01, max_evaluations=20_000)
    assert_right(result, exact(), largest_error=0.015)
    assert result.num_evaluations <= 20_000


@cut_off
def test_no_budget_is_ever_exceeded_and_every_call_is_counted():
    calls = []

    def outside_jax(x):
        calls.append(len(x))
        return np.where(x[..., 0] > 1, -np.sum((np.asarray(x) - 2) ** 2, axis=-1) / 0.02, -np.inf)

    def log_likelihood(x):
        return jax.pure_callback(outside_jax, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")

    statuses = set()
    for budget in np.geomspace(200, 30_000, 25).astype(int):
        calls.clear()
        options = dict(num_live=50, max_evaluations=budget, target_error=0.001)
        result = chmc_ns.run(jax.random.key(0), log_likelihood, dist.Normal(np.zeros(2), 1.0), **options)
        assert sum(calls) == result.num_evaluations <= budget
        assert result.status == Status.CONVERGED or not result.reliable and "max_evaluations" in str(result)
        statuses.add(int(result.status))
    assert statuses == {Status.CONVERGED, Status.MAX_EVALUATIONS}


@cut_off
def test_chains_that_are_fixed_too_long_are_cut_to_fit():
    result = run(num_live=50, max_evaluations=3000, kernel=chmc_ns.ConstrainedHMC(num_steps=20, num_trajectories=20))
    assert result.num_evaluations <= 3000 and result.status == Status.MAX_EVALUATIONS


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_evaluations": 10}, "max_evaluations is 10"),
        ({"max_evaluations": 10_000.5}, "max_evaluations is 10000.5"),
        ({"max_seconds": 0}, "max_seconds is 0"),
        ({"target_error": -1.0}, "target_error is -1"),
    ],
)
def test_bad_budgets(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        run(**options)


def test_a_clock_cannot_be_read_under_a_trace():
    with pytest.raises(ValueError, match="max_seconds"):
        jax.jit(lambda: run(max_seconds=1))()


@cut_off
def test_a_run_that_is_out_of_time_goes_on_from_its_checkpoint_through_both_stages(tmp_path):
    options = dict(num_live=100, target_error=0.003)
    whole, results = run(**options), []
    while not results or results[-1].status == Status.MAX_SECONDS:
        assert len(results) < 100
        results.append(run(**options, max_seconds=1e-6, checkpoint=tmp_path / "run"))
    assert not any(result.reliable for result in results[:-1]) and "max_seconds" in str(results[0])
    assert results[-2].refinement.effective_draws > 0  # it was cut off in the second stage too
    assert_same(results[-1], whole)

    assert_same(run(**options, checkpoint=tmp_path / "run"), whole)
