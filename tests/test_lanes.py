"""Runs in lockstep pay only for their own work, and a batch is sized by the device."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import ARGS, PRIOR, log_likelihood

from chmc_ns.core import devices, lanes, xp
from chmc_ns.engine.plan import Options, plan
from chmc_ns.model.tracing import build_model

GIVEN = Options(None, None, 0.01, 15.0, None, None, None, None, target_error=0.01)


@pytest.mark.parametrize("width", [1, 4, 64])
def test_a_lane_that_has_ended_gives_its_place_to_the_next(lockstep, width):
    made, counts = [], np.array([0, 9, 1, 1, 2, 0, 3, 1, 1, 5, 2, 1])

    def doubled(x):
        made.append(x.size)
        return 2 * x

    def power_of_two(count):
        def double(_, x):
            return lanes.packed(lambda: jax.pure_callback(doubled, x, x, vmap_method="expand_dims"), 500 // width)

        return xp.when(count != 5, lambda: xp.fori_loop(0, count, double, 1.0 + 0 * count), -1.0)

    np.testing.assert_array_equal(jax.jit(jax.vmap(power_of_two))(counts), np.where(counts == 5, -1, 2.0**counts))
    active = [np.sum((counts > step) & (counts != 5)) for step in range(9)]
    assert sum(made) == (9 * 12 if width > 12 else sum(width * -(-own // width) for own in active))


def test_lanes_of_like_length_move_together(lockstep):
    made, counts = [], jnp.array([1, 8, 1, 8])

    def work(count):
        def step(_, x):
            return jax.pure_callback(lambda x: made.append(x.size) or x + 1, x, x, vmap_method="expand_dims")

        return lanes.packed(lambda: jax.lax.fori_loop(0, count, step, 0.0 * count), 250, count)

    np.testing.assert_array_equal(jax.jit(jax.vmap(work))(counts), counts)
    assert sum(made) == counts.sum()


def test_the_live_points_vary_on_a_gpu_only_if_its_chains_run_in_turn(lockstep):
    model = build_model(log_likelihood, PRIOR, ARGS)
    assert [plan(model, GIVEN._replace(batch_size=size), True).config.block for size in (None, 8)] == [None, 25]


def test_a_batch_takes_a_share_of_the_memory_of_its_device(monkeypatch):
    def batch_size():
        return build_model(lambda x: jnp.sin(x * np.arange(10**6)).sum(), PRIOR["a"]).program.batch_size

    class Large:
        platform = "cpu"

        def memory_stats(self):
            return {"bytes_limit": 2**36}

    usual, large = batch_size(), Large()
    monkeypatch.setattr(devices, "default_device", lambda: large)
    assert 16 * usual <= batch_size() < 16 * (usual + 1)


def test_the_default_device_is_heeded():
    with jax.default_device(jax.devices()[1]):
        assert devices.default_device() == jax.devices()[1]
