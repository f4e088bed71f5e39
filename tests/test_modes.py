"""Several modes carry their true weights."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import approx, assert_right, box
from jax.scipy.stats import norm

import chmc_ns
from chmc_ns.core.target import Target
from chmc_ns.model.tracing import build_model

KEY, PRIOR, LOG_EVIDENCE = jax.random.key(0), box(5, -5.0, 5.0), -5 * np.log(10)


def mixture(x, centres, widths, shares):
    return jax.nn.logsumexp(norm.logpdf(x, centres[:, None], widths[:, None]).sum(1) + jnp.log(shares))


def arguments(*columns):
    return tuple(np.array(column) for column in columns)


UNEQUAL = arguments([2.0, -2.0], [0.3, 0.15], [0.7, 0.3])


@pytest.fixture(scope="module")
def result():
    return chmc_ns.run(KEY, mixture, PRIOR, args=UNEQUAL)


def test_jumps_are_compiled_only_for_a_run_that_has_modes():
    def compiled_kernels():
        programs = build_model(mixture, PRIOR, UNEQUAL).program.compiled
        return {dict(key[1:])["kernel"].features.modes for key in programs if "kernel" in dict(key[1:])}

    chmc_ns.run(KEY, mixture, PRIOR, args=arguments([0.0, 0.0], [0.3, 0.3], [0.5, 0.5]))
    assert compiled_kernels() == {False}
    chmc_ns.run(KEY, mixture, PRIOR, args=UNEQUAL)
    assert compiled_kernels() == {False, True}


def test_each_mode_has_its_evidence_and_its_samples(result):
    assert_right(result, LOG_EVIDENCE)
    for mode, centre, _, share in zip(result.modes(), *UNEQUAL, strict=True):
        assert abs(mode.log_evidence - LOG_EVIDENCE - np.log(share)) < 4 * mode.log_evidence_error
        assert mode.weight == approx(share, abs=0.06)
        np.testing.assert_allclose(np.exp(mode.log_weights) @ mode.samples, centre, atol=0.05)


def test_refining_and_drawing_more_keep_the_modes(result):
    assert_right(chmc_ns.refine(KEY, result, mixture, PRIOR, args=UNEQUAL), LOG_EVIDENCE, largest_error=0.01)
    more = chmc_ns.sample_posterior(KEY, result, mixture, PRIOR, args=UNEQUAL, effective_sample_size=20_000)
    assert more.reliable and more.effective_sample_size >= 20_000
    assert more.expectation(lambda x: x[0] > 0) == approx(0.7, abs=4 * np.sqrt(0.21 / 20_000))


def test_min_depth_finds_a_narrow_peak_on_a_broad_base():
    spike = arguments([0.0, 0.0], [1.0, 0.001], [0.1, 0.9])
    with pytest.warns(chmc_ns.UnreliableWarning, match="raise min_depth"):
        assert chmc_ns.run(KEY, mixture, PRIOR, args=spike, target_error=None).log_evidence < LOG_EVIDENCE - 1.5
    assert_right(chmc_ns.run(KEY, mixture, PRIOR, args=spike, min_depth=40.0, target_error=None), LOG_EVIDENCE)


def test_modes_are_noticed_in_the_round_that_they_part():
    """A rare mode that waits for the next search can die out first."""
    kernel, rng = chmc_ns.ConstrainedHMC(), np.random.default_rng(0)
    none = np.zeros(2, bool)
    target = Target.of_density(lambda x: -x @ x / 200, walls=None, normals=None, discrete=none, periodic=none)
    cloud = 10 * rng.normal(size=(500, 2))
    seeds = chmc_ns.Points(jnp.asarray(10 * rng.normal(size=(250, 2))), jnp.zeros(250))

    @jax.jit
    def move(state, others):
        return kernel.move(KEY, state, target, seeds, chmc_ns.Points(others, jnp.zeros(500)), jnp.ones(500, bool))

    state, parted = kernel.init(2), cloud + 200 * (np.arange(500) < 20)[:, None]
    noticed = []
    for _ in range(24):
        state = move(state, cloud)[0]
        noticed.append(move(state, parted)[1].tuning.num_modes == 2)
    assert np.all(np.logical_or(noticed[1:], noticed[:-1]))  # a round is two moves
