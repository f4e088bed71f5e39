"""Checkpoints and progress."""

import errno
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from common import (
    ARGS,
    PRIOR,
    WIDTH,
    Y,
    assert_right,
    assert_same,
    exact,
    finished,
    in_two_processes,
    log_likelihood,
    python,
    run,
)

import chmc_ns
from chmc_ns.host.progress import Progress
from chmc_ns.model.likelihood import Likelihood
from chmc_ns.storage import archive, identity
from chmc_ns.storage.checkpoint import PROBES
from chmc_ns.storage.journal import Journal
from chmc_ns.storage.same_model import gap

cut_off = pytest.mark.filterwarnings("ignore::chmc_ns.UnreliableWarning")


def rounds_in(path):
    return int(archive.read(path, "checkpoint")[1]["iteration"])


def test_a_job_that_is_killed_again_and_again_ends_with_the_same_bits(tmp_path):
    cache, whole, broken = tmp_path / "cache", tmp_path / "whole", tmp_path / "broken"
    with python("long_job.py", whole, cache) as job:
        job.communicate()
    assert job.returncode == 0

    rng, done = np.random.default_rng(0), 0
    for number in [signal.SIGKILL] * 3 + [signal.SIGTERM, signal.SIGINT]:
        with python("long_job.py", broken, cache, stderr=subprocess.DEVNULL) as job:
            for _ in range(rng.integers(2, 6)):
                job.stdout.readline()
            time.sleep(rng.uniform(0, 0.07))
            job.send_signal(number)
            job.communicate()
        assert job.returncode == -number
        assert rounds_in(broken / "checkpoint") > done
        done = rounds_in(broken / "checkpoint")
    with python("long_job.py", broken, cache) as job:
        job.communicate()
    assert_same(chmc_ns.load(broken / "result"), chmc_ns.load(whole / "result"))
    assert sorted(os.listdir(broken)) == ["checkpoint", "result"]
    # The persistent cache served seven starts with one program for a new run and one for a resumed run.
    assert 1 <= len(list(cache.glob("*stretch*"))) <= 2


def test_ctrl_c_saves_first(tmp_path, monkeypatch):
    seen = []

    def interrupt(self, state):
        seen.append(int(state.iteration))
        if len(seen) == 2:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Progress, "show", interrupt)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=tmp_path / "run", checkpoint_seconds=1e6)
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert rounds_in(tmp_path / "run") == seen[-1] > 1
    assert_same(run(checkpoint=tmp_path / "run"), finished())


@pytest.mark.parametrize("name", ["SIGALRM", "SIGUSR1", "SIGUSR2", "SIGXCPU"])
def test_a_schedulers_signal_saves_first_and_a_handler_may_let_the_run_go_on(tmp_path, monkeypatch, name):
    number, shown, saved = getattr(signal, name), [], []

    def send(self, state):
        shown.append(int(state.iteration))
        signal.raise_signal(number)

    monkeypatch.setattr(Progress, "show", send)
    previous = signal.signal(number, lambda *_: saved.append(rounds_in(tmp_path / "run")))
    try:
        result = run(checkpoint=tmp_path / "run", checkpoint_seconds=1e6)
    finally:
        signal.signal(number, previous)
    assert saved == shown and len(saved) > 1
    assert_same(result, finished())


def test_two_processes_share_one_run_and_keep_checkpoints_apart_and_together(tmp_path):
    first, second = in_two_processes("two_processes.py", tmp_path)
    assert first == second and first.startswith("2 -")
    assert sorted(os.listdir(tmp_path)) == ["own0", "own1", "shared0"]
    assert (rounds_in(tmp_path / "own0"), rounds_in(tmp_path / "own1")) == (2, 3)


def test_a_gap_is_what_can_move_log_z():
    levels = np.array([-1e15, -1e6, -40.0, -3.0, -2.5, -2.0, -np.inf, np.nan])
    assert gap(levels, levels * (1 + 1e-12)) == gap(levels, levels[[0, 1, 2, 3, 4, 5, 7, 6]]) == 0
    assert gap(levels[1:], levels[1:] + 0.25) == 0.25
    assert gap(levels, np.nan_to_num(levels, nan=-1)) == gap(levels, levels[:3]) == np.inf
    single, early, offset = levels.astype(np.float32), -1e15 * np.arange(1, 9), levels[2:6] - 1e12
    assert gap(single, single * np.float32(1 + 1e-6)) == gap(early, early * (1 + 1e-12)) == 0
    assert gap(offset, np.nextafter(offset, 0)) == 0 and gap(offset, offset + 1) == 1


def test_the_summary_of_args_takes_any_leaf_and_ignores_its_container():
    data, others = np.array([1.0, np.nan, -2.0, 5.0]), ("g", np.array(["g", "r"]), pd.Series(["a"]), len)
    plain = identity.summary((data, jax.random.key(5)))
    for same in pd.Series(data), data.astype(">f8"), data.astype(np.float32), data * (1 + 1e-12):
        assert identity.same_data(plain, identity.summary((same, jax.random.key(5), dist.Gamma(2.0, 1.0), others)))
    for other in (data[::-1], jax.random.key(5)), (data, jax.random.key(6)), (data,):
        assert not identity.same_data(plain, identity.summary(other))


def steps(x, scale):
    return -scale * (1 + jnp.floor(4 * x))


@cut_off
@pytest.mark.parametrize("change", [-1e-12, 1e-12])
def test_other_rounding_resumes_and_leaves_each_plateau_whole(tmp_path, change):
    def fit(scale, **options):
        return chmc_ns.run(jax.random.key(0), steps, dist.Uniform(), args=(scale,), num_live=200, **options)

    fit(2.0, checkpoint=tmp_path / "run", max_iterations=1)
    resumed, unbroken = fit(2.0 * (1 + change), checkpoint=tmp_path / "run"), fit(2.0)
    # A split plateau would show in the nested estimate. The second stage's fit magnifies any rounding.
    np.testing.assert_allclose(*(x.refinement.nested_log_evidence for x in (resumed, unbroken)), rtol=0, atol=1e-9)
    assert_right(resumed, np.log(np.exp(-2.0 * np.arange(1, 5)).mean()))


@cut_off
def test_a_run_that_hit_its_limit_goes_on_with_a_higher_one(tmp_path):
    assert not run(checkpoint=tmp_path / "run", max_iterations=4).reliable
    assert_same(run(checkpoint=tmp_path / "run", max_iterations=1000), finished())
    assert_same(run(checkpoint=tmp_path / "run"), finished())


@cut_off
@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"key": jax.random.key(1)}, "key differs"),
        ({"args": (Y + 1e-2, WIDTH)}, "args differ; .*log L at the stored points has moved by up to"),
        ({"num_live": 800}, "num_live was 1000 and is now 800"),
        ({"tolerance": 0.1}, "tolerance was 0.01"),
        ({"kernel": chmc_ns.ConstrainedHMC(num_steps=5)}, "kernel was"),
        ({"prior": {**PRIOR, "a": dist.Normal(0.1, 1.0)}}, "the prior differs"),
        ({"log_likelihood": lambda *a: log_likelihood(*a) + 1e-3}, "the likelihood or its data differ .* up to 0.001"),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_untouched(tmp_path, change, words):
    path = tmp_path / "run"
    run(checkpoint=path, max_iterations=2)
    before = path.read_bytes()
    call = {
        "key": jax.random.key(0),
        "log_likelihood": log_likelihood,
        "prior": PRIOR,
        "args": ARGS,
        "target_error": None,
    }
    with pytest.raises(ValueError, match=words):
        chmc_ns.run(**call | change, checkpoint=path)
    assert path.read_bytes() == before


@cut_off
def test_a_full_disk_leaves_the_last_good_file(tmp_path, monkeypatch):
    path = tmp_path / "run"
    run(checkpoint=path, max_iterations=3)

    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(UserWarning, match="No space left"):
        assert_same(run(checkpoint=path), finished())
    assert rounds_in(path) == 3 and os.listdir(tmp_path) == ["run"]
    with pytest.raises(OSError, match="Cannot write the checkpoint"):
        run(checkpoint=tmp_path / "new")


@pytest.mark.parametrize("version", range(1, archive.VERSION + 1))
def test_a_checkpoint_of_each_version_resumes(tmp_path, version):
    path = shutil.copy(Path(__file__).parent / "data" / f"checkpoint_v{version}.npz", tmp_path)
    assert rounds_in(path) == 3
    assert_right(run(num_live=100, checkpoint=path), exact())


def test_a_stored_checkpoint_of_the_second_stage_resumes(tmp_path):
    path = shutil.copy(Path(__file__).parent / "data" / "checkpoint_v2_second_stage.npz", tmp_path)
    arrays = archive.read(path, "checkpoint")[1]
    assert [len(values.log_prior) for _, values in Journal.of(arrays).entries] == arrays["journal/sizes"].tolist()
    result, dead = run(num_live=100, target_error=0.05, checkpoint=path), arrays["store/record/log_likelihood"].ravel()
    assert_right(result, exact(), largest_error=0.05)
    np.testing.assert_array_equal(result.record.log_likelihood[: len(dead)], dead)


def test_the_second_stage_is_replayed_and_not_evaluated_again(tmp_path, monkeypatch):
    evaluated, values = [], Likelihood.values

    def counted(self, positions):
        evaluated.append(len(positions))
        return values(self, positions)

    monkeypatch.setattr(Likelihood, "values", counted)
    monkeypatch.setattr("chmc_ns.second_stage.search.CHEAP_FROM", np.inf)  # cheap values are not worth a journal
    first = run(target_error=0.01, checkpoint=tmp_path / "run")
    assert sum(evaluated) > 2000
    evaluated.clear()
    assert_same(run(target_error=0.01, checkpoint=tmp_path / "run"), first)
    assert evaluated == [PROBES]


def test_a_checkpoint_under_a_trace_is_refused(tmp_path):
    with pytest.raises(ValueError, match="jit"):
        jax.jit(lambda: run(checkpoint=tmp_path / "run"))()


def test_progress_is_shown_when_asked_for_and_changes_nothing(capsys):
    quiet = run()
    assert capsys.readouterr().err == ""
    assert_same(run(progress=True), quiet)
    shown = capsys.readouterr().err
    assert "log Z" in shown and "evaluations" in shown and "of about" in shown
    assert "compiling" in shown and "of about 1 " not in shown


def test_a_callback_gets_results_so_far_and_changes_nothing():
    seen = []
    assert_same(run(callback=seen.append, checkpoint_seconds=0), finished())
    assert len(seen) == len(finished().diagnostics.acceptance_rate)
    assert all(x.status == chmc_ns.Status.RUNNING and not x.reliable for x in seen) and "lower bound" in str(seen[0])
    assert seen[-1].log_evidence == finished().log_evidence
