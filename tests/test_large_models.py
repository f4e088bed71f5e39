"""Priors of many scalars, and likelihoods of much data."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import approx
from scipy import stats

import chmc_ns
from chmc_ns.model.tracing import build_model
from chmc_ns.priors import stacks

FAMILIES = [
    lambda a: dist.Normal(a, 2),
    lambda a: dist.Uniform(-a, 3.0),
    lambda a: dist.LogUniform(a, 50.0),
    lambda a: dist.TruncatedNormal(a, 1.0, low=0.0),
    lambda a: dist.TruncatedNormal(a, 1.0, low=-np.inf, high=a),
    lambda a: dist.Gamma(a, 2.0),
    lambda a: dist.StudentT(3.0, a, 1.0),
    lambda a: dist.Poisson(a),
    lambda a: dist.Dirichlet(a * np.ones(3)),
    lambda a: dist.HalfNormal(a).expand([2]),
    lambda a: chmc_ns.Periodic(0.0, a),
]


def test_like_leaves_give_together_what_they_give_apart(monkeypatch):
    prior = [family(a) for a in np.linspace(1, 2, stacks.FEWEST) for family in FAMILIES]
    assert len(stacks.like_groups(prior)) == len(FAMILIES)
    together = build_model(lambda p: p[0], prior)
    monkeypatch.setattr(stacks, "FEWEST", np.inf)
    apart = build_model(lambda p: p[0], prior)

    def values(model):
        z = model.draw(jax.random.key(0))
        return z, model.parameters(z), model.log_prior_and_gradient(z)

    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-9, 1e-12), values(together), values(apart))


def test_the_density_of_named_scalars_is_no_larger_a_program_for_more_of_them():
    def size(count):
        model = build_model(lambda p: p["x0"], {f"x{i}": dist.Normal(i, 1.0) for i in range(count)})
        assert model.log_prior(jnp.zeros(count)) == approx(stats.norm.logpdf(np.arange(count)).sum())
        return len(jax.make_jaxpr(model.log_prior_and_gradient)(jnp.zeros(count)).eqns)

    assert size(300) == size(10)


@pytest.mark.parametrize("in_a_loop", [False, True])
def test_the_default_batch_fits_in_memory(in_a_loop):
    def term(width, data):
        return jnp.sum(jnp.sort(jnp.sin(data / width)) ** 3)

    def log_likelihood(width, data):
        return (
            jax.lax.map(lambda scale: term(scale * width, data), jnp.ones(2)).sum() if in_a_loop else term(width, data)
        )

    def batch_and_bytes(rows):
        state = chmc_ns.init(jax.random.key(0), log_likelihood, dist.LogNormal(), args=(np.ones(rows),), num_live=10)
        size = state.config.batch_size
        program = jax.jit(jax.vmap(state.model.log_likelihood_and_gradient)).lower(jnp.ones((size or 1, 1))).compile()
        return size, program.memory_analysis().temp_size_in_bytes

    size, used = batch_and_bytes(200_000)
    assert size > 1 and 2**25 < used < 2**29
    assert batch_and_bytes(10)[0] is None
