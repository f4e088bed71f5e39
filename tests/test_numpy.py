"""Functions in plain NumPy, and the moves that need no gradient."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from common import approx, assert_mean, assert_right, moved
from scipy import special, stats

import chmc_ns
from chmc_ns.model.tracing import build_model

KEY, COUNTS = jax.random.key(0), np.array([4, 9])


def transform(u):
    u[:] = 5 * special.gammaincinv(2.0, u)
    return u


def poisson(rate):
    if (rate <= 0).any():
        return -np.inf
    return float(COUNTS @ np.log(rate) - rate.sum())


def test_unchanged_functions_in_a_pool_and_an_error_comes_out_as_itself(tmp_path):
    calls, broken = [], []

    def counted(rate):
        calls.append(rate)
        return 1 / 0 if broken and len(calls) > 3000 else poisson(rate)

    with ThreadPoolExecutor(1) as pool:
        model = chmc_ns.from_numpy(counted, transform, 2, pool=pool)
        result = chmc_ns.run(KEY, *model)
        assert len(calls) == result.num_evaluations < 25_000  # blind trajectories would take ten times that
        assert_right(result, np.sum(special.gammaln(2 + COUNTS) - 2 * np.log(5) - (2 + COUNTS) * np.log(1.2)), 0.01)
        assert_mean(result, lambda rate: rate, (2 + COUNTS) / 1.2, np.sqrt(2 + COUNTS) / 1.2)

        calls.clear(), broken.append(True)
        options = dict(checkpoint=tmp_path / "run", checkpoint_seconds=0)
        with pytest.raises(ZeroDivisionError) as caught:
            chmc_ns.run(KEY, *model, **options)
        assert caught.value.__notes__ == [f"Raised by log_likelihood at {calls[3000].tolist()}"]
        broken.clear()
        assert chmc_ns.run(KEY, *model, **options).log_evidence == result.log_evidence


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
        ((poisson, lambda u: u.sum(), 2), {"vectorized": True}, "a row for each row"),
    ],
)
def test_bad_input_is_refused(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        chmc_ns.from_numpy(*arguments, **options)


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
