"""A mode that the live points miss is put back or reported, in every way to run."""

from dataclasses import replace
from functools import partial

import common
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import approx, assert_mean, assert_right, box, finished
from jax.scipy.stats import norm
from scipy import special, stats

import chmc_ns
from chmc_ns.core import xp
from chmc_ns.core.target import Target
from chmc_ns.model.likelihood import Likelihood
from chmc_ns.model.tracing import build_model
from chmc_ns.second_stage.multistart import REFERENCE_DRAWS, Peaks, explore, slopes_of
from chmc_ns.second_stage.peaks import flag_missed

KEY, DIM = jax.random.key(0), 4
PRIOR = dist.Normal(np.zeros(DIM), 3.0)
CENTRES = np.outer([2.0, -2.0], np.eye(DIM)[0])
TILTED = 0.1 * np.eye(DIM) + 0.9
COVARIANCES = np.array([0.25 * np.eye(DIM), 1e-6 * TILTED])


def two_peaks(x, shares):
    """The narrow one has heavy tails, which draw climbs from far away but are too low to keep live points."""
    broad = dist.MultivariateNormal(CENTRES[0], COVARIANCES[0]).log_prob(x)
    narrow = dist.MultivariateStudentT(5.0, CENTRES[1], np.linalg.cholesky(COVARIANCES[1])).log_prob(x)
    return jax.nn.logsumexp(jnp.array([broad, narrow]), b=shares)


PARTS = np.array(
    [stats.multivariate_normal(c, v + 9 * np.eye(DIM)).logpdf(0) for c, v in zip(CENTRES, COVARIANCES, strict=True)]
)


def test_a_heavy_peak_that_was_missed_is_flagged_and_located():
    shares = np.array([0.1, 0.9])
    with pytest.warns(chmc_ns.UnreliableWarning, match="missed a mode"):
        result = chmc_ns.run(KEY, two_peaks, PRIOR, args=(shares,), target_error=None)
    found = result.diagnostics
    assert found.faults == chmc_ns.Fault.MISSED_MODE and "its top is at" in str(result)
    assert result.log_evidence == approx(PARTS[0] + np.log(0.1), abs=4 * result.log_evidence_error)
    assert result.log_evidence - 2.3 < found.missed_log_evidence < PARTS[1] + np.log(0.9) + 1
    np.testing.assert_allclose(found.missed_parameters, CENTRES[1], atol=1e-3)

    sound = chmc_ns.run(jax.random.key(1), two_peaks, PRIOR, args=(np.array([0.1, 1e-9]),), target_error=None)
    with pytest.warns(chmc_ns.UnreliableWarning, match="missed a mode"):
        merged = chmc_ns.merge([sound, result])
    assert not merged.reliable and merged.diagnostics.missed_log_evidence == found.missed_log_evidence


@pytest.mark.parametrize(("share", "error", "missed"), [(0.06, 0.005, True), (0.06, 0.05, False), (0.02, 0.001, False)])
def test_a_light_peak_is_a_fault_if_it_is_worth_many_errors(share, error, missed):
    result, far = replace(finished(), log_evidence_error=np.asarray(error)), np.full((1, 3), -3.0)
    peaks = Peaks(far, np.zeros(1), 0.01 * np.eye(3)[None], np.log([share]))
    likelihood = Likelihood(build_model(common.log_likelihood, common.PRIOR, common.ARGS))
    with xp.host():
        result = flag_missed(result, np.asarray(result.positions[-100:]), peaks, result.log_evidence, likelihood)
    assert result.diagnostics.faults == missed * chmc_ns.Fault.MISSED_MODE.value


def test_a_higher_peak_with_little_mass_is_no_fault():
    shares = np.array([0.99, 0.01])
    result = chmc_ns.run(KEY, two_peaks, PRIOR, args=(shares,), target_error=None)
    assert two_peaks(CENTRES[1], shares) > result.log_likelihood.max()
    assert_right(result, np.logaddexp(*(PARTS + np.log(shares))))


def log_masses(density, starts, follows=True, periodic=None):
    none = np.zeros(starts.shape[1], bool)
    periodic = none if periodic is None else periodic
    target = Target.of_density(density, walls=None, normals=None, discrete=none, periodic=periodic)
    scales = jnp.broadcast_to(0.1 * starts.std(0), starts.shape)
    return explore(KEY, target, partial(slopes_of, target, follows), starts, scales, follows).log_mass


@pytest.mark.parametrize("follows", [True, False])
@pytest.mark.parametrize("degrees", [1e6, 3.0])
def test_the_bound_on_a_mass_holds_and_is_tight_for_a_gaussian(degrees, follows):
    density = dist.MultivariateStudentT(degrees, CENTRES[0], np.linalg.cholesky(1e-4 * TILTED)).log_prob
    log_mass = log_masses(density, PRIOR.sample(jax.random.key(1), (200,)), follows)
    assert log_mass.max() < np.log(200 / 1e-4) / REFERENCE_DRAWS  # by Markov's inequality
    if follows or degrees > 100:
        assert np.median(log_mass) > (-0.01 if degrees > 100 else -2)


def test_a_peak_beside_a_cliff_has_a_mass():
    def density(x):
        return jnp.where(x[0] > -0.5, norm.logpdf(x).sum(), -np.inf)

    log_mass = log_masses(density, jax.random.uniform(KEY, (200, 2), maxval=9.0))
    assert -np.log(REFERENCE_DRAWS) - 0.01 < np.median(log_mass) < np.log(special.ndtr(0.5))


def test_an_angle_that_the_data_leave_free_counts_one_turn():
    def density(x):
        return -(x[0] ** 2) / 2 - 1.5 * np.log(2 * np.pi)

    log_mass = log_masses(
        density, jax.random.uniform(KEY, (200, 2), maxval=2 * np.pi), periodic=np.array([False, True])
    )
    assert log_mass.max() < np.log(200 / 1e-4) / REFERENCE_DRAWS and np.median(log_mass) > -1


def broad_and_narrow(x, log_mass=0.0):
    """The narrow one's slope covers a thousandth of a box of side 10, and soon loses its live points."""
    return jnp.logaddexp(norm.logpdf(x, -1.5, 0.4).sum(), log_mass + norm.logpdf(x, 2.5, 0.035).sum())


def of_x(p):
    return broad_and_narrow(p["x"])


BOX = box(3, -5.0, 5.0)
OWN_PRIOR = chmc_ns.Prior(
    lambda key: jax.random.uniform(key, (3,), minval=-5, maxval=5), lambda x: 7.0 + 0 * x.sum(), lambda x: 5 - abs(x)
)


@pytest.mark.parametrize(
    ("log_likelihood", "prior"),
    [
        (of_x, {"x": BOX, "unused": dist.DiscreteUniform(0, 40)}),
        (of_x, {"x": BOX, "free": dist.Normal(np.zeros(4), 1.0)}),
        (broad_and_narrow, OWN_PRIOR),
        (lambda x: broad_and_narrow(jax.lax.nextafter(x, x)), BOX),  # which JAX cannot differentiate
    ],
    ids=["an integer", "free parameters", "a prior of one's own", "no gradient"],
)
def test_a_narrow_mode_is_kept_beside(log_likelihood, prior):
    result = chmc_ns.run(KEY, log_likelihood, prior, num_live=100)
    assert_right(result, np.log(2 / 1000), largest_error=0.015)
    assert_mean(result, lambda p: (p["x"] if isinstance(p, dict) else p)[0] > 0.5, 0.5, 0.5)


def test_a_narrow_mode_is_kept_in_a_catalogue():
    masses = np.tile([1.0, 99.0], 4)
    results = chmc_ns.run_batch(
        KEY, broad_and_narrow, BOX, args=(np.log(masses),), max_evaluations=100_000
    )  # one attempt
    for row, mass in enumerate(masses):
        assert_right(results[row], np.log((1 + mass) / 1000), largest_error=0.015)


def test_reweight_finds_a_peak_that_only_the_new_model_has():
    old = chmc_ns.run(KEY, broad_and_narrow, BOX, args=(-1e6,), num_live=100)
    new = chmc_ns.reweight(KEY, old, broad_and_narrow, BOX, args=(np.log(3.0),))
    assert_right(new, np.log(4 / 1000), largest_error=0.015)
    assert new.effective_sample_size > 1000 and "touched any slope that covers over 1 part in" in str(new)


def test_twins_that_part_late_are_both_kept():
    centres, widths = 1 + np.outer([0, 0.07], np.ones(8)), np.array([[0.01], [0.004]])
    prior = dist.Normal(np.zeros(8), 10.0)
    result = chmc_ns.run(KEY, lambda x: jax.nn.logsumexp(norm.logpdf(x, centres, widths).sum(1)), prior)
    assert_right(result, special.logsumexp(stats.norm(0, 10).logpdf(centres).sum(1)), largest_error=0.01)


def test_a_small_box_on_a_flat_floor_is_found():
    def log_likelihood(x):
        return jnp.where(jnp.all(abs(x - 0.3) < 0.002), -2 * np.log(0.004), 0.0)

    assert_right(chmc_ns.run(KEY, log_likelihood, box(2, 0.0, 1.0)), np.log(2))


def test_the_price_of_a_likelihood_follows_its_data_and_its_loops():
    def price(log_likelihood):
        return build_model(log_likelihood, dist.Normal()).program.price

    once, often = (price(lambda x, n=n: jnp.sin(x * np.arange(n)).sum()) for n in (1000, 10_000))
    looped = price(lambda x: jax.lax.fori_loop(0, 10, lambda _, x: jnp.sin(x * np.arange(1000)).sum(), x))
    assert often / once == approx(10, rel=0.02) and looped / once == approx(10, rel=0.3)
    assert price(lambda x: jax.pure_callback(np.sin, x, x, vmap_method="expand_dims")) == np.inf


def test_a_spike_on_a_slab_is_found_in_fifty_dimensions():
    """Skilling's problem. The run converges on the slab, which holds a hundredth of Z."""
    widths, shares = np.array([[0.1], [0.01]]), np.array([0.01, 0.99])

    def spike_and_slab(x):
        return jax.nn.logsumexp(dist.Normal(0.0, widths).log_prob(x).sum(1), b=shares)

    result = chmc_ns.run(KEY, spike_and_slab, dist.Uniform(np.full(50, -0.5), 0.5))
    assert_right(result, 0.0, largest_error=0.02)
    assert result.expectation(lambda x: x @ x < 0.1) == approx(0.99, abs=0.01)
