"""The model that is sampled is the one that the user wrote, as it stands at the time of the call."""

import os
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from common import approx, assert_right, python
from scipy import special, stats

import chmc_ns
from chmc_ns.model.tracing import build_model

KEY, PRIOR, ORIGIN = jax.random.key(0), dist.Normal(), np.zeros(1)


def at_origin(log_likelihood, prior=PRIOR, args=()):
    """The value, by both routes, and the slope."""
    model = build_model(log_likelihood, prior, args)
    value, slope = model.log_likelihood_and_gradient(ORIGIN)
    assert model.log_likelihood(ORIGIN) == approx(value)
    return float(value), float(slope[0])


def with_a_rule(top):
    line = jax.custom_jvp(lambda x: top * (1 + x))
    line.defjvp(lambda primals, tangents: (top * (1 + primals[0]), top * tangents[0]))
    return line


WAYS_TO_READ = {
    "a number": lambda top: lambda x: top * (1 + x),
    "an array": lambda top: lambda x: jnp.sum(np.array([top]) * (1 + x)),
    "a string": lambda top: lambda x, name=str(top): (1 + (name == "2")) * (1 + x),
    "a table": lambda top: lambda x: pd.DataFrame({"y": [top]}).y.sum() * (1 + x),
    "a length": lambda top: lambda x: jnp.sum(jnp.ones(top) * (1 + x)),
    "under jit": lambda top: jax.jit(lambda x: top * (1 + x)),
    "in a loop": lambda top: lambda x: jax.lax.fori_loop(0, 1, lambda _, y: top * y, 1 + x),
    "an array under jit in a loop": lambda top: (
        lambda x: jax.lax.fori_loop(0, 1, lambda _, y: jax.jit(lambda y: jnp.sum(np.array([top]) * y))(y), 1 + x)
    ),
    "a rule for its derivative": with_a_rule,
    "a rule for vmap": lambda top: lambda x: jax.custom_batching.sequential_vmap(lambda y: top * y)(1.0) * (1 + x),
}


@pytest.mark.parametrize("way", WAYS_TO_READ)
def test_one_function_follows_a_change_in_what_it_reads(way):
    settings = types.SimpleNamespace()

    def log_likelihood(x):
        return WAYS_TO_READ[way](settings.top)(x)

    for settings.top in 1, 2, 1:
        assert at_origin(log_likelihood) == (settings.top, settings.top)


def test_a_change_in_a_rule_alone_is_seen():
    def with_slope(slope):
        line = jax.custom_jvp(lambda x: x)
        line.defjvp(lambda primals, tangents: (primals[0], slope * tangents[0]))
        return line

    assert [at_origin(with_slope(slope))[1] for slope in (1.0, 2.0)] == [1, 2]


def test_a_numpyro_model_follows_a_global():
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", PRIOR), 1.0), obs=y)

    for y in np.array(0.0), np.array(3.0):
        assert at_origin(*chmc_ns.from_numpyro(model)) == pytest.approx((stats.norm.logpdf(y), float(y)))


def test_a_state_keeps_its_data_when_the_users_array_changes():
    y = np.ones(4096)
    model = build_model(lambda x: jnp.mean(x + y), PRIOR)
    y[:] = 2
    assert model.log_likelihood(ORIGIN) == 1


def test_models_that_differ_only_in_values_share_a_program():
    def fresh(y, width):
        jitted = jax.jit(lambda x: jnp.sum(x * y))
        return build_model(lambda x: jitted(x) + jax.nn.relu(x - y[0]) / width, dist.Gamma(width, 1.0))

    first, second = fresh(np.arange(3.0), 1.0), fresh(-np.ones(3), 0.25)
    assert first.program is second.program
    assert (first.log_likelihood(ORIGIN), second.log_likelihood(ORIGIN)) == (4, 5)


def test_a_callback_is_told_from_one_that_looks_the_same():
    def calling(function):
        return lambda x: jax.pure_callback(function, x, x, vmap_method="expand_dims")

    assert [at_origin(calling(lambda x, top=top: x + top))[0] for top in (1, 2)] == [1, 2]

    def defines_its_callback(x):
        return calling(lambda x: np.cos(x))(x)

    assert build_model(defines_its_callback, PRIOR).program is build_model(defines_its_callback, PRIOR).program


def test_what_depends_on_the_data_alone_is_computed_once():
    covariance, y = np.array([[2.0, 1.0], [1.0, 3.0]]), np.array([0.5, -1.0])
    model = build_model(lambda x: dist.MultivariateNormal(x + y, covariance).log_prob(jnp.zeros(2)), PRIOR)
    assert "cholesky" not in str(jax.make_jaxpr(model.log_likelihood_and_gradient)(ORIGIN))
    assert model.log_likelihood(ORIGIN) == approx(stats.multivariate_normal(cov=covariance).logpdf(y))


@pytest.mark.parametrize(
    "y", [pd.Series([1.0, 2.0], index=[7, 3]), np.array([1.0, 2.0], ">f8"), np.array([1, 2], ">i2")]
)
def test_a_series_or_a_big_endian_array_is_data(y):
    assert at_origin(lambda x, y: -jnp.sum((y - x) ** 2) / 2, args=(y,)) == (-2.5, 3)


def test_a_series_that_works_as_it_is_keeps_its_own_methods():
    assert at_origin(lambda x, y: x + y.var(), args=(pd.Series([0.0, 2.0]),)) == (2, 1)


def test_a_number_in_args_may_set_a_shape():
    assert at_origin(lambda x, size: jnp.sum(jnp.ones(size) + x), args=(3,)) == (3, 3)


def test_the_program_is_the_same_in_every_process():
    code = (
        "import jax, numpy as np, numpyro.distributions as dist; from chmc_ns.model.tracing import build_model\n"
        "model = build_model(lambda x, law: law.log_prob(x), dist.Beta(2.0, 3.0), (dist.Gamma(4.0, 5.0),))\n"
        "print(model.data, jax.jit(type(model).log_likelihood).lower(model, np.zeros(1)).as_text())"
    )
    outputs = set()
    for seed in "123":
        with python("-c", code, env=os.environ | {"PYTHONHASHSEED": seed}) as job:
            outputs.add(job.communicate()[0])
        assert job.returncode == 0
    assert len(outputs) == 1


def test_a_prior_transform_in_a_callback():
    def transform(u):
        return jax.pure_callback(lambda u: special.gammaincinv(2.0, u), u, u, vmap_method="expand_dims")

    prior = chmc_ns.Prior.from_unit_cube(transform, 1)
    assert_right(chmc_ns.run(KEY, lambda x: -3 * x[0], prior, num_live=100), -2 * np.log(4))


@pytest.mark.parametrize("shared", [False, True])
def test_a_likelihood_that_is_not_repeatable_is_refused_at_the_start(shared):
    rng = np.random.default_rng(0)

    def noisy(x):
        return np.asarray(x) + 0.01 * rng.normal(size=() if shared else x.shape)

    def start():
        return chmc_ns.init(
            KEY, lambda x: jax.pure_callback(noisy, x, x, vmap_method="expand_dims"), PRIOR, num_live=50
        )

    with pytest.raises(ValueError, match="not repeatable"):
        start()
    assert jax.jit(lambda: start().status)() == chmc_ns.Status.NOT_REPEATABLE


def test_a_debug_callback_on_the_data_costs_no_compilation_and_no_price():
    """tinygp checks in this way that its times are sorted."""

    def model(check, label="times"):
        def checked(x, y):
            jax.debug.callback(check, y, label)
            return -jnp.sum((x - y) ** 2)

        return build_model(checked, dist.Normal(), (np.arange(3.0),)).program

    first, second = (lambda y, label: None), (lambda y, label: print(label))
    assert model(first) is model(first) and model(first).price < 100
    assert model(second) is not model(first) and model(first, "dates") is not model(first)
