"""The moves leave their target invariant, and the geometry is fitted right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import approx, assert_right, exact, moved, run
from scipy import stats

import chmc_ns
from chmc_ns import ConstrainedHMC, Points, Target
from chmc_ns.core import xp
from chmc_ns.density.cloud import LAPACK_FROM, fit_cloud, whiten
from chmc_ns.density.gaussian import gaussian_of
from chmc_ns.density.modes import find_modes

LAWS = stats.truncnorm(0.5, 2.0), stats.gamma(1.5), stats.beta(2.0, 1.0)
SIZE = 20_000


def log_density(x):
    return -(x[0] ** 2) / 2 + 0.5 * jnp.log(x[1]) - x[1] + jnp.log(x[2])


def walls(x):
    return jnp.stack([x[0] - 0.5, x[1], x[2], 1 - x[2]])


def exact_draws(seed):
    rng = np.random.default_rng(seed)
    return np.column_stack([law.rvs(SIZE, random_state=rng) for law in LAWS])


@pytest.mark.parametrize("keep_kick", [True, False])
def test_truncated_gaussian_gamma_and_beta_are_invariant(keep_kick):
    def level(x):
        return -x[0]

    none = np.zeros(3, bool)
    target = Target(log_density, level, jax.value_and_grad(level), -2.0, walls, None, none, none)
    start = exact_draws(0)
    end = moved(ConstrainedHMC(0.4, 5, 20, keep_kick=keep_kick), target, start, exact_draws(1)[:500]).points.position
    for before, after, law in zip(start.T, end.T, LAWS, strict=True):
        assert stats.kstest(after, law.cdf).pvalue > 1e-4
        assert abs(np.corrcoef(before, after)[0, 1]) < 0.2


def flat(level, threshold, dim, **rest):
    none = np.zeros(dim, bool)
    return Target(lambda x: 0 * x[0], level, jax.value_and_grad(level), threshold, None, None, none, none, **rest)


def in_ball(size, dim, seed=0):
    points = np.random.default_rng(seed).normal(size=(size, dim + 2))
    return (points / np.linalg.norm(points, axis=1, keepdims=True))[:, :dim]


def test_a_ball_stays_uniform_and_exchanged_speeds_mix_its_radius():
    dim, points = 30, in_ball(SIZE, 30)

    def depths(keep_kick):  # the share of the volume that lies nearer the centre
        kernel = ConstrainedHMC(0.3, 5, 2, keep_kick=keep_kick)
        end = moved(kernel, flat(lambda x: -x @ x, -1.0, dim), points[2000:], points[:2000]).points
        return np.sum(points[2000:] ** 2, axis=1) ** (dim / 2), (-end.level) ** (dim / 2)

    before, after = depths(True)
    assert stats.kstest(after, "uniform").pvalue > 1e-4
    assert np.corrcoef(before, after)[0, 1] < 0.6 * np.corrcoef(*depths(False))[0, 1]


def two_islands(x):
    """Discs of radius 1 and 1/2, a thousand radii apart."""
    return -jnp.minimum(jnp.sum((x + 500) ** 2), 4 * jnp.sum((x - 500) ** 2))


def on_islands(small, seed=0):
    return np.where(small[:, None], 500 + in_ball(len(small), 2, seed) / 2, in_ball(len(small), 2, seed) - 500)


def test_difference_moves_restore_the_weights_of_islands_and_gradients_give_their_size():
    start, others = on_islands(np.arange(SIZE) % 2 == 0), on_islands(np.arange(400) % 5 == 0, 1)
    move = moved(ConstrainedHMC(0.3, 4, 300), flat(two_islands, -1.0, 2), start, others, warm=True)
    assert abs(np.mean(move.points.position[:, 0] > 0) - 0.2) < 4 * np.sqrt(0.16 / SIZE)
    assert stats.kstest(-move.points.level, "uniform").pvalue > 1e-4
    # The positions' own covariance would make each step hundreds of radii long, and none would be accepted.
    assert move.tuning.acceptance > 0.5


def test_each_half_of_a_run_keeps_to_its_own_islands():
    small = np.arange(400) % 2 == 0
    target = flat(two_islands, -1.0, 2, halves=(jnp.asarray(small), jnp.asarray(small)))
    move = moved(ConstrainedHMC(0.3, 4, 30), target, on_islands(small), on_islands(small, 1))
    np.testing.assert_array_equal(move.points.position[:, 0] > 0, small)


def test_a_kernel_can_be_built_from_the_public_parts():
    class Plain:
        def init(self, dim):
            return ()

        def move(self, key, state, target, seeds, others, usable):
            scale = others.position.std(0, where=usable[:, None])

            def transition(key, position, level):
                normal = jax.random.normal(key, (len(position) + 2,))
                momentum, (jitter, test) = normal[2:], jax.scipy.special.ndtr(normal[:2])
                end, _ = chmc_ns.leapfrog(target, position, momentum, 0.6 * jitter, 6, factor=scale)
                gain = end.log_density - target.log_density(position) + (momentum**2 - end.momentum**2).sum() / 2
                accept = end.inside & (jnp.log(test) < gain)
                return Points(jnp.where(accept, end.position, position), jnp.where(accept, end.level, level))

            def sweep(points, keys):
                return target.map(transition, keys, *points), None

            points, _ = jax.lax.scan(sweep, seeds, jax.random.split(key, (10, len(seeds.level))))
            return state, chmc_ns.Move(points, 60 * len(seeds.level), tuning=chmc_ns.Tuning(num_steps=6.0))

    assert_right(run(kernel=Plain(), num_live=300), exact())


def test_sample_constrained_tunes_itself_and_takes_geometric_normals():
    def steps(p):  # no gradient to bounce off
        return jnp.sign(jnp.append(walls(p["x"]), 2 - p["x"][0]))

    normals = np.array([[1.0, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, -1], [-1, 0, 0]])
    chains = chmc_ns.sample_constrained(
        jax.random.key(0),
        lambda p: log_density(p["x"]),
        steps,
        {"x": np.array([1.0, 1.0, 0.5])},
        num_chains=4,
        num_samples=2000,
        normal=lambda p: {"x": normals},
    )
    assert chains.samples["x"].shape == (4, 2000, 3)
    assert np.all(chains.acceptance_rate > 0.3) and np.all(chains.bounce_rate > 0.05)
    for values, law in zip(chains.samples["x"][:, ::4].reshape(-1, 3).T, LAWS, strict=True):
        assert stats.kstest(values, law.cdf).pvalue > 1e-4


def test_sample_constrained_refuses_a_start_outside():
    with pytest.raises(ValueError, match="initial"):
        chmc_ns.sample_constrained(jax.random.key(0), log_density, walls, np.array([0.0, 1.0, 0.5]))


def modes_of(points):
    with xp.host():
        return find_modes(points, np.zeros(len(points), int), 32)


def test_modes_are_found_in_any_direction_and_not_invented():
    def fit(points):
        return modes_of(points).size

    rng = np.random.default_rng(0)
    cloud, axes = rng.normal(size=(750, 12)), stats.ortho_group.rvs(12, random_state=rng)
    first = np.eye(12)[0]
    assert fit(cloud) == fit(rng.uniform(size=(750, 12))) == fit(rng.exponential(size=(750, 12))) == 1
    assert fit((cloud + 10 * first * (np.arange(750) % 2)[:, None]) @ axes) == 2
    assert fit(np.where(np.arange(750)[:, None] < 12, cloud / 2 + 20 * first, cloud) @ axes) == 2
    pancakes = (cloud + 10 * first * (np.arange(750) % 2)[:, None]) * np.where(first, 0.01, 1)
    # A slanted cut can leave stragglers as a small third mode, but the two largest are the pancakes.
    labels = modes_of(pancakes @ axes).labels
    centres = [pancakes[labels == label, 0].mean() for label in np.argsort(-np.bincount(labels))[:2]]
    np.testing.assert_allclose(np.sort(centres), [0, 0.1], atol=0.005)
    assert fit(cloud + 12 * np.pad(rng.integers(3, size=(750, 2)), ((0, 0), (0, 10)))) == 9


def test_a_gap_in_the_tail_of_one_of_many_axes_is_not_a_mode():
    clouds = np.random.default_rng(0).normal(size=(10, 300, 300))
    assert sum(modes_of(cloud).size > 1 for cloud in clouds) <= 2


def test_the_metric_sees_a_thin_ridge_in_float32():
    rng = np.random.default_rng(0)
    along, across = rng.normal(size=(2, 500))
    with jax.enable_x64(False):
        points = jnp.asarray(np.column_stack([along, along + 1e-5 * across]))
        factor = jax.jit(lambda x: gaussian_of(fit_cloud(x, jnp.ones(500, bool))))(points).factor
    assert factor[1, 1] == approx(1e-5, rel=0.2)


@pytest.mark.parametrize("dim", [1, 7, LAPACK_FROM + 1])
def test_the_factor_is_that_of_the_correlation_matrix(dim):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(400, dim)) + rng.normal(size=(400, 1))
    standard = (points - points.mean(0)) / points.std(0)
    factor, inverse, _ = whiten(jnp.asarray(standard), 400.0)
    np.testing.assert_allclose(factor, np.linalg.cholesky(standard.T @ standard / 400), atol=1e-10)
    np.testing.assert_allclose(inverse @ factor, np.eye(dim), atol=1e-10)
