"""Each transform inverts, has the Jacobian that it states, and leaves the target alone."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from common import assert_mean, assert_right, moved, scanned
from scipy import special, stats

import chmc_ns
from chmc_ns.core import xp
from chmc_ns.core.target import Target
from chmc_ns.density.fit import fit_density
from chmc_ns.density.non_centring import fit_observations, non_centring
from chmc_ns.density.samples import resample
from chmc_ns.density.transforms import Composed
from chmc_ns.density.triangular import can_fit, fit_triangular
from chmc_ns.model.likelihood import Likelihood
from chmc_ns.model.tracing import build_model

KEY, SIZE = jax.random.key(0), 1000
ALL = np.ones(SIZE, bool)


def noise(dim, size=SIZE, seed=0):
    return np.random.default_rng(seed).normal(size=(size, dim))


def bent_cloud():
    """A chain of two bends, a funnel, and a coordinate that has nothing to do with them."""
    x = noise(6)
    x[:, 1] = x[:, 0] ** 2 + 0.3 * x[:, 1]
    x[:, 2] = x[:, 1] ** 2 + 0.3 * x[:, 2]
    x[:, 4] *= np.exp(x[:, 3])
    return x


def bend_of(points, free=None):
    with xp.host():
        return jax.tree.map(
            jnp.asarray, fit_triangular(points, ALL, np.ones(points.shape[1], bool) if free is None else free)
        )


def assert_is_a_change_of_variables(transform, points):
    @jax.jit
    @jax.vmap
    def there_and_back(position):
        u, stated_back = transform.inverse(position)
        jacobian = jax.jacfwd(lambda u: transform.forward(u)[0])(u)
        return *transform.forward(u), stated_back, jnp.linalg.slogdet(jacobian)[1]

    back, stated, stated_back, true = there_and_back(points)
    np.testing.assert_allclose(back, points, rtol=1e-7, atol=1e-7)
    np.testing.assert_allclose(stated, true, atol=1e-6)
    np.testing.assert_allclose(stated_back, true, atol=1e-6)


def test_a_triangular_map_straightens_a_chain_and_a_funnel():
    points = bent_cloud()
    bend = bend_of(points)
    assert bend.bent.tolist() == [False, True, True, False, True, False]
    assert_is_a_change_of_variables(bend, points[:100])
    # A Gaussian fitted in the new coordinates has nearly the entropy of the true law.
    u, log_jacobian = bend.inverse(points)
    entropy = np.linalg.slogdet(np.cov(u.T))[1] / 2 + log_jacobian.mean()
    assert abs(entropy - 2 * np.log(0.3)) < 4 * np.sqrt(4 / SIZE)


def test_nothing_is_bent_in_a_gaussian_or_a_box_or_among_few_points():
    assert not bend_of(noise(10) @ noise(10, 10)).bent.any()
    assert not bend_of(np.random.default_rng(0).uniform(size=(SIZE, 10))).bent.any()
    assert not can_fit(4, np.ones(2, bool)) and not can_fit(SIZE, np.ones(300, bool))


def test_angles_and_integers_neither_bend_nor_drive():
    assert bend_of(bent_cloud(), np.array([True, True, False, False, True, True])).bent.tolist() == [0, 1, 0, 0, 0, 0]


def three_levels():
    top = numpyro.sample("a", dist.HalfNormal(1.0))
    middle = numpyro.sample("b", dist.Laplace(jnp.zeros(2), top))
    width = numpyro.sample("c", dist.Gamma(3.0, 1 / top))
    numpyro.sample("d", dist.StudentT(4.0, middle, width))
    numpyro.sample("e", dist.Uniform(0.0, top))


def test_non_centring_covers_several_levels_and_families():
    model = build_model(*chmc_ns.from_numpyro(three_levels))
    hierarchy = model.hierarchy
    assert hierarchy.level.tolist() == [0, 1, 1, 1, 2, 2, 0] and hierarchy.heavy.tolist() == [0, 0, 0, 0, 1, 1, 0]
    points = 0.3 + 0.5 * noise(7)
    batched = Likelihood(model).hierarchy
    fitted = jax.jit(lambda x: fit_observations(batched, x, ALL))(points)
    assert np.isfinite(fitted).all()
    partial = non_centring(batched, fitted._replace(value=jnp.linspace(-1, 1, 7), log_error=jnp.linspace(-2, 1, 7)))
    assert_is_a_change_of_variables(partial, points[:100])
    bend = bend_of(np.column_stack([bent_cloud(), points[:, 0]]))
    assert_is_a_change_of_variables(Composed((partial, bend)), points[:100])


def centred(y, error):
    spread = numpyro.sample("spread", dist.LogNormal(0.0, 1.5))
    numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(jnp.zeros(len(y)), spread)), error), obs=y)


def test_non_centring_finds_the_observation_behind_a_cloud():
    hierarchy = build_model(*chmc_ns.from_numpyro(centred, np.zeros(2), 1.0)).hierarchy
    log_spread, u = np.split(noise(3), [1], axis=1)
    pull = special.expit(2 * log_spread) * [1, 0]  # the first is observed at 3 +- 1, and the second not at all
    points = np.hstack([log_spread, 3 * pull + np.exp(log_spread) * np.sqrt(1 - pull) * u])
    batched = hierarchy._replace(anchors=jax.vmap(hierarchy.anchors))
    found = jax.jit(lambda x: non_centring(batched, fit_observations(batched, x, ALL)).inverse(x)[0])(points)
    assert all(np.corrcoef(found[:, 1 + i], u[:, i])[0, 1] > 0.97 for i in range(2))


def test_a_constrained_funnel_is_invariant_under_a_badly_fitted_transform():
    def funnel(size, seed):
        x = noise(3, size, seed)
        x[:, 1:] *= np.exp(1.5 * x[:, :1])
        return x * [1.5, 1, 1]

    def level(z):
        return -((z[1] - 1) ** 2) - z[2] ** 2

    prior = build_model(*chmc_ns.from_numpyro(centred, np.zeros(2), 1.0)).target()
    none = np.zeros(3, bool)
    target = Target(
        prior.log_density,
        level,
        jax.value_and_grad(level),
        -4.0,
        lambda z: z[2:] + 1,
        None,
        none,
        none,
        hierarchy=prior.hierarchy,
    )
    start, reference = (x[(level(x.T) > -4) & (x[:, 2] > -1)] for x in (funnel(30_000, 1), funnel(30_000, 2)))
    wrong = noise(3)
    wrong[:, 1] = 0.5 * wrong[:, 1] + 0.5 * wrong[:, 2] ** 2

    end = moved(chmc_ns.ConstrainedHMC(0.2, 6, 15), target, start, wrong).points.position
    assert np.corrcoef(start[:, 0], end[:, 0])[0, 1] < 0.8
    for after, expected in zip(end.T, reference.T, strict=True):
        assert stats.ks_2samp(after, expected).pvalue > 1e-4


@pytest.mark.parametrize("on_the_curve", [True, False])
def test_the_curve_of_a_heavy_mode_does_not_bend_a_light_one(on_the_curve):
    points, light = noise(2, 4000), np.arange(4000) % 20 == 0
    points[light, 0] += 12
    bend = np.where(light & (not on_the_curve), 144, points[:, 0] ** 2)
    points[:, 1] = bend + np.where(light & (not on_the_curve), 0.01, 0.1) * points[:, 1]
    with xp.host():
        samples = resample(points, np.zeros(4000), 4000)
        parts = fit_density(samples, np.zeros(2, bool), np.ones(2, bool)).density.transform.parts
    assert parts[0].bent.any() == on_the_curve


def test_a_centred_hierarchy_is_cheap_and_its_neck_is_filled():
    y, grid = np.array([1.5, -2.0, 0.3, 2.2, -0.8, 0.1]), np.linspace(-10, 6, 1601)
    result = chmc_ns.run(KEY, *chmc_ns.from_numpyro(centred, y, 1.0))
    joint = stats.norm(0, np.hypot(1, np.exp(grid))[:, None]).logpdf(y).sum(1) + stats.norm(0, 1.5).logpdf(grid)
    assert_right(result, special.logsumexp(joint, b=0.01))
    neck = special.softmax(joint) @ (grid < -2)
    assert_mean(result, lambda p: jnp.log(p["spread"]) < -2, neck, np.sqrt(neck))
    assert result.num_evaluations < 3e5 + scanned(7)


def test_bends_beside_an_angle_and_an_integer_in_float32_under_vmap(lockstep):
    def log_likelihood(p, width):
        x = p["x"]
        return dist.Normal(x[::2] ** 2 - 1, width).log_prob(x[1::2]).sum() + jnp.cos(p["angle"]) + p["coin"]

    def fit(key, width):
        prior = {
            "x": dist.Normal(jnp.zeros(4), 1.0),
            "angle": chmc_ns.Periodic(0.0, 2 * np.pi),
            "coin": dist.Bernoulli(0.5),
        }
        return chmc_ns.run(key, log_likelihood, prior, args=(width,), num_live=400, target_error=None)

    widths, grid = np.array([0.02, 1.0]), np.linspace(-6, 6, 4001)
    with jax.enable_x64(False):
        batch = jax.jit(jax.vmap(fit))(jax.random.split(KEY), widths)
    for i, width in enumerate(widths):
        pair = np.trapezoid(stats.norm.pdf(grid) * stats.norm(0, np.hypot(1, width)).pdf(grid**2 - 1), grid)
        assert_right(jax.tree.map(lambda x, i=i: x[i], batch), np.log(pair**2 * special.i0(1) * (1 + np.e) / 2))
    assert batch.num_evaluations[0] < 1e6


def test_sample_constrained_follows_a_thin_bend():
    chains = chmc_ns.sample_constrained(
        KEY, lambda x: -(x[0] ** 2) / 2, lambda x: 0.02**2 - (x[1:] - x[0] ** 2) ** 2, np.zeros(2), num_samples=300
    )
    along = np.asarray(chains.samples[..., 0])
    assert stats.kstest(along[:, ::3].ravel(), "norm").pvalue > 1e-4
    # The longest move leaves a correlation of about 0.4, and 2,400 draws measure that to 0.03.
    assert abs(np.corrcoef(along[:, 1:].ravel(), along[:, :-1].ravel())[0, 1]) < 0.4 + 4 * 0.03
