"""Sharding, bounded batches, bounded memory, and fitness for a GPU."""

import gc
import os
import re
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from common import ARGS, PRIOR, WIDTH, approx, assert_right, exact, log_likelihood, python, run

import chmc_ns
from chmc_ns.model.program import CACHED_MODELS
from chmc_ns.model.tracing import build_model


def test_a_mesh_shards_the_chains():
    mesh = jax.make_mesh((2,), ("x",))
    assert_right(run(mesh=mesh, target_error=0.01), exact(), largest_error=0.01)


def test_each_device_of_a_mesh_evaluates_its_own_share_of_the_chains():
    """The compiled program is that of one device. Only the likelihood makes arrays with an axis of 37."""
    data, mesh = np.linspace(-1, 1, 37), jax.make_mesh((2,), ("x",))
    state = chmc_ns.init(jax.random.key(0), lambda x: jnp.cos(x * data).sum(), dist.Normal(), num_live=212, mesh=mesh)
    program = jax.jit(chmc_ns.step).lower(state).compile().as_text()
    shapes = [set(map(int, shape.split(","))) for shape in re.findall(r"f64\[([\d,]+)\]\S* cosine\(", program)]
    # A round replaces 106 points in two moves of 53 chains, and each device takes half of those.
    assert {max(shape - {37}) for shape in shapes if 37 in shape} == {27}


def test_batch_size_bounds_the_likelihoods_that_are_evaluated_at_once():
    sizes = []

    def outside_jax(x):
        sizes.append(len(x))
        return -np.sum(np.asarray(x) ** 2, axis=-1) / 2

    def watched(x):
        return jax.pure_callback(outside_jax, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")

    result = chmc_ns.run(jax.random.key(0), watched, dist.Normal(np.zeros(2), 1.0), num_live=200, batch_size=30)
    assert_right(result, -np.log(2))
    assert max(sizes) <= 30 and sum(sizes) == result.num_evaluations


def test_batch_size_bounds_the_samples_and_the_gradient_under_a_trace():
    """Only the likelihood and the derived parameter make arrays with an axis of 37."""

    def model(y):
        x = numpyro.sample("x", dist.LogNormal())
        numpyro.deterministic("mean", jnp.cos(x * y).mean())
        numpyro.factor("fit", jnp.cos(x * y).sum())

    def fit(y):
        problem = chmc_ns.from_numpyro(model, y)
        result = chmc_ns.run(jax.random.key(0), *problem, num_live=100, batch_size=8, target_error=None)
        return result.log_evidence, result

    def everything(y):
        slope, result = jax.grad(fit, has_aux=True)(y)
        return slope, result.samples, chmc_ns.polish(result, *chmc_ns.from_numpyro(model, y), batch_size=8)

    program = jax.jit(everything).lower(np.linspace(-1, 1, 37)).as_text()
    assert max(map(int, re.findall(r"stablehlo.cosine .*tensor<(\d+)x37xf64>", program))) == 8


@pytest.mark.parametrize("axis", [None, jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_vmap_on_a_cpu_does_runs_in_turn_unless_their_data_are_spread_over_devices(axis):
    def fit(y):
        problem = lambda x: jnp.cos(x * y).sum(), dist.Normal()  # noqa: E731
        return chmc_ns.run(jax.random.key(0), *problem, num_live=100, target_error=None).log_evidence

    data = np.ones((14, 37))
    if axis is not None:
        data = jax.device_put(data, jax.NamedSharding(jax.make_mesh((2,), ("x",), (axis,)), jax.P("x")))
    shapes = re.findall(r"stablehlo.cosine .*tensor<(\w+)xf64>", jax.jit(jax.vmap(fit)).lower(data).as_text())
    assert shapes and any("14" in shape.split("x") for shape in shapes) == (axis is not None)


def test_the_whole_run_lowers_for_cuda_in_float32_with_no_call_to_the_host():
    def fit(key, y):
        def rotated(params, y):
            return log_likelihood(params, np.eye(3)[::-1] @ (y + params["a"]), WIDTH)

        return chmc_ns.run(key, rotated, PRIOR, args=(y,)).log_evidence

    with jax.enable_x64(False):
        program = jax.export.export(jax.jit(jax.value_and_grad(fit, 1)), platforms=["cuda"])(
            jax.random.key(0), ARGS[0]
        ).mlir_module()
    assert "stablehlo.while" in program and "callback" not in program and "xf64>" not in program
    products = [line for line in program.splitlines() if "stablehlo.dot_general" in line]
    assert products and not [
        line for line in products if "HIGHEST" not in line
    ]  # or a GPU rounds their factors to 10 bits


def test_programs_and_data_of_old_closures_are_freed():
    def fresh(shift):
        data = np.full(100_000 + int(shift), shift)
        model = build_model(lambda x: jnp.mean(x - data), dist.Normal())
        program = model.compiled(type(model).log_likelihood)
        assert program(model, jnp.zeros(1)) == approx(-shift)
        return weakref.ref(program), weakref.ref(data)

    references = [fresh(float(shift)) for shift in range(3 * CACHED_MODELS)]
    gc.collect()
    for kind in zip(*references, strict=True):
        assert sum(reference() is not None for reference in kind) <= CACHED_MODELS


def test_only_positions_of_negligible_weight_are_dropped():
    y = np.array([10.0, -8.0, 0.0])
    # After 85 nats, 1,000 live points would leave about six families, too few for a steady estimate of the error.
    result = jax.jit(lambda: run(args=(y, WIDTH), num_live=2000))()
    assert_right(result, exact(y))
    assert len(result.log_weights) < 0.6 * np.sum(result.record.draws > 0)
    assert abs(result.to_anesthetic().logZ() - result.log_evidence) < 0.15  # E[t] against E[log t]


ONE_DEVICE = """
import common, jax
from chmc_ns.core.keys import fast_key
assert "philox" in str(jax.random.key_impl(fast_key(jax.random.key(0))))
common.assert_right(common.run(target_error=0.01), common.exact(), largest_error=0.011)


def fit(y):
    result = common.run(args=(y, common.WIDTH), num_live=200)
    return result.log_evidence, result


data = common.Y * jax.numpy.array([[1.0], [-2.0]])
slopes, batch = jax.jit(jax.vmap(jax.grad(fit, has_aux=True)))(data)
for y, slope, result in zip(data, slopes, batch, strict=True):
    common.assert_right(result, common.exact(y))
    assert abs(slope + y / (1 + common.WIDTH**2)).max() < 0.01
"""


def test_the_defaults_of_one_device_and_float32_give_the_right_evidence():
    """The other tests have two devices, and so another random generator than most users have."""
    with python("-c", ONE_DEVICE, env=os.environ | {"JAX_NUM_CPU_DEVICES": "1"}) as job:
        job.communicate()
    assert job.returncode == 0
