"""Saving, loading, merging, comparing, exporting and plotting."""

import json
import sys
from collections import namedtuple
from dataclasses import replace
from pathlib import Path

import anesthetic
import arviz
import getdist
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from common import WIDTH, Y, approx, assert_mean, assert_right, assert_same, exact, finished, run

import chmc_ns
from chmc_ns.storage import archive

matplotlib.use("Agg")
NAMES = ["a", "b[0]", "b[1]"]


def means(result):
    return np.asarray(result.expectation(lambda p: jnp.append(p["a"], p["b"])))


def test_a_result_comes_back_whole_and_numpy_can_read_it(tmp_path):
    chmc_ns.save(tmp_path / "run.npz", finished())
    assert_same(chmc_ns.load(tmp_path / "run.npz"), finished())
    with np.load(tmp_path / "run.npz", allow_pickle=False) as file:
        assert json.loads(str(file["header"]))["version"] == archive.VERSION
        np.testing.assert_array_equal(file["samples/b"], finished().samples["b"])


def test_batches_and_odd_structures_come_back(tmp_path):
    a, pair = finished().samples["a"], namedtuple("Pair", "z first")
    odd = replace(finished(), samples={"x/y": [a, (a + 1, None)], "x": {"y": {3: a + 2}}, "é": pair(a + 3, a + 4)})
    batch = jax.tree.map(lambda x: jnp.stack([x, x]), odd)
    chmc_ns.save(tmp_path / "batch", batch)
    loaded = chmc_ns.load(tmp_path / "batch")
    assert loaded.samples["é"]._fields == ("z", "first")
    loaded.samples["é"] = pair(*loaded.samples["é"])
    assert_same(loaded, batch)


def test_float64_is_not_rounded_silently(tmp_path):
    chmc_ns.save(tmp_path / "run", finished())
    with jax.enable_x64(False):
        loaded = chmc_ns.load(tmp_path / "run")
    assert_same(loaded, finished())


@pytest.mark.parametrize("version", range(1, archive.VERSION + 1))
def test_a_file_of_each_version_opens(version):
    result = chmc_ns.load(Path(__file__).parent / "data" / f"result_v{version}.npz")
    assert_right(result, exact(), largest_error=0.011)
    assert_mean(result, lambda p: p["b"], Y[1:] / (1 + WIDTH**2), WIDTH)
    assert result.refinement.used and "b[1]" in str(result) and len(result.modes()) == 1


def test_bad_files_are_named(tmp_path):
    good = tmp_path / "good"
    chmc_ns.save(good, finished())
    (tmp_path / "cut").write_bytes(good.read_bytes()[:5000])
    (tmp_path / "text").write_text("log Z = 3")
    np.savez(tmp_path / "foreign.npz", x=np.zeros(3))
    np.savez(tmp_path / "newer.npz", header=json.dumps({"format": "chmc_ns result", "version": archive.VERSION + 1}))
    for name, words in {
        "cut": "truncated",
        "text": "not a chmc_ns",
        "foreign.npz": "not a chmc_ns",
        "newer.npz": "Upgrade",
    }.items():
        with pytest.raises(ValueError, match=words):
            chmc_ns.load(tmp_path / name)
    with pytest.raises(ValueError, match="checkpoint"):
        chmc_ns.load(Path(__file__).parent / "data" / "checkpoint_v1.npz")


def test_merging_is_exact_for_unequal_runs_and_for_merges():
    runs = [finished(0), finished(1), run(2, num_live=300)]
    merged = chmc_ns.merge(runs)
    assert_right(merged, exact(), largest_error=0.75 * finished().log_evidence_error)
    assert merged.num_evaluations == sum(result.num_evaluations for result in runs)
    in_turn = chmc_ns.merge([runs[2], chmc_ns.merge(runs[:2])])
    np.testing.assert_array_equal(in_turn.record.num_live, merged.record.num_live)
    assert in_turn.log_evidence_error == approx(merged.log_evidence_error, rel=1e-3)
    # anesthetic counts live points from births and deaths. It orders copies of a point in its own way.
    theirs = anesthetic.samples.merge_nested_samples([result.to_anesthetic() for result in runs])
    np.testing.assert_array_equal(theirs.nlive, merged.record.num_live)


def test_merge_refuses_unlike_or_repeated_runs_and_flags_those_that_disagree():
    with pytest.raises(ValueError, match="unlike parameters"):
        chmc_ns.merge([finished(0), replace(finished(1), samples={"c": finished(1).samples["a"]})])
    with pytest.raises(ValueError, match="its own key"):
        chmc_ns.merge([finished(0), finished(0)])
    with pytest.warns(chmc_ns.UnreliableWarning, match="disagree"):
        assert not chmc_ns.merge([finished(0), run(1, args=(2 * Y, WIDTH))]).reliable


def test_compare():
    near, far = finished(), run(1, args=(1.3 * Y, WIDTH))
    table = chmc_ns.compare({"far": far, "near": near}, prior_probability={"far": 3, "near": 1})
    factor, error = table.log_bayes_factor["far"], table.log_bayes_factor_error["far"]
    assert error == approx(np.hypot(near.log_evidence_error, far.log_evidence_error))
    assert factor == approx(exact(1.3 * Y) - exact(), abs=4 * error)
    assert table.probability["near"] == approx(1 / (1 + 3 * np.exp(factor)))
    assert str(table).splitlines()[1].startswith("near")


def test_anesthetic_agrees():
    samples = finished().to_anesthetic()
    assert samples.logZ() == approx(float(finished().log_evidence), abs=0.02)
    np.testing.assert_allclose(samples[NAMES].mean(), means(finished()), atol=1e-3)


def test_getdist_agrees():
    samples = finished().to_getdist()
    assert samples.getParamNames().list() == NAMES and samples.sampler == "nested"
    np.testing.assert_allclose(samples.getMeans(), means(finished()))


def test_arviz_agrees():
    data = finished().to_arviz(jax.random.key(0), pointwise=lambda p: p["b"] ** 2)
    np.testing.assert_allclose(data.log_likelihood["data"], data.posterior["b"] ** 2)
    summary = arviz.summary(data, kind="stats", round_to=5)
    assert list(summary.index) == NAMES
    np.testing.assert_allclose(summary["mean"], means(finished()), atol=4 * WIDTH / np.sqrt(2000))


def test_polychord_files_are_read_by_anesthetic_and_getdist(tmp_path):
    root = str(tmp_path / "chains" / "fit")
    chmc_ns.save_polychord(root, finished())
    samples = anesthetic.read_chains(root)
    assert samples.logZ() == approx(finished().to_anesthetic().logZ(), abs=1e-9)
    np.testing.assert_allclose(samples[NAMES].mean(), means(finished()), atol=1e-3)
    np.testing.assert_allclose(getdist.loadMCSamples(root, no_cache=True).getMeans(), means(finished()))


def test_plots():
    corner = chmc_ns.plot_corner(finished())
    assert {axes.get_xlabel() for axes in corner.axes} >= set(NAMES)
    weight = next(axes for axes in chmc_ns.plot_run(finished()).axes if "weight" in axes.get_ylabel())
    log_x, density = weight.lines[0].get_data()
    assert -np.trapezoid(density, log_x) == approx(1, abs=0.02)
    with pytest.raises(ValueError, match="Choose among a, b"):
        chmc_ns.plot_corner(finished(), ["c"])


def test_a_corner_plot_marks_the_truth_on_a_log_axis_and_lays_a_second_result_over():
    options = dict(truth={"b": [-1.0, 2.0]}, log=["b[1]"], other=finished(1), labels=["one", "two"])
    figure = chmc_ns.plot_corner(finished(), ["b[1]", "a"], **options)
    (panel,) = (axes for axes in figure.axes if (axes.get_xlabel(), axes.get_ylabel()) == ("b[1]", "a"))
    assert panel.get_xscale() == "log" and [line.get_xdata()[0] for line in panel.lines] == [2.0]
    assert len(panel.collections) == 8 and [text.get_text() for text in figure.legends[0].texts] == ["one", "two"]
    # The outer contour of a Gaussian holds 95% at 2.45 standard deviations, which the smoothing widens a little.
    assert np.ptp(panel.collections[1].get_paths()[0].vertices[:, 1]) == approx(2 * 2.45 * WIDTH, rel=0.15)
    with pytest.raises(ValueError, match="not always positive"):
        chmc_ns.plot_corner(finished(), log=["b[0]"])


def test_scalars_are_printed_before_arrays():
    result = finished()
    table = str(replace(result, samples={"effect": np.tile(result.samples["b"], 15), "scale": result.samples["a"]}))
    assert table.index("scale") < table.index("effect[0]")


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "getdist", None)
    with pytest.raises(ImportError, match=r'pip install ".\[getdist\]"'):
        finished().to_getdist()
