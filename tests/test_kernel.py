"""The moves leave their target invariant, and the geometry is fitted right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import approx
from scipy import stats

import chmc_ns
from chmc_ns.core.target import Target
from chmc_ns.density.cloud import LAPACK_FROM, whiten
from chmc_ns.density.modes import fit_modes, room_for_modes
from chmc_ns.hmc.chains import Plan, sweeps
from chmc_ns.hmc.integrator import Stride
from chmc_ns.hmc.spaces import EVERYTHING, Features, fit_geometry

LAWS = stats.truncnorm(0.5, 2.0), stats.gamma(1.5), stats.beta(2.0, 1.0)
SIZE = 20_000


def log_density(x):
    return -(x[0] ** 2) / 2 + 0.5 * jnp.log(x[1]) - x[1] + jnp.log(x[2])


def walls(x):
    return jnp.stack([x[0] - 0.5, x[1], x[2], 1 - x[2]])


def exact_draws(seed):
    rng = np.random.default_rng(seed)
    return np.column_stack([law.rvs(SIZE, random_state=rng) for law in LAWS])


def linear_space(target, points):
    usable = jnp.ones(len(points), bool)
    return fit_geometry(target, jnp.asarray(points), usable, Features(modes=True, bends=False), EVERYTHING).space()


def moved(target, start, others, keep_kick=True, margin=0.5):
    def go(start):
        space = linear_space(target, others)
        chains = jax.vmap(space.chain)(start, jax.vmap(target.level)(start))
        return sweeps(
            jax.random.key(1), space, chains, Plan(Stride(0.4, margin), jnp.asarray(4.5), 20, keep_kick)
        ).chains.position

    return np.asarray(jax.jit(go)(start))


@pytest.mark.parametrize("keep_kick", [True, False])
def test_truncated_gaussian_gamma_and_beta_are_invariant(keep_kick):
    def level(x):
        return -x[0]

    none = np.zeros(3, bool)
    target = Target(log_density, level, jax.value_and_grad(level), -2.0, walls, None, none, none)
    start = exact_draws(0)
    end = moved(target, start, jnp.asarray(exact_draws(1)[:500]), keep_kick)
    for before, after, law in zip(start.T, end.T, LAWS, strict=True):
        assert stats.kstest(after, law.cdf).pvalue > 1e-4
        assert abs(np.corrcoef(before, after)[0, 1]) < 0.2


@pytest.mark.parametrize("margin", [0.2, 0.8])
def test_a_ball_stays_uniform_and_exchanged_speeds_mix_its_radius(margin):
    dim, rng, none = 30, np.random.default_rng(0), np.zeros(30, bool)
    start = rng.normal(size=(SIZE, dim + 2))
    start = (start / np.linalg.norm(start, axis=1, keepdims=True))[:, :dim]

    def level(x):
        return -x @ x

    def depths(margin):  # the share of the volume that lies nearer the centre
        target = Target(lambda x: 0 * x[0], level, jax.value_and_grad(level), -1.0, None, None, none, none)
        space = linear_space(target, start[:2000])
        chains = jax.vmap(space.chain)(start[2000:], jax.vmap(level)(start[2000:]))
        end = sweeps(jax.random.key(1), space, chains, Plan(Stride(0.3, margin), 5, 2, True)).chains
        return (-chains.level) ** (dim / 2), (-end.level) ** (dim / 2)

    depths = jax.jit(depths)
    before, after = depths(margin)
    assert stats.kstest(after, "uniform").pvalue > 1e-4
    if margin == 0.8:
        assert np.corrcoef(before, after)[0, 1] < 0.6 * np.corrcoef(*depths(np.inf))[0, 1]


def test_jumps_restore_the_weights_of_modes():
    centres, widths, shares = np.array([[-20.0], [20.0]]), np.array([[1.0], [0.2]]), np.array([0.7, 0.3])

    def mixture(x):
        return jax.nn.logsumexp(jax.scipy.stats.norm.logpdf(x, centres, widths).sum(1) + np.log(shares))

    rng, none = np.random.default_rng(0), np.zeros(2, bool)
    mode = np.arange(SIZE) % 2
    start = centres[mode] + widths[mode] * rng.normal(size=(SIZE, 2))
    target = Target.of_density(mixture, walls=None, normals=None, discrete=none, periodic=none)
    end = moved(target, start[400:], jnp.asarray(start[:400]))
    assert abs(np.mean(end[:, 0] > 0) - 0.3) < 4 * np.sqrt(0.21 / SIZE)
    assert stats.kstest(end[end[:, 0] > 0, 1], stats.norm(20, 0.2).cdf).pvalue > 1e-4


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
    return fit_modes(jnp.asarray(points), jnp.ones(len(points), bool), room_for_modes(points.shape[1])).metric


def test_modes_are_found_in_any_direction_and_not_invented():
    fit = jax.jit(lambda points: modes_of(points).num_modes)
    rng = np.random.default_rng(0)
    cloud, axes = rng.normal(size=(750, 12)), stats.ortho_group.rvs(12, random_state=rng)
    first = np.eye(12)[0]
    assert fit(cloud) == fit(rng.uniform(size=(750, 12))) == fit(rng.exponential(size=(750, 12))) == 1
    assert fit((cloud + 10 * first * (np.arange(750) % 2)[:, None]) @ axes) == 2
    assert fit(np.where(np.arange(750)[:, None] < 12, cloud / 2 + 20 * first, cloud) @ axes) == 2
    pancakes = (cloud + 10 * first * (np.arange(750) % 2)[:, None]) * np.where(first, 0.01, 1)
    # A slanted cut can leave stragglers as a small third mode, but the two largest are the pancakes.
    shapes = jax.jit(modes_of)(pancakes @ axes).shapes
    centres = shapes.centre[np.argsort(-shapes.num_points)[:2]] @ axes.T
    np.testing.assert_allclose(np.sort(centres[:, 0]), [0, 0.1], atol=0.005)
    assert fit(cloud + 12 * np.pad(rng.integers(3, size=(750, 2)), ((0, 0), (0, 10)))) == 9


def test_a_gap_in_the_tail_of_one_of_many_axes_is_not_a_mode():
    none = np.zeros(300, bool)
    target = Target.of_density(jnp.sum, walls=None, normals=None, discrete=none, periodic=none)
    count = jax.jit(lambda points: linear_space(target, points).metric.num_modes)
    clouds = np.random.default_rng(0).normal(size=(10, 300, 300))
    assert sum(count(cloud) > 1 for cloud in clouds) <= 2


def test_the_metric_sees_a_thin_ridge_in_float32():
    rng = np.random.default_rng(0)
    along, across = rng.normal(size=(2, 500))
    with jax.enable_x64(False):
        points = jnp.asarray(np.column_stack([along, along + 1e-5 * across]))
        factor = jax.jit(modes_of)(points).shapes.factor[0]
    assert factor[1, 1] == approx(1e-5, rel=0.2)


@pytest.mark.parametrize("dim", [1, 7, LAPACK_FROM + 1])
def test_the_factor_is_that_of_the_correlation_matrix(dim):
    rng = np.random.default_rng(0)
    points = rng.normal(size=(400, dim)) + rng.normal(size=(400, 1))
    standard = (points - points.mean(0)) / points.std(0)
    factor, inverse, _ = whiten(jnp.asarray(standard), 400.0)
    np.testing.assert_allclose(factor, np.linalg.cholesky(standard.T @ standard / 400), atol=1e-10)
    np.testing.assert_allclose(inverse @ factor, np.eye(dim), atol=1e-10)
