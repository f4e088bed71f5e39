"""Bad input is refused by name, and a bad run says so."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import ARGS, PRIOR, finished, log_likelihood, run

import chmc_ns
from chmc_ns import ConstrainedHMC, Fault, Prior, Status, UnreliableWarning

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"num_live": 5}, "num_live is 5, too few live points for 3 dimensions"),
        ({"num_live": 100.5}, "num_live.*integer"),
        ({"num_delete": 0}, "num_delete is 0"),
        ({"num_delete": 1000}, "num_delete is 1000"),
        ({"tolerance": -1.0}, "tolerance is -1"),
        ({"tolerance": np.nan}, "tolerance is nan"),
        ({"min_depth": -1}, "min_depth is -1"),
        ({"max_iterations": 0}, "max_iterations is 0"),
        ({"batch_size": 0}, "batch_size is 0"),
        ({"kernel": ConstrainedHMC}, "kernel is"),
        ({"mesh": 2}, "mesh is 2"),
        ({"args": np.zeros(3)}, r"args=\(data,\)"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        run(**options)


def normal_draw(key):
    return jax.random.normal(key, (2,))


@pytest.mark.parametrize(
    ("function", "prior", "words"),
    [
        (lambda x: x, dist.Normal(np.zeros(2), 1.0), r"shape \(2,\).*scalar"),
        (lambda x: None, dist.Normal(), "one real number"),
        (lambda x: np.sin(x), dist.Normal(), "jax.numpy"),
        (dist.Normal(), jnp.sum, "prior of x is a"),
        (jnp.sum, {}, "prior is empty"),
        (jnp.sum, {"mass": 1.0}, "prior of mass is a"),
        (jnp.sum, {"mass": dist.ImproperUniform(dist.constraints.real, (), ())}, "mass is improper"),
        (lambda p: p["mass"], {"age": dist.Normal(), "mass": dist.Uniform(0.0, np.inf)}, "mass is improper"),
        (lambda p: p["mass"], {"mass": dist.Normal(0.0, np.inf)}, "Draws of mass"),
        (jnp.sum, Prior(normal_draw, jnp.sum, lambda x: x), "break its own constraint"),
        (jnp.sum, Prior(normal_draw, lambda x: jnp.log(x).sum()), "no finite log_density"),
        (jnp.sum, Prior(normal_draw, lambda x: x), "log_density has shape"),
        (jnp.sum, Prior(normal_draw, jnp.sum, lambda x: x > 0), "booleans"),
    ],
)
def test_bad_models(function, prior, words):
    with pytest.raises((TypeError, ValueError), match=words):
        chmc_ns.run(KEY, function, prior)


@pytest.mark.parametrize("key", [0, None, jax.random.split(KEY)])
def test_bad_keys(key):
    with pytest.raises((TypeError, ValueError), match="key"):
        chmc_ns.run(key, log_likelihood, PRIOR, args=ARGS)


@pytest.mark.parametrize("settings", [{"step_size": -1.0}, {"num_steps": 2.5}, {"num_trajectories": 0}])
def test_bad_kernel_settings(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        ConstrainedHMC(**settings)


def test_a_run_that_is_cut_off_is_flagged():
    with pytest.warns(UnreliableWarning, match="Raise max_iterations") as caught:
        result = run(max_iterations=5)
    assert result.status == Status.MAX_ITERATIONS and not result.reliable
    assert result.diagnostics.faults == Fault.NOT_CONVERGED
    assert caught[0].filename.endswith("common.py")


def test_chains_that_are_far_too_short_are_flagged():
    with pytest.warns(UnreliableWarning, match="num_trajectories"):
        result = run(kernel=ConstrainedHMC(step_size=0.02, num_steps=2, num_trajectories=1))
    assert result.diagnostics.faults & Fault.SHORT_CHAINS and result.diagnostics.rank_memory > 0.8


def test_a_good_run_reports_its_rates_for_each_round():
    diagnostics = finished().diagnostics
    assert diagnostics.acceptance_rate.shape == diagnostics.bounce_rate.shape == diagnostics.rounds.log_volume.shape
    assert 0.3 < np.median(diagnostics.bounce_rate) < 0.5 and np.median(diagnostics.acceptance_rate) > 0.4
    assert diagnostics.rank_memory < 0.2 and diagnostics.insertion_p_value > 1e-3
