"""A guess near a mode is enough to find it, and a bad guess does no harm."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import assert_mean, assert_right, box
from scipy import special, stats

import chmc_ns

KEY, DIM = jax.random.key(0), 4
PRIOR, TRUTH = {"x": box(DIM, -5.0, 5.0)}, np.log(2) - DIM * np.log(10)
CENTRES = np.array([[4.0, 4, -4, 4], [-4, 4, 4, -4]])


def hidden(p, centre):
    """Half of the evidence is in a peak whose slope covers 1e-10 of the prior."""
    broad, narrow = dist.Normal(0.0, 0.5).log_prob(p["x"]), dist.Normal(centre, 1e-3).log_prob(p["x"])
    return jnp.logaddexp(broad.sum(), narrow.sum())


def test_a_guess_finds_a_peak_that_no_scan_can():
    def fit(guesses):
        return chmc_ns.run(KEY, hidden, PRIOR, args=(CENTRES[0],), guesses=guesses)

    useless = [np.zeros(DIM), np.full(DIM, 77.0), np.full(DIM, np.nan)]
    result = fit({"x": [CENTRES[0] + 2e-3, *useless]})
    assert_right(result, TRUTH, largest_error=0.01)
    assert_mean(result, lambda p: p["x"][0] > 3, 0.5, 0.5)
    assert_right(fit([{"x": x} for x in [np.ones(DIM), *useless]]), TRUTH - np.log(2), largest_error=0.01)


def test_guesses_may_be_traced():
    fit = jax.jit(lambda centre: chmc_ns.run(KEY, hidden, PRIOR, args=(centre,), guesses={"x": [centre + 1e-3]}))
    assert_right(fit(CENTRES[1]), TRUTH, largest_error=0.01)


def test_each_object_of_a_catalogue_has_its_own():
    guesses = {"x": CENTRES[:, None] - 2e-3}
    results = chmc_ns.run_batch(KEY, hidden, PRIOR, args=(CENTRES,), guesses=guesses, max_evaluations=150_000)
    for result in results[0], results[1]:
        assert_right(result, TRUTH, largest_error=0.01)


def test_a_likelihood_in_numpy_takes_one_point():
    def in_numpy(x):
        parts = stats.norm.logpdf(x, 0, 0.5).sum(1), stats.norm.logpdf(x, [4, -4], 1e-3).sum(1)
        return special.logsumexp(parts, axis=0)

    model = chmc_ns.from_numpy(in_numpy, lambda u: 10 * u - 5, 2, vectorized=True)
    assert_right(chmc_ns.run(KEY, *model, guesses=[4.001, -3.999]), np.log(2 / 100), largest_error=0.015)


@pytest.mark.parametrize(
    ("guesses", "words"),
    [({"y": CENTRES, "z": CENTRES}, "lack x"), ({"x": CENTRES.T}, "shape"), ({"x": np.ones((999, DIM))}, "1 to 400")],
)
def test_bad_guesses_are_refused_before_the_run(guesses, words):
    with pytest.raises(ValueError, match=words):
        chmc_ns.run(KEY, hidden, PRIOR, args=(CENTRES[0],), guesses=guesses)
