"""`run_batch` fits each object of a catalogue, and stops and resumes."""

import os
import shutil
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from common import (
    WIDTH,
    approx,
    assert_mean,
    assert_right,
    assert_same,
    exact,
    in_two_processes,
    log_likelihood,
    scanned,
)

import chmc_ns
from chmc_ns import Fault, Status
from chmc_ns.catalogue.chunks import Fitter
from chmc_ns.catalogue.job import Job
from chmc_ns.catalogue.objects import catalogue_of
from chmc_ns.core import devices
from chmc_ns.engine.plan import Options
from chmc_ns.storage import identity

pytestmark = pytest.mark.filterwarnings("ignore::chmc_ns.UnreliableWarning")

KEY, COUNT, BROKEN, DEEP = jax.random.key(0), 40, 3, 21
SCALES = np.linspace(1, 3, COUNT)
DATA = SCALES[:, None] * np.random.default_rng(0).normal(size=(COUNT, 3))
DATA[BROKEN], DATA[DEEP] = np.nan, [40.0, 0, 0]  # the second lies too deep for the store of the first attempt
SOUND = np.delete(np.arange(COUNT), BROKEN)


def prior_of(y, width, scale):
    return {"a": dist.Normal(0.0, scale), "b": dist.Normal(np.zeros(2), scale)}


def of_object(params, y, width, scale):
    return log_likelihood(params, y, width)


def fit(key=KEY, function=of_object, data=DATA, **options):
    options = dict(args=(data.T, WIDTH, SCALES[: len(data)]), in_axes=(1, None, 0), num_samples=500) | options
    return chmc_ns.run_batch(key, function, prior_of, **options)


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr(devices, "num_cores", lambda: 2)


@pytest.fixture(scope="module")
def whole():
    with pytest.warns(chmc_ns.UnreliableWarning, match=f"1 of 40 objects .* NO_SUPPORT: {BROKEN}") as caught:
        results = fit()
    assert caught[0].filename == __file__
    return results


def test_each_object_gets_its_own_evidence_and_posterior(whole):
    truth = np.array([exact(y, scale=scale) for y, scale in zip(DATA, SCALES, strict=True)])
    z = ((whole.log_evidence - truth) / whole.log_evidence_error)[SOUND]
    assert whole.reliable[SOUND].all() and whole.log_evidence_error[SOUND].max() <= 0.01
    assert abs(z.mean()) < 4 / np.sqrt(len(z)) and z.std() < 1 + 4 / np.sqrt(2 * len(z))
    assert whole.samples["b"].shape == (COUNT, 500, 2) and np.ptp(whole.log_weights) == 0
    for one in 0, DEEP:
        assert_mean(whole[one], lambda p: p["b"], DATA[one, 1:] / (1 + (WIDTH / SCALES[one]) ** 2), WIDTH)


def test_only_an_object_that_more_can_help_is_run_again(whole):
    usual = np.median(whole.num_evaluations) - scanned(3)
    assert whole.status[BROKEN] == Status.NO_SUPPORT and whole.num_evaluations[BROKEN] < 30 * usual
    assert whole.reliable[DEEP] and whole.num_evaluations[DEEP] > 10 * usual


def test_an_answer_depends_neither_on_other_objects_nor_on_the_number_of_cores(whole, monkeypatch, capsys):
    monkeypatch.setattr(devices, "num_cores", lambda: 1)
    assert_same(fit(data=DATA[:18], progress=True), whole[:18])
    assert "18 of 18 objects" in capsys.readouterr().err


def test_the_budget_of_an_object_covers_both_attempts():
    given = Options(None, None, 0.01, None, None, None, None, None, 0.01, max_evaluations=100_000)
    job = Job(KEY, catalogue_of(of_object, prior_of, (DATA, WIDTH, SCALES), (0, None, 0)), given, 500, None)
    fresh, late = (job.fitters[0].fit(np.arange(3), np.full(3, spent)) for spent in (0, 97_000))
    assert fresh.reliable.all() and np.all(late.status == Status.MAX_EVALUATIONS)
    assert np.all((late.num_evaluations > 97_000) & (late.num_evaluations <= 100_000))


def test_one_object_is_a_result_like_any_other(whole):
    one, model = whole[0], (log_likelihood, prior_of(None, None, SCALES[0]))
    assert one.effective_sample_size <= 500 and "b[1]" in str(one) and len(one.modes()) == 1
    assert one.simulate(KEY, 400).log_evidence.std() == approx(one.log_evidence_error, rel=4 / np.sqrt(800))
    sharper = chmc_ns.refine(KEY, one, *model, args=(DATA[0], WIDTH), target_error=0.003)
    assert_right(sharper, exact(DATA[0]), 0.003)
    with pytest.raises(ValueError, match="no dead points"):
        chmc_ns.plot_run(one)


def test_a_job_stops_and_resumes_with_the_same_bits(whole, tmp_path, monkeypatch):
    fitted, plain = [], Fitter.fit
    monkeypatch.setattr(
        Fitter, "fit", lambda self, objects, spent: fitted.extend(objects) or plain(self, objects, spent)
    )
    part = fit(checkpoint=tmp_path / "job", max_seconds=1e-9)
    unfinished = np.isin(np.arange(COUNT), [DEEP, *range(32, COUNT)])
    assert not part.reliable[unfinished].any() and np.all((part.status == Status.MAX_SECONDS) == unfinished)
    assert part.to_pandas().faults[35] == "NOT_CONVERGED" and "MAX_SECONDS: 21, 32" in str(part)
    assert np.isnan(part.to_pandas()["a_50%"][35]) and np.isnan(part.expectation(lambda p: p["a"])[35])
    fit(checkpoint=tmp_path / "job", max_seconds=1e-9)
    for _ in range(2):
        assert_same(fit(checkpoint=tmp_path / "job"), whole)
    assert fitted.count(DEEP) == 2 and fitted.count(0) == fitted.count(35) == 1


def test_an_interrupted_job_keeps_what_it_has_not_yet_saved(whole, tmp_path, monkeypatch):
    plain = Fitter.fit

    def interrupted(self, objects, spent):
        if spent.any():
            raise KeyboardInterrupt
        return plain(self, objects, spent)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Fitter, "fit", interrupted)
        fit(checkpoint=tmp_path, checkpoint_seconds=1e6)
    assert sorted(os.listdir(tmp_path)) == ["part_000000.npz", "part_000001.npz"]
    assert_same(fit(checkpoint=tmp_path), whole)


def test_the_checkpoint_of_another_job_is_refused_and_left_alone(tmp_path):
    fit(checkpoint=tmp_path, max_seconds=1e-9)
    before, moved = (tmp_path / "part_000000.npz").read_bytes(), DATA.copy()
    moved[17, 1] += 0.01
    for words, change in {
        "key differs": dict(key=jax.random.key(1)),
        "args differ": dict(data=moved),
        "objects was 40": dict(data=DATA[:30]),
        "target_error was 0.01": dict(target_error=0.1),
        "likelihood or the data of object 0": dict(function=lambda *inputs: of_object(*inputs) + 1),
    }.items():
        with pytest.raises(ValueError, match=f"another run.*{words}"):
            fit(checkpoint=tmp_path, **change)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]
    with pytest.raises(OSError, match="path of a folder"):
        fit(checkpoint=tmp_path / "part_000000.npz")
    (tmp_path / "part_000000.npz").write_bytes(before[:9000])
    with pytest.raises(ValueError, match="part_000000.npz is truncated"):
        fit(checkpoint=tmp_path)


def test_each_saved_object_is_tested_by_its_own_likelihood(tmp_path):
    """The summary of the data is switched off, as it is in effect for data in tiny units."""
    fit(checkpoint=tmp_path, max_seconds=1e-9)
    moved = DATA.copy()
    moved[17] += 0.1
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ValueError, match="the data of object 17 changed"):
        patch.setattr(identity, "same_data", lambda *_: True)
        fit(checkpoint=tmp_path, data=moved)


def test_float32_stays_unless_it_would_make_another_model():
    def needs_float64(function, data):
        return catalogue_of(function, dist.Uniform(36.0, 41.0), (data,), 0).needs_float64()

    with jax.enable_x64(False):
        assert not needs_float64(lambda x, y: -((x - y) ** 2).sum(), 38 + DATA[:3])
        assert needs_float64(lambda x, y: -((10**x * 1e-39 - y) ** 2).sum(), DATA[:3])
        assert needs_float64(lambda x, y: -((x + 1e6 - y) ** 2).sum(), 1e6 + 38 + DATA[:3])


def test_an_index_past_the_end_in_any_object_is_refused():
    labels = np.zeros((COUNT, 4), int)
    labels[17, 2] = 3
    with pytest.raises(IndexError, match="index 3 of an array of length 3"):
        chmc_ns.run_batch(KEY, lambda mean, labels: mean[labels].sum(), dist.Normal(np.zeros(3)), args=(labels,))


@pytest.mark.parametrize("version", [3, 4])
def test_a_stored_checkpoint_resumes(tmp_path, version):
    stored = shutil.copytree(Path(__file__).parent / "data" / f"catalogue_v{version}", tmp_path / "job")
    results, saved = fit(data=DATA[:3], checkpoint=stored), np.load(stored / "part_000000.npz")
    assert saved["objects"].tolist() == [0] and results.log_evidence[0] == saved["results/log_evidence"][0]
    for one in range(3):
        assert_right(results[one], exact(DATA[one], scale=SCALES[one]), largest_error=0.01)


def test_in_lockstep_as_on_a_gpu_and_over_a_mesh(lockstep):
    results = fit(data=DATA[:5], mesh=jax.make_mesh((2,), ("x",)), target_error=None, num_live=100)
    assert results.diagnostics.faults[BROKEN] & Fault.NOT_CONVERGED
    for one in SOUND[:4]:
        assert_right(results[one], exact(DATA[one], scale=SCALES[one]))


def test_two_processes_share_a_catalogue_and_its_checkpoint(tmp_path):
    first, second = in_two_processes("two_processes_batch.py", tmp_path)
    assert first == second and os.listdir(tmp_path) == ["job0"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (dict(args=DATA), "must be a tuple"),
        (dict(args=(DATA, WIDTH, SCALES), in_axes=0), r"args\[1\] is not an array.*in_axes"),
        (dict(args=(DATA, np.ones(3), SCALES), in_axes=0), r"args\[0\] has 40 and args\[1\] has 3"),
        (dict(args=(DATA[:0], WIDTH, 1.0), in_axes=(0, None, None)), "no objects"),
        (dict(args=(np.ma.masked_invalid(DATA.T), WIDTH, SCALES)), "masked"),
        (dict(args=(np.zeros(COUNT, [("y", float)]), WIDTH, SCALES)), "dictionary of its columns"),
        (dict(in_axes=None), "no objects"),
        (dict(in_axes=(0, None)), "does not match the 3 args"),
        (dict(num_samples=0), "num_samples is 0"),
        (dict(num_samples=10**8), "Lower num_samples"),
        (dict(function=None), "returns .log_likelihood, prior"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        fit(**options)


def test_under_a_trace_it_points_to_vmap():
    with pytest.raises(ValueError, match="use jax.vmap"):
        jax.jit(fit)(KEY)
    with pytest.raises(ValueError, match="use jax.vmap"):
        jax.grad(lambda scale: fit(function=lambda *inputs: scale * of_object(*inputs)).log_evidence[0])(1.0)
