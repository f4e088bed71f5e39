"""NumPyro models that are easily read as another model."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import approx
from numpyro import handlers, plate, prng_key, sample
from numpyro.contrib.control_flow import scan
from numpyro.ops.indexing import Vindex
from scipy import special, stats

import chmc_ns
from chmc_ns.model.tracing import build_model

MARK, SEEN = {"enumerate": "parallel"}, np.array([True, True, False])


def built(model, *args, **kwargs):
    with warnings.catch_warnings(action="error", category=UserWarning):
        return build_model(*chmc_ns.from_numpyro(model, *args, **kwargs))


class Shifted(dist.Normal):
    shift = 0.0

    def log_prob(self, value):
        return super().log_prob(value - self.shift)


def test_dictionaries_keep_their_order_and_distributions_their_attributes():
    def model(columns, **more):
        noise, *scales = more.values()
        mean = sample("x", dist.Normal()) + np.array([1, 10, 100, 1000]) @ jnp.array([*columns.values(), *scales])
        sample("y", noise, obs=mean)

    noise = Shifted()
    noise.shift = 4320.0
    ours = built(model, {"b": 1.0, "a": 2.0}, noise=noise, d=3.0, c=4.0)
    assert ours.log_likelihood(jnp.zeros(1)) == approx(stats.norm.logpdf(1))


def test_summed_factors_that_disagree_do_not_underflow():
    def model():
        noise = sample("noise", dist.LogNormal())
        with plate("n", 2):
            bit = sample("bit", dist.Bernoulli(0.5), infer=MARK)
            sample("a", dist.Normal(bit, noise), obs=np.zeros(2))
            sample("b", dist.Normal(bit, noise), obs=np.ones(2))

    with jax.enable_x64(False):
        value, slope = jax.jit(built(model).log_likelihood_and_gradient)(jnp.log(jnp.array([0.01])))
    assert value == approx(2 * stats.norm(0, 0.01).logpdf([0, 1]).sum(), rel=1e-5)
    assert slope[0] == approx(2 * (1e4 - 2), rel=1e-3)


def test_a_left_to_right_hidden_markov_model_has_the_gradient_of_the_forward_algorithm():
    y, allowed = np.array([0.1, -0.2, 1.3, 0.8, 2.2, 1.9]), np.eye(3) + np.eye(3, k=1)

    def moves(stay):
        weights = allowed * (1 + stay * np.eye(3))
        return weights / weights.sum(1, keepdims=True)

    def model():
        matrix = moves(sample("stay", dist.LogNormal()))

        def step(state, y):
            state = sample("state", dist.Categorical(matrix[state]), infer=MARK)
            sample("y", dist.Normal(state, 0.5), obs=y)
            return state, None

        scan(step, 0, y)

    def forward(z):
        chances = np.eye(3)[0]
        for seen in y:
            chances = chances @ moves(np.exp(z)) * stats.norm(np.arange(3), 0.5).pdf(seen)
        return np.log(chances.sum())

    value, slope = jax.jit(built(model).log_likelihood_and_gradient)(jnp.array([0.3]))
    assert value == approx(forward(0.3))
    assert slope[0] == approx((forward(0.3 + 1e-5) - forward(0.3 - 1e-5)) / 2e-5, rel=1e-6)


def bits(size, inside=lambda z: z, outside=lambda z: 0.0):
    sample("precise", dist.Normal(sample("m", dist.Normal()), 1e-3), obs=np.zeros(100))
    with plate("n", size):
        z = sample("z", dist.Bernoulli(0.999), infer=MARK)
        sample("each", dist.Normal(inside(z)), obs=np.ones(size))
    sample("all", dist.Normal(outside(z)), obs=3.0)


@pytest.mark.parametrize(
    "size, how",
    [
        (2, {"outside": jnp.sum}),
        (3000, {"outside": lambda z: 1.0 * (z.sum() == 77)}),
        (3000, {"inside": lambda z: z + 1e-9 * jnp.roll(z, 1, -1)}),
        (1, {"outside": jnp.sum}),
    ],
)
def test_sites_that_interact_across_a_plate_are_sampled(size, how):
    with pytest.warns(UserWarning, match="z are sampled"):
        assert not chmc_ns.from_numpyro(lambda: bits(size, **how))[1].summed


def test_interaction_is_seen_under_a_trace_too():
    def convert(weight):
        assert not chmc_ns.from_numpyro(lambda: bits(2, outside=lambda z: weight * z.sum()))[1].summed

    with pytest.warns(UserWarning, match="across the plate n"):
        jax.eval_shape(convert, 1.0)


def test_a_mixture_of_vectors_in_nested_plates_is_still_summed():
    y, centres = np.arange(12.0).reshape(2, 3, 2) / 6, np.array([[0.0, 1.0], [2.0, 0.5]])
    cov = np.array([[1.0, 0.3], [0.3, 2.0]])

    def model():
        shift = sample("shift", dist.Normal())
        with plate("groups", 3, dim=-1):
            kind = sample("kind", dist.Bernoulli(0.5), infer=MARK)
            with plate("members", 2, dim=-2):
                z = sample("z", dist.Categorical(Vindex(jnp.array([[0.9, 0.1], [0.2, 0.8]]))[kind]), infer=MARK)
                sample("y", dist.MultivariateNormal(shift + jnp.asarray(centres)[z], cov), obs=y)

    each = np.stack([stats.multivariate_normal(centre, cov).pdf(y) for centre in centres], -1)
    exact = special.logsumexp(np.log(each @ np.array([[0.9, 0.2], [0.1, 0.8]])).sum(0), -1, b=0.5).sum()
    assert jax.jit(built(model).log_likelihood)(jnp.zeros(1)) == approx(exact)


def with_padding(use, prior):
    def model():
        switch = sample("switch", dist.Bernoulli(1e-6))
        with plate("n", 3), handlers.mask(mask=SEEN):
            x = sample("culprit", prior)
            sample("each", dist.Normal(x), obs=np.ones(3))
        sample("y", dist.Normal(use(x, switch)), obs=1.0)

    return model


@pytest.mark.parametrize(
    "use, prior",
    [
        (lambda x, _: 1.0 * (x[2] > 50), dist.Normal()),
        (lambda x, _: x.sum(), dist.Bernoulli(1e-6)),
        (lambda x, switch: switch * x[2] + jnp.where(switch, x[2], 0), dist.Uniform()),
    ],
)
def test_a_masked_latent_is_refused_however_seldom_it_matters(use, prior):
    with pytest.raises(ValueError, match="culprit.*Remove the mask"):
        chmc_ns.from_numpyro(with_padding(use, prior))


def test_padding_is_accepted_however_it_is_left_out():
    def use(x, _):
        summed = jax.lax.scan(lambda total, pair: (total + pair[0] * pair[1], None), 0.0, (x, SEEN))[0]
        return summed + x @ SEEN + jnp.cumsum(x)[1] + x[np.array([1, 0])].sum() + x.at[2].set(0).max()

    assert built(with_padding(use, dist.Normal())).dim == 4


def test_a_latent_site_may_set_the_mask():
    def model():
        present = jnp.arange(3) < sample("count", dist.DiscreteUniform(0, 3))
        x = sample("x", dist.Normal(jnp.zeros(3)).mask(present))
        sample("y", dist.Normal(jnp.where(present, x, 0).sum()), obs=1.0)

    assert built(model).dim == 4


def hidden(last=0.0, _=None):
    mean = sample("mean", dist.Normal(last))
    with handlers.block(hide=["x"]):
        x = sample("x", dist.Normal(mean))
    return sample("y", dist.Normal(x), obs=1.0), None


@pytest.mark.parametrize("model", [hidden, lambda: scan(hidden, 0.0, None, length=2)])
def test_a_latent_under_block_is_refused(model):
    with pytest.raises(ValueError, match="out of the block"):
        chmc_ns.from_numpyro(model)


def test_a_block_may_hide_what_is_fixed_or_unused():
    def model():
        x, _ = sample("x", dist.Normal()), prng_key()
        with handlers.block():
            sample("prediction", dist.Normal(x))
            with handlers.seed(rng_seed=0):
                feature = sample("feature", dist.Normal())
        sample("y", dist.Normal(x * feature), obs=1.0)

    assert built(model).log_likelihood(jnp.zeros(1)) == approx(stats.norm.logpdf(1))
