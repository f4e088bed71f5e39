"""The arithmetic of shrinkage, weights, ties and pooling."""

import jax
import jax.numpy as jnp
import numpy as np
from common import approx
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from chmc_ns.core.weights import systematic
from chmc_ns.nested.quadrature import Record, integrate, random_drop, shrinkage, weigh
from chmc_ns.nested.state import share_out
from chmc_ns.results.merge import pool_records
from chmc_ns.results.verdict import drift_variance, insertion_p_value

ROWS = 24
quick = settings(max_examples=40, derandomize=True, deadline=None, database=None)
integrate, pool_records = jax.jit(integrate), jax.jit(pool_records)


def rows_of(values):
    return st.lists(values, min_size=ROWS, max_size=ROWS).map(np.array)


levels = rows_of(st.floats(-300, 300) | st.sampled_from([-np.inf, -1e300, 0.0, 1.0])).map(
    lambda x: np.sort(np.append(x[1:], 2.0))
)
live_counts = rows_of(st.integers(1, 2000))


def record(level, num_live, count=1):
    return Record(*(jnp.broadcast_to(jnp.asarray(x, float), len(level)) for x in (level, -np.inf, num_live, count)))


@quick
@given(levels, live_counts, st.floats(-1e6, 1e6))
def test_weights_are_normalised_and_follow_an_offset(level, num_live, offset):
    plain, shifted = integrate(record(level, num_live)), integrate(record(level + offset, num_live))
    assert np.exp(plain.log_weights).sum() == approx(1)
    assert plain.information > -1e-9 and plain.variance >= 0
    assert shifted.log_evidence - offset == approx(plain.log_evidence, abs=1e-6)
    np.testing.assert_allclose(np.exp(shifted.log_weights), np.exp(plain.log_weights), atol=1e-6)


@quick
@given(live_counts, st.floats(-1e3, 1e3))
def test_a_constant_is_exact(num_live, value):
    evidence = integrate(record(np.full(ROWS, value), num_live))
    assert evidence.log_evidence == approx(value, abs=1e-9)
    assert evidence.variance == approx(0, abs=1e-12)


@quick
@given(levels, live_counts, st.integers(0, ROWS - 1))
def test_padding_changes_nothing(level, num_live, place):
    plain = record(level, num_live)
    padded = jax.tree.map(lambda x: jnp.insert(x, place, 0.0), plain)
    np.testing.assert_allclose(integrate(padded)[:3], integrate(plain)[:3], rtol=1e-9, atol=1e-9)


@quick
@given(st.integers(1, 5000), st.integers(10, 5000))
def test_a_tie_of_many_draws_shrinks_like_each_in_turn(count, left):
    counts = np.arange(left + 1, left + count + 1.0)
    mean, variance = shrinkage(record([0.0], left + count, count))
    assert mean[0] == approx(np.sum(1 / counts), rel=1e-3)
    assert variance[0] == approx(np.sum(1 / counts**2), rel=3e-3)


@quick
@given(rows_of(st.integers(0, 5)), rows_of(st.integers(0, 5)))
def test_pooling_prior_draws_with_ties_is_one_larger_draw(first, second):
    def draws(level):
        return record(np.sort(level), np.arange(len(level), 0, -1))

    pooled, _ = pool_records([draws(first), draws(second)])
    np.testing.assert_array_equal(pooled, draws(np.append(first, second)))


def test_points_born_on_a_plateau_do_not_count_for_another_runs_ties():
    run = record([0, 0, 1, 1, 1], [3, 2, 3, 2, 1])
    np.testing.assert_array_equal(pool_records([run, run])[0].num_live, [6, 5, 4, 3, 6, 5, 4, 3, 2, 1])


@quick
@given(rows_of(st.sampled_from([0.0, 1e-3, 0.5, 7.0])), st.floats(0, 0.999))
def test_systematic_draws_are_within_one_of_their_due(weights, offset):
    weights[5] += 1
    counts = np.bincount(systematic(jnp.asarray(weights), 100, offset), minlength=ROWS)
    assert np.all(np.abs(counts - 100 * weights / weights.sum()) < 1 + 1e-9)
    assert not counts[weights == 0].any()


@quick
@given(st.integers(0, 10**6), rows_of(st.booleans()))
def test_shared_draws_are_conserved(total, among):
    among[3] = True
    among = np.sort(among)[::-1]
    shares = share_out(jnp.asarray(total), jnp.asarray(among))
    assert shares.sum() == total and np.ptp(shares[among]) <= 1 and not shares[~among].any()


def test_shrinkages_follow_the_beta_law():
    drop = random_drop(jax.random.key(0), record(np.zeros(20_000), 7))
    assert stats.kstest(np.exp(-drop), stats.beta(7, 1).cdf).pvalue > 1e-4


def test_the_error_is_the_spread_under_random_shrinkages():
    num_live = np.append(np.full(3000, 200), np.arange(200, 0, -1))
    log_x = -np.cumsum(1 / num_live)
    ideal = record(-np.exp(log_x) * 1e3, num_live)  # Z = 1e-3
    evidence = integrate(ideal)
    draws = jax.vmap(lambda key: weigh(ideal, random_drop(key, ideal))[0])(jax.random.split(jax.random.key(0), 2000))
    assert evidence.log_evidence == approx(np.log(1e-3), abs=1 / 200)
    assert evidence.information == approx(np.log(1e3) - 1, abs=0.01)
    assert np.sqrt(evidence.variance) == approx(draws.std(), rel=4 / np.sqrt(2 * 2000))


def test_the_insertion_test_holds_its_level_for_batches():
    rng = np.random.default_rng(0)

    def p_value(power):
        ranks = [np.searchsorted(np.sort(rng.uniform(size=100)), rng.uniform(size=100) ** power) for _ in range(20)]
        histogram = np.histogram((np.ravel(ranks) + rng.uniform(size=2000)) / 101, 20, (0, 1))[0]
        return insertion_p_value(histogram, 99 / 102)

    assert np.mean([p_value(1) < 0.05 for _ in range(300)]) < 0.05 + 4 * np.sqrt(0.05 / 300)
    assert p_value(1.4) < 1e-4


def test_a_mode_founded_by_few_points_widens_the_error():
    equal = jnp.full(1000, 1e-3)
    assert drift_variance(equal, 1000, 0.01) == 0
    four_founders = jnp.append(equal[4:] / 2, jnp.full(4, 0.125))
    assert drift_variance(four_founders, 1000, 0.01) == approx(4 * 0.125**2 - 0.01, rel=0.1)
