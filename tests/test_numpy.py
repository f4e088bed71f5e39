"""Functions in plain NumPy, and the moves that need no gradient."""

import os
import signal
import subprocess
import threading
from contextlib import suppress
from multiprocessing.pool import ThreadPool
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from common import approx, assert_mean, assert_right, assert_same, moved, python
from scipy import special, stats

import chmc_ns
from chmc_ns.adapters.numpy_calls import Workers
from chmc_ns.model.tracing import build_model
from chmc_ns.second_stage.search import FEWEST_VALUES
from chmc_ns.storage import archive
from chmc_ns.storage.checkpoint import PROBES

KEY, COUNTS = jax.random.key(0), np.array([4, 9])
EXACT = np.sum(special.gammaln(2 + COUNTS) - 2 * np.log(5) - (2 + COUNTS) * np.log(1.2))
PLAIN = dict(emulator=False, num_live=100, target_error=0.02)
cut_off = pytest.mark.filterwarnings("ignore::chmc_ns.UnreliableWarning")


def transform(u):
    u[:] = 5 * special.gammaincinv(2.0, u)
    return u


def poisson(rate):
    if (rate <= 0).any():
        return -np.inf
    return float(COUNTS @ np.log(rate) - rate.sum())


@pytest.mark.parametrize("emulator, most", [(False, 10_000), (True, 4000)])
def test_unchanged_functions_and_an_error_that_comes_out_as_itself_and_loses_no_call(tmp_path, emulator, most):
    calls, broken = [], []

    def counted(rate):
        calls.append(rate)
        return 1 / 0 if broken and len(calls) == 1001 else poisson(rate)

    model, options = chmc_ns.from_numpy(counted, transform, 2), PLAIN | dict(emulator=emulator)
    result = chmc_ns.run(KEY, *model, **options)
    assert len(calls) == result.num_evaluations < most + FEWEST_VALUES  # blind trajectories would take ten times that
    assert_right(result, EXACT, 0.02)
    assert_mean(result, lambda rate: rate, (2 + COUNTS) / 1.2, np.sqrt(2 + COUNTS) / 1.2)

    calls.clear(), broken.append(True)
    with pytest.raises(ZeroDivisionError) as caught:
        chmc_ns.run(KEY, *model, **options, checkpoint=tmp_path / "run")
    assert caught.value.__notes__ == [f"Raised by log_likelihood at {calls[1000].tolist()}"]
    assert_same(chmc_ns.run(KEY, *model, **options, checkpoint=tmp_path / "run"), result)
    assert len(calls) == result.num_evaluations + 1 + PROBES


def test_arguments_are_untouched_and_dates_keep_their_digits_when_jax_has_32_bits():
    given = {1: "keys", "of": "unlike types"}, np.int64(1_700_000_000_001), len

    def log_likelihood(day, *args):
        assert all(own is other for own, other in zip(args, given, strict=True)) and not jax.enable_x64.value
        return stats.norm.logpdf(day[0], 2459000.1, 0.01)

    with jax.enable_x64(False):
        model = chmc_ns.from_numpy(log_likelihood, lambda u: 2458999.5 + u, 2)
        result = chmc_ns.run(KEY, *model, args=given, **PLAIN)
        assert_right(result, 0.0, 0.02)
        assert_mean(result, lambda day: day[0], 2459000.1, 0.01)
        assert_right(chmc_ns.refine(KEY, result, *model, args=given, max_evaluations=2000), 0.0, 0.02)


@pytest.mark.parametrize(
    "log_likelihood, options, message",
    [
        (lambda x: np.ma.log(x[:1] - 0.5).sum(), {}, "masked"),
        (lambda x: x, {}, r"of shape \(2,\)"),
        (lambda x: None, {}, "one real number"),
        (np.sum, {"vectorized": True}, "one real number for each point"),
        (np.sum, {"pool": SimpleNamespace(map=lambda f, items: map(f, items[1:]))}, "one for each, in order"),
    ],
)
def test_a_bad_reply_is_refused_at_once(log_likelihood, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        chmc_ns.run(KEY, *chmc_ns.from_numpy(log_likelihood, lambda u: u, 2, **options), **PLAIN)


def test_a_pool_gets_large_batches_and_changes_nothing():
    sizes, options = [], PLAIN | dict(emulator=True)
    pool = SimpleNamespace(map=lambda f, items: sizes.append(len(items)) or map(f, items))
    alone = chmc_ns.run(KEY, *chmc_ns.from_numpy(poisson, transform, 2), **options)
    assert_same(chmc_ns.run(KEY, *chmc_ns.from_numpy(poisson, transform, 2, pool=pool), **options), alone)
    assert np.mean(sizes) > options["num_live"] / 2


@cut_off
def test_the_clock_and_the_checkpoint_hold_during_the_first_draws(tmp_path):
    calls = []
    model = chmc_ns.from_numpy(lambda rate: calls.append(rate) or poisson(rate), transform, 2)
    first = chmc_ns.run(KEY, *model, **PLAIN, max_seconds=1e-6, checkpoint=tmp_path / "run")
    assert first.status == chmc_ns.Status.MAX_SECONDS and not first.reliable and len(calls) < PLAIN["num_live"] / 2
    assert_same(chmc_ns.run(KEY, *model, **PLAIN, checkpoint=tmp_path / "run"), chmc_ns.run(KEY, *model, **PLAIN))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_to_the_job_and_its_workers_saves_and_ends_it(tmp_path, number):
    with python("pool_job.py", tmp_path / "run", start_new_session=True, stderr=subprocess.DEVNULL) as job:
        try:
            assert job.stdout.readline() == job.stdout.readline() == "busy\n"
            os.killpg(job.pid, number)
            assert job.wait(60) == -number
        finally:
            with suppress(ProcessLookupError):
                os.killpg(job.pid, signal.SIGKILL)
    assert archive.read(tmp_path / "run", "checkpoint")[1]["journal/sizes"].sum() >= 100


def test_a_signal_that_reaches_another_thread_ends_the_wait_for_a_pool():
    released, finished = threading.Event(), []

    def stuck(_):
        released.wait(0.5)  # for the main thread to begin its wait
        signal.pthread_kill(threading.get_ident(), signal.SIGUSR1)
        finished.append(released.wait(30))

    before = signal.signal(signal.SIGUSR1, signal.default_int_handler)
    try:
        with ThreadPool(1) as pool, pytest.raises(KeyboardInterrupt):
            Workers(pool, vectorized=False).map(stuck, np.zeros((1, 1)))
        assert not finished
    finally:
        released.set()
        signal.signal(signal.SIGUSR1, before)


def test_names_derived_values_and_a_callback_cost_no_calls_and_later_stages_keep_them():
    calls, seen = [], []

    def log_likelihood(rate):
        calls.append(rate)
        return poisson(rate), {"total": rate.sum(), "pair": rate}

    model = chmc_ns.from_numpy(log_likelihood, transform, 2, names=["slow", "fast"])
    result = chmc_ns.run(KEY, *model, num_live=100, min_depth=0, callback=seen.append, checkpoint_seconds=0)
    assert_right(result, EXACT, 0.01)
    assert len(calls) == result.num_evaluations and "total" in str(result)
    for x in seen[0], result, chmc_ns.sample_posterior(KEY, result, *model, effective_sample_size=100):
        np.testing.assert_allclose(x.samples["total"], x.samples["slow"] + x.samples["fast"])
        np.testing.assert_allclose(x.samples["pair"][:, 1], x.samples["fast"])


@cut_off
def test_extras_that_have_no_place_among_the_samples_are_not_dropped_in_silence():
    with pytest.warns(UserWarning, match="give from_numpy names"):
        model = chmc_ns.from_numpy(lambda rate: (poisson(rate), 1.0), transform, 2)
        assert chmc_ns.run(KEY, *model, **PLAIN, max_seconds=1e-6).samples.shape[1:] == (2,)


def test_it_works_under_jit():
    model = chmc_ns.from_numpy(lambda rate, shift: poisson(rate) + shift, transform, 2)
    fit = jax.jit(lambda shift: chmc_ns.run(KEY, *model, args=(shift,), num_live=100, target_error=None))
    assert_right(fit(3.0), EXACT + 3)


def test_a_vectorized_batch_is_one_call_and_may_have_names_args_and_angles():
    sizes = []

    def log_likelihood(p, centre):
        sizes.append(len(p["x"]))
        return -((p["x"] - centre) ** 2) + np.cos(p["angle"])

    def named(u):
        return {"x": stats.norm.ppf(u[:, 0]), "angle": 2 * np.pi * u[:, 1]}

    model = build_model(*chmc_ns.from_numpy(log_likelihood, named, 2, vectorized=True, periodic=[1]), (0.5,))
    z = np.random.default_rng(0).uniform(0, 6, (7, 2))
    p, levels = jax.vmap(model.parameters)(z), jax.vmap(model.log_likelihood)(z)
    assert sizes == [7] and list(model.target().periodic) == [False, True]
    np.testing.assert_allclose(levels, -((p["x"] - 0.5) ** 2) + np.cos(z[:, 1]))


@pytest.mark.parametrize(
    "arguments, options, message",
    [
        ((poisson, 2, transform), {}, "The order is"),
        ((poisson, transform, 0), {}, "at least 1"),
        ((poisson, lambda u: None, 2), {}, "Return the parameters"),
        ((poisson, transform, 2), {"pool": 4}, "map method"),
        ((poisson, transform, 2), {"names": ["a"]}, "an entry for each name"),
        ((poisson, transform, 2), {"names": ["a", "a"]}, "different strings"),
        ((poisson, lambda u: u.sum(), 2), {"vectorized": True}, "a row for each row"),
        ((poisson, lambda u: np.array([u[0], 2 * u[1]]), 2), {"vectorized": True}, "a row for each row"),
    ],
)
def test_bad_input_is_refused(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        chmc_ns.from_numpy(*arguments, **options)


ON_ONE_CORE = """
import faulthandler, os
faulthandler.dump_traceback_later(120, exit=True)
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import numpy as np, chmc_ns
from chmc_ns.core import xp
from chmc_ns.model.likelihood import Likelihood
from chmc_ns.model.tracing import build_model

likelihood = Likelihood(build_model(*chmc_ns.from_numpy(lambda x: -x.sum(1), lambda u: 2 * u, 40, vectorized=True)))
with xp.host():
    print(np.mean([likelihood.parameters(np.zeros(40)) for _ in range(300)]))
"""


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="The cores cannot be chosen here.")
def test_large_callbacks_do_not_hang_on_one_core():
    with python("-c", ON_ONE_CORE) as job:
        assert job.stdout.read().strip() == "1.0"


def test_independence_moves_leave_the_target_invariant_even_with_a_poor_fit():
    """A unit normal on the half plane x > 0, with a proposal that is off centre and too narrow."""
    size, random, no = 20_000, np.random.default_rng(0), np.zeros(2, bool)
    blind = lambda x: x[0], lambda x: (x[0], 0 * x)
    target = chmc_ns.Target(lambda x: -x @ x / 2, *blind, 0.0, None, None, no, no, has_gradient=False)
    seeds = random.normal(size=(size, 2))
    seeds[:, 0] = np.abs(seeds[:, 0])
    move = moved(chmc_ns.ConstrainedHMC(), target, seeds, random.normal([0.6, 0.2], 0.8, (50, 2)))
    ends = move.points.position
    assert move.tuning.num_trajectories == 0 and 0.5 < move.tuning.acceptance < 0.99
    assert stats.kstest(ends[:, 0], stats.halfnorm.cdf).pvalue > 1e-4
    assert stats.kstest(ends[:, 1], stats.norm.cdf).pvalue > 1e-4
    assert np.mean(ends**2) == approx(1, abs=4 / np.sqrt(size))
