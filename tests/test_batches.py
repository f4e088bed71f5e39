"""A batch is a result that one can use."""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import WIDTH, Y, approx, assert_same, exact, finished, run
from scipy import special, stats

import chmc_ns

KEY, DATA = jax.random.key(0), np.array([Y, -2 * Y, 0 * Y])


@cache
def singles(width=WIDTH):
    return [run(seed, args=(y, width)) for seed, y in enumerate(DATA)]


@pytest.fixture(scope="module")
def batch():
    return chmc_ns.stack(singles())


def test_a_single_result_is_true_and_is_no_sequence():
    single = finished()
    assert single and np.array([single, single]).shape == (2,)
    for use in len, list, lambda result: result[0]:
        with pytest.raises(TypeError, match="single result"):
            use(single)


def test_padding_changes_nothing_that_a_run_tells(batch):
    assert len({len(single.log_weights) for single in singles()}) > 1
    for single, padded in zip(singles(), batch, strict=True):
        assert str(padded) == str(single)
        assert padded.to_anesthetic().logZ() == approx(single.to_anesthetic().logZ())
    assert chmc_ns.merge([batch[2], finished(1)]).log_evidence == approx(
        chmc_ns.merge([singles()[2], finished(1)]).log_evidence
    )


@pytest.mark.parametrize("place", [np.asarray, jax.device_put])
def test_indexing_follows_numpy(batch, place):
    batch = jax.tree.map(place, batch)
    for index in -1, np.int64(1), slice(1, None), [2, 0], [], jnp.array([True, False, True]), np.array([[0], [1]]):
        np.testing.assert_array_equal(batch[index].log_evidence, np.asarray(batch.log_evidence)[index], strict=True)
    assert batch and batch[[]] and len(batch) == 3
    assert jax.jit(lambda batch, i: batch[i].log_evidence)(batch, 2) == batch.log_evidence[2]
    assert len(jax.jit(list)(batch)) == 3
    for index in 3, [0, 3], (0, 0):
        with pytest.raises(IndexError):
            batch[index]


def test_means_draws_and_quantiles_are_those_of_each_run(batch):
    means, sd, size = DATA / (1 + WIDTH**2), WIDTH / np.hypot(1, WIDTH), batch.effective_sample_size.min() / 2
    np.testing.assert_allclose(batch.expectation(lambda p: p["b"]), means[:, 1:], atol=4 * sd / np.sqrt(size))
    draws = batch.resample(KEY, 400).samples["a"]
    np.testing.assert_allclose(draws.mean(1), means[:, 0], atol=4 * sd * np.sqrt(1 / size + 1 / 400))
    table = batch.to_pandas([0.16, 0.5])
    for share in 0.16, 0.5:
        error = sd * np.sqrt(share * (1 - share) / size) / stats.norm.pdf(stats.norm.ppf(share))
        np.testing.assert_allclose(table[f"b[1]_{share:.0%}"], stats.norm(means[:, 2], sd).ppf(share), atol=4 * error)
    assert table.log_evidence.tolist() == batch.log_evidence.tolist() and set(table.faults) == {""}
    assert singles()[1].to_pandas([0.16, 0.5]).iloc[0].tolist() == table.iloc[1].tolist()

    square = batch[np.array([[0, 1], [2, 0]])]
    assert square.to_pandas().log_evidence[1, 0] == batch.log_evidence[2]
    assert square.expectation(lambda p: p["b"]).shape == square.resample(KEY, 2).log_likelihood.shape == (2, 2, 2)


def test_the_quantiles_of_an_angle_are_taken_round_its_mean():
    result = finished()
    ranges = result.ranges._make(part | {"a": x} for part, x in zip(result.ranges, (0.0, 4.0, True), strict=True))
    wrapped = replace(result, samples=result.samples | {"a": (result.samples["a"] - 0.45) % 4}, ranges=ranges)
    for name in "a_5%", "a_95%":
        assert wrapped.to_pandas()[name][0] == approx(result.to_pandas()[name][0] - 0.45, abs=1e-9)


def test_models_are_compared_object_by_object(batch):
    widths = {"sharp": WIDTH, "blurred": 1.0}
    compared = chmc_ns.compare({name: chmc_ns.stack(singles(width)) for name, width in widths.items()})
    truth = np.array([[exact(y, width) for y in DATA] for width in widths.values()])
    table = compared.to_pandas()
    np.testing.assert_allclose(
        table.probability_sharp, special.softmax(truth, 0)[0], atol=batch.log_evidence_error.max() * 1.5
    )
    for row in range(3):
        alone = chmc_ns.compare({name: singles(width)[row] for name, width in widths.items()})
        assert table.best[row] == next(iter(alone.probability))
        for name in widths:
            assert table[f"log_bayes_factor_{name}"][row] == approx(alone.log_bayes_factor[name])
            assert compared.log_bayes_factor_error[name][row] == approx(alone.log_bayes_factor_error[name])
    assert "of 3 objects" in str(compared)
    with pytest.raises(ValueError, match="same objects"):
        chmc_ns.compare({"all": batch, "some": batch[:2]})


def test_a_batch_is_saved_whole(batch, tmp_path):
    chmc_ns.save(tmp_path / "batch", batch)
    assert_same(chmc_ns.load(tmp_path / "batch"), batch)


def test_only_results_of_one_model_are_stacked():
    with pytest.raises(ValueError, match="0 and 1 have unlike"):
        chmc_ns.stack([finished(), replace(finished(), samples=finished().samples["b"])])
    with pytest.raises(ValueError, match="empty"):
        chmc_ns.stack([])
