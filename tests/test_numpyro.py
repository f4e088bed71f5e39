"""Unchanged NumPyro models."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from common import approx, assert_mean, assert_right
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.util import log_density
from scipy import integrate, stats

import chmc_ns
from chmc_ns.model.tracing import build_model

KEY, Y = jax.random.key(0), np.array([0.3, 1.9, -0.4, 50.0])
SEEN = np.array([True, True, True, False])


def everything(size, y, *, noise):
    mean = numpyro.sample("mean", dist.Normal(0.0, 2.0))
    with numpyro.plate("groups", size):
        effect = numpyro.sample("effect", dist.Normal(mean, 1.0))
        with handlers.mask(mask=SEEN):
            numpyro.sample("y", dist.Normal(effect, noise), obs=y)
    high = numpyro.sample("high", dist.Uniform(1.0, 3.0))
    below = numpyro.sample("below", dist.Uniform(0.0, high))
    with handlers.scale(scale=3.0):
        numpyro.factor("pull", -below)
    numpyro.deterministic("gap", high - below)
    coin = numpyro.sample("coin", dist.Bernoulli(0.25))
    numpyro.factor("bet", coin * np.log(5.0))


def test_plates_hierarchies_moving_supports_factors_scales_masks_and_deterministic_sites():
    log_likelihood, prior = chmc_ns.from_numpyro(everything, 4, Y, noise=0.5)
    result = chmc_ns.run(KEY, log_likelihood, prior)
    groups = stats.multivariate_normal(cov=1.25 * np.eye(3) + 4).logpdf(Y[:3])
    pull = integrate.quad(lambda high: -np.expm1(-3 * high) / (3 * high) / 2, 1, 3)[0]
    assert_right(result, groups + np.log(pull) + np.log(2))
    assert set(result.samples) == {"mean", "effect", "high", "below", "gap", "coin"}
    np.testing.assert_allclose(result.samples["gap"], result.samples["high"] - result.samples["below"])
    assert np.all(result.samples["gap"] >= 0)
    assert_mean(result, lambda p: p["coin"], 0.625, 0.5)


def test_new_data_of_the_same_shape_reuse_the_trace():
    first, second = (build_model(*chmc_ns.from_numpyro(everything, 4, y, noise=0.5)) for y in (Y, Y + 1))
    assert first.program is second.program
    assert first.log_likelihood(jnp.zeros(first.dim)) != second.log_likelihood(jnp.zeros(first.dim))


def like_a_tutorial(group, y, weight, noise):
    with numpyro.plate("groups", len(np.unique(group))):
        x = numpyro.sample("x", dist.Normal())
    seen = ~np.isnan(y)
    if weight > 0:
        numpyro.sample("y", dist.Normal(x[group[seen]], noise), obs=y[seen])


def test_a_model_may_call_numpy_on_some_arguments_while_others_are_batched_and_differentiated():
    def at_centre(noise):
        model = build_model(*chmc_ns.from_numpyro(like_a_tutorial, np.array([0, 1, 1]), y, 1.0, noise))
        return model.with_data(model.data).log_likelihood(jnp.zeros(2))

    y, noise = np.array([1.0, 2.0, np.nan]), np.array([0.5, 2.0])
    values, slopes = jax.vmap(jax.value_and_grad(at_centre))(noise)
    np.testing.assert_allclose(values, stats.norm(0, noise[:, None]).logpdf(y[:2]).sum(1))
    np.testing.assert_allclose(slopes, 5 / noise**3 - 2 / noise)


def scaled_latent():
    with handlers.scale(scale=2.0):
        numpyro.sample("x", dist.Gamma(2.0, 1.0))


def shaped_draw():
    x = numpyro.sample("x", dist.LogNormal(), sample_shape=(3,))
    numpyro.sample("y", dist.Dirichlet(x), obs=np.array([0.2, 0.3, 0.5]))


def observed_scan():
    rate = numpyro.sample("x", dist.Normal())

    def step(last, y):
        return numpyro.sample("y", dist.Normal(rate * last), obs=y), None

    scan(step, 0.0, jnp.asarray(Y))


@pytest.mark.parametrize("model", [scaled_latent, shaped_draw, observed_scan])
def test_prior_times_likelihood_is_numpyros_joint_density(model):
    ours = build_model(*chmc_ns.from_numpyro(model), own_density=True)
    z = ours.draw(KEY)
    joint = ours.posterior(0.0, jacobian=False).log_density(z)
    assert joint == approx(log_density(model, (), {}, ours.parameters(z))[0])


def test_missing_observations_are_imputed():
    def model():
        with numpyro.plate("n", 4):
            numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()), 1.0), obs=Y, obs_mask=SEEN)

    result = chmc_ns.run(KEY, *chmc_ns.from_numpyro(model))
    assert_right(result, stats.norm(0, 2**0.5).logpdf(Y[:3]).sum())
    assert_mean(result, lambda p: p["y"][3] ** 2, 2.0, 8**0.5)


def improper():
    numpyro.sample("culprit", dist.ImproperUniform(dist.constraints.positive, (), ()))


def masked():
    numpyro.sample("y", dist.Normal(numpyro.sample("culprit", dist.Normal().mask(False))), obs=1.0)


def learnable():
    numpyro.sample("x", dist.Normal(numpyro.param("culprit", 0.0)))


def subsampled():
    with numpyro.plate("culprit", 10, subsample_size=3):
        numpyro.sample("x", dist.Normal())


def multinomial():
    numpyro.sample("culprit", dist.Multinomial(5, np.ones(3) / 3))


@pytest.mark.parametrize("model", [improper, masked, learnable, subsampled, multinomial])
def test_what_cannot_be_handled_is_refused_by_name(model):
    with pytest.raises(ValueError, match="culprit"):
        chmc_ns.from_numpyro(model)
