"""Networks as priors, and solvers that fail."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import approx, assert_right
from scipy import stats

import chmc_ns
from chmc_ns.model.tracing import build_model

KEY = jax.random.key(0)


def normals(weights):
    return jax.tree.map(lambda w: dist.Normal(np.zeros(w.shape)) if eqx.is_array(w) else w, weights)


def test_an_equinox_module_with_a_function_and_a_fixed_weight(tmp_path):
    layer = eqx.tree_at(lambda x: x.bias, normals(eqx.nn.Linear("scalar", "scalar", key=KEY)), dist.Delta(np.ones(1)))
    prior = eqx.nn.Sequential([layer, eqx.nn.Lambda(lambda x: -x)])
    one = jnp.ones(())
    result = chmc_ns.run(KEY, lambda f: dist.Normal(f(one), 0.5).log_prob(0.0), prior, num_live=200, target_error=None)
    assert_right(result, stats.norm(-1, np.sqrt(1.25)).logpdf(0))
    assert result.positions.shape[1] == 1 and np.all(result.samples.layers[0].bias == 1)
    last = jax.tree.map(lambda x: x[-1], result.samples)
    assert last(one) == approx(-1 - last.layers[0].weight[0, 0], abs=1e-12)
    assert result.expectation(lambda f: f(one)) == approx(-0.2, abs=4 * np.sqrt(0.4 / result.effective_sample_size))
    chmc_ns.save(tmp_path / "result", result)
    loaded = chmc_ns.load(tmp_path / "result")
    assert "weight" in str(loaded) and loaded.log_evidence == result.log_evidence


def test_a_flax_module():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # that of flax 0.12 does not load on JAX 0.12.2
    model = build_model(lambda layer: layer(jnp.ones(2)).sum(), normals(nnx.Linear(2, 1, rngs=nnx.Rngs(0))))
    z = jnp.array([0.1, 0.2, 0.4])
    assert model.log_likelihood(z) == approx(0.7) and model.log_prior(z) == approx(stats.norm.logpdf(z).sum())


@pytest.mark.parametrize("leaf", [1.0, 2, np.ones(2)])
def test_a_bare_number_is_refused_with_the_cure(leaf):
    with pytest.raises(TypeError, match="culprit.*Delta"):
        build_model(lambda p: p["x"], {"x": dist.Normal(), "culprit": leaf})


def test_a_distribution_of_another_library_does_not_pass_through():
    with pytest.raises(TypeError, match="culprit.*NumPyro"):
        build_model(lambda p: p["x"], {"x": dist.Normal(), "culprit": stats.norm()})


def blowing_up(rate, throw):
    """y = 1 / (1 - rate t), which does not reach t = 1 if the rate is above 1."""
    term, control = diffrax.ODETerm(lambda t, y, rate: rate * y**2), diffrax.PIDController(1e-6, 1e-6)
    options = dict(args=rate, stepsize_controller=control, max_steps=32, throw=throw, saveat=diffrax.SaveAt(ts=[1.0]))
    return -((diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, 0.1, 1.0, **options).ys[0] - 2) ** 2)


def test_a_failed_solve_is_ruled_out():
    model = build_model(lambda rate: blowing_up(rate, throw=False), dist.Normal())
    levels = jax.jit(jax.vmap(model.log_likelihood))(jnp.array([[0.0], [1.5]]))
    np.testing.assert_allclose(levels, [-1, -np.inf], atol=1e-4)


def test_a_solver_that_throws_gives_a_short_error_with_the_cure():
    with pytest.raises((RuntimeError, ValueError), match=r"(?s)log_likelihood.*solver steps.*throw=False") as caught:
        chmc_ns.run(KEY, lambda rate: blowing_up(rate, throw=True), dist.Normal(), num_live=50)
    assert len(str(caught.value)) < 600
