"""`run` against closed forms, and under JAX's transformations."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import (
    ARGS,
    PRIOR,
    WIDTH,
    Y,
    approx,
    assert_mean,
    assert_right,
    assert_same,
    exact,
    finished,
    log_likelihood,
    run,
)
from jax.scipy.stats import norm
from scipy import stats

import chmc_ns
from chmc_ns import Status
from chmc_ns.core.target import Tuning

SHRINK = 1 / (1 + WIDTH**2)


def test_evidence_information_and_posterior():
    result = finished()
    assert_right(result, exact())
    assert result.status == Status.CONVERGED
    variance = WIDTH**2 * SHRINK
    information = np.sum(variance + (Y * SHRINK) ** 2 - 1 - np.log(variance)) / 2
    assert result.information == approx(information, abs=4 * result.log_evidence_error)
    assert_mean(result, lambda p: jnp.append(p["a"], p["b"]), Y * SHRINK, np.sqrt(variance))
    assert np.exp(result.log_weights).sum() == approx(1)
    assert np.all(result.log_likelihood > result.log_likelihood_birth)
    np.testing.assert_allclose(result.log_likelihood, jax.vmap(lambda p: log_likelihood(p, *ARGS))(result.samples))


def test_print_gives_the_number_the_verdict_and_a_table():
    text = str(finished())
    assert f"log Z = {finished().log_evidence:.2f} ± " in text and "Reliable" in text
    assert float(text.split("b[1]")[1].split()[0]) == approx(2 * SHRINK, abs=0.02)


def test_resample_gives_draws_with_their_likelihoods():
    samples, level = finished().resample(jax.random.key(1), 500)
    np.testing.assert_allclose(level, jax.vmap(lambda p: log_likelihood(p, *ARGS))(samples))
    assert stats.kstest(samples["a"], stats.norm(Y[0] * SHRINK, WIDTH * SHRINK**0.5).cdf).pvalue > 1e-4


def test_simulated_shrinkages_give_the_error():
    log_evidence, log_weights = finished().simulate(jax.random.key(1), 400)
    assert log_evidence.std() == approx(finished().log_evidence_error, rel=4 / np.sqrt(800))
    np.testing.assert_allclose(np.exp(log_weights).sum(1), 1)


def test_the_same_key_gives_the_same_result():
    assert_same(run(0), finished())
    assert_same(chmc_ns.run(jax.random.PRNGKey(0), log_likelihood, PRIOR, args=ARGS, target_error=None), finished())
    assert finished(1).log_evidence != finished(0).log_evidence


def test_new_data_and_prior_parameters_do_not_compile(caplog):
    finished()
    wider = {"a": dist.Normal(0.0, 2.0), "b": dist.Normal(np.zeros(2), 2.0)}
    with jax.log_compiles():
        result = chmc_ns.run(jax.random.key(0), log_likelihood, wider, args=(2 * Y, 0.01), target_error=None)
    assert not [line for line in caplog.messages if "Compiling" in line]
    assert_right(result, exact(2 * Y, 0.01, 2.0))


def test_true_volumes_shrink_by_the_beta_law():
    result = run(args=(np.zeros(3), WIDTH))
    volume = stats.chi2(3).cdf(np.sum(np.asarray(result.positions) ** 2, axis=1))
    powers = (volume[1:] / volume[:-1]) ** np.asarray(result.record.num_live[1:])
    # A chain that never moved makes a copy of its seed: five rejections at 42% each, with room for the spread.
    assert np.mean(powers == 1) < 2 * 0.42**5
    assert stats.kstest(powers[:3000], "uniform").pvalue > 1e-4


def test_a_run_with_hundreds_of_nats_grows_its_store():
    y = np.array([20.0, -15.0, 0.0])
    result = run(args=(y, WIDTH))
    assert result.information > 300
    assert_right(result, exact(y), largest_error=1.0)


def test_jit_and_vmap_over_keys_data_and_priors_with_a_full_store_as_a_status(lockstep):
    def fit(key, y, scale):
        prior = {"a": dist.Normal(0.0, scale), "b": dist.Normal(np.zeros(2), scale)}
        return chmc_ns.run(key, log_likelihood, prior, args=(y, WIDTH), num_live=200, target_error=None)

    data, scales = np.array([Y, -2 * Y, [20.0, -15.0, 0.0]]), np.array([1.0, 3.0, 1.0])
    batch = jax.jit(jax.vmap(fit))(jax.random.split(jax.random.key(0), 3), data, scales)
    first, second, deep = batch
    assert_right(first, exact())
    assert_right(second, exact(-2 * Y, scale=3.0))
    assert_mean(first, lambda p: p["a"], Y[0] * SHRINK, WIDTH)
    assert deep.status == Status.STORE_FULL and not deep.reliable and "max_iterations" in str(deep)
    assert "3 runs, of which 2 are reliable" in str(batch)
    assert "STORE_FULL: 2." in str(batch) and batch.to_pandas().status.tolist()[1:] == ["CONVERGED", "STORE_FULL"]
    assert batch.expectation(lambda p: p["a"])[0] == approx(first.expectation(lambda p: p["a"]))
    with pytest.raises(ValueError, match="batch of runs"):
        batch.modes()


def test_a_loop_of_ones_own_matches_run():
    state = chmc_ns.init(jax.random.key(0), log_likelihood, PRIOR, args=ARGS)
    while state.running:
        state = chmc_ns.step(state)
    assert chmc_ns.step(state).iteration == state.iteration
    result = chmc_ns.finalise(state)
    assert_right(result, exact())
    # Two programs may round differently, and each round magnifies that, so only the first few must agree.
    np.testing.assert_allclose(result.record.log_likelihood[:2500], finished().record.log_likelihood[:2500], atol=1e-6)


def test_one_at_a_time_with_the_papers_bounce():
    assert_right(run(num_live=100, num_delete=1, kernel=chmc_ns.ConstrainedHMC(keep_kick=False)), exact())


@dataclass(frozen=True)
class RandomWalk:
    def init(self, dim):
        return ()

    def move(self, key, state, target, seeds, others, usable):
        scale = others.position.std(0, where=usable[:, None]) / 2

        def walk(point, key):
            step_key, test_key = jax.random.split(key)
            position = point.position + scale * jax.random.normal(step_key, scale.shape)
            new = chmc_ns.Points(position, target.level(position))
            ratio = jnp.exp(target.log_density(position) - target.log_density(point.position))
            accept = (new.level > target.threshold) & (jax.random.uniform(test_key) < ratio)
            return jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, point), None

        keys = jax.random.split(key, (len(seeds.level), 40))
        return state, chmc_ns.Move(target.map(lambda *x: jax.lax.scan(walk, *x)[0], seeds, keys), keys.size)


def test_a_kernel_of_ones_own():
    result = run(kernel=RandomWalk())
    assert_right(result, exact())
    state = chmc_ns.init(jax.random.key(0), log_likelihood, PRIOR, args=ARGS, kernel=RandomWalk())
    assert chmc_ns.step(state).totals.num_evaluations - state.totals.num_evaluations == 500 * 40  # as it reported


@dataclass(frozen=True)
class CountsRelatives:
    """Steps exactly one unit. Reports how many usable points are seeds or one step from a seed, and their share."""

    def init(self, dim):
        return ()

    def move(self, key, state, target, seeds, others, usable):
        distance = jnp.linalg.norm(seeds.position[:, None] - others.position, axis=2)
        related = jnp.any((distance == 0) | (jnp.abs(distance - 1) < 1e-10), axis=0)
        direction = jax.random.normal(key, seeds.position.shape)
        position = seeds.position + direction / jnp.linalg.norm(direction, axis=1, keepdims=True)
        level = target.threshold + jax.random.exponential(jax.random.fold_in(key, 1), seeds.level.shape)
        tuning = Tuning(acceptance=usable.mean(), bounce_rate=jnp.sum(related & usable))
        return state, chmc_ns.Move(chmc_ns.Points(position, level), 0, tuning=tuning)


@pytest.mark.parametrize("dim, share", [(16, 0.45), (128, 0.65)])
def test_a_kernel_is_not_tuned_to_the_parents_or_children_of_its_seeds(dim, share):
    """With them in the metric, log Z is low by two errors in 100 correlated dimensions."""
    prior = dist.Normal(np.zeros(dim), 1.0)
    state = chmc_ns.init(jax.random.key(0), lambda x: x[0], prior, kernel=CountsRelatives())
    rounds = jax.jit(lambda s: jax.lax.fori_loop(0, 6, lambda _, s: chmc_ns.step(s), s).store.all_rounds())(state)
    np.testing.assert_array_equal(rounds.tuning.bounce_rate[:6], 0)
    assert np.all(rounds.tuning.acceptance[:6] > share)


def test_a_correlated_gaussian_in_thirty_dimensions():
    axes, widths = stats.ortho_group.rvs(30, random_state=0), np.geomspace(0.01, 1, 30)
    result = chmc_ns.run(
        jax.random.key(0),
        lambda x: norm.logpdf(x @ axes, 0.5, widths).sum(),
        dist.Normal(np.zeros(30), 1.0),
        num_live=500,
    )
    assert_right(result, exact(0.5, widths), largest_error=0.6)
    assert result.num_evaluations < 2e6
