"""Sharper evidences and more samples."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import ARGS, PRIOR, WIDTH, Y, approx, assert_right, assert_same, exact, finished, log_likelihood
from scipy import stats

import chmc_ns

KEY = jax.random.key(7)


def refine(result, args=ARGS, **options):
    return chmc_ns.refine(KEY, result, log_likelihood, PRIOR, args=args, **options)


def test_the_target_error_is_met_within_the_budget():
    refined = refine(finished(), target_error=0.002)
    assert_right(refined, exact(), largest_error=0.002)
    assert refined.num_evaluations <= 4 * finished().num_evaluations
    assert refined.refinement.nested_log_evidence == finished().log_evidence
    assert refined.simulate(KEY, 50).log_evidence.std() < 0.004


def test_loaded_and_merged_results_refine_and_refined_ones_save_and_export(tmp_path):
    chmc_ns.save(tmp_path / "merged", chmc_ns.merge([finished(0), finished(1)]))
    refined = refine(chmc_ns.load(tmp_path / "merged"))
    assert_right(refined, exact(), largest_error=0.01)
    chmc_ns.save(tmp_path / "refined", refined)
    assert_same(chmc_ns.load(tmp_path / "refined"), refined)
    assert refined.to_anesthetic().logZ() == approx(float(refined.refinement.nested_log_evidence), abs=0.02)
    assert refined.to_arviz(KEY).posterior.attrs["log_evidence"] == refined.log_evidence


def test_disagreement_is_flagged_and_both_numbers_are_shown():
    wrong = replace(finished(), log_evidence=finished().log_evidence - 2)
    with pytest.warns(chmc_ns.UnreliableWarning, match="disagree"):
        refined = refine(wrong)
    assert not refined.reliable and refined.log_evidence == wrong.log_evidence
    assert float(str(refined).split("and importance sampling ")[-1].split()[0]) == approx(exact(), abs=0.04)


def test_weights_that_cannot_be_trusted_leave_the_nested_estimate():
    first_draws = jnp.where(np.arange(len(finished().log_weights)) < 500, -np.log(500), -np.inf)
    refined = refine(replace(finished(), log_weights=first_draws), max_evaluations=1024)
    assert not refined.refinement.trusted and refined.log_evidence == finished().log_evidence
    assert refined.num_evaluations - finished().num_evaluations <= 1024 and "too uneven" in str(refined)


OTHER_MODELS = {
    "likelihood or its args": (log_likelihood, PRIOR, (Y + 0.01, WIDTH)),
    "prior.*log density differs": (log_likelihood, {**PRIOR, "a": dist.Normal(0.0, 1.1)}, ARGS),
    "prior.*other parameters": (log_likelihood, {**PRIOR, "a": dist.LogNormal()}, ARGS),
}


@pytest.mark.parametrize("words", OTHER_MODELS)
@pytest.mark.parametrize(
    "stage", [partial(chmc_ns.refine, KEY), partial(chmc_ns.sample_posterior, KEY), chmc_ns.polish]
)
def test_a_later_stage_refuses_another_model(stage, words):
    *model, args = OTHER_MODELS[words]
    with pytest.raises(ValueError, match=words):
        stage(finished(), *model, args=args)


def test_under_a_trace_another_model_is_a_fault():
    faults = jax.jit(lambda y: refine(finished(), args=(y, WIDTH), max_evaluations=2000).diagnostics.faults)
    assert faults(Y + 1e-13) == 0 and faults(Y + 0.01) == chmc_ns.Fault.OTHER_MODEL


def test_a_result_of_format_1_is_refined_and_checked():
    old = chmc_ns.load(Path(__file__).parent / "data" / "result_v1.npz")
    assert_right(refine(old), exact(), largest_error=0.01)
    with pytest.raises(ValueError, match="likelihood"):
        refine(old, args=(Y, 2 * WIDTH))


def test_more_samples_are_worth_as_many_as_were_asked_for(tmp_path):
    more = chmc_ns.sample_posterior(KEY, finished(), log_likelihood, PRIOR, args=ARGS, effective_sample_size=50_000)
    assert more.reliable and more.effective_sample_size >= 50_000 and more.log_evidence == finished().log_evidence
    shrink = 1 / (1 + WIDTH**2)
    assert stats.kstest(more.samples["a"], stats.norm(Y[0] * shrink, WIDTH * shrink**0.5).cdf).pvalue > 1e-4
    chmc_ns.save(tmp_path / "more", more)
    assert_same(chmc_ns.load(tmp_path / "more"), more)
    assert more.to_anesthetic()["a"].mean() == approx(more.to_getdist().getMeans()[0])


def test_both_work_under_jit_and_vmap():
    def everything(key, y):
        keys, model = jax.random.split(key, 3), (log_likelihood, PRIOR)
        result = chmc_ns.run(keys[0], *model, args=(y, WIDTH), num_live=200, target_error=None)
        result = chmc_ns.refine(keys[1], result, *model, args=(y, WIDTH))
        return chmc_ns.sample_posterior(keys[2], result, *model, args=(y, WIDTH), effective_sample_size=2000)

    data = np.array([Y, -2 * Y])
    batch = jax.jit(jax.vmap(everything))(jax.random.split(KEY), data)
    for i, y in enumerate(data):
        result = jax.tree.map(lambda x, i=i: x[i], batch)
        assert_right(result, exact(y), largest_error=0.01)
        assert result.samples["a"].mean() == approx(y[0] / (1 + WIDTH**2), abs=4 * WIDTH / np.sqrt(2000))
