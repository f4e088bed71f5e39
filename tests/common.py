"""A model with a closed form. Tests share it, because each new model costs a compilation."""

import socket
import subprocess
import sys
from functools import cache
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.stats import norm
from scipy import stats

import chmc_ns
from chmc_ns.second_stage import search

Y, WIDTH = np.array([0.5, -1.0, 2.0]), 0.1
PRIOR = {"a": dist.Normal(0.0, 1.0), "b": dist.Normal(np.zeros(2), 1.0)}
ARGS = (Y, WIDTH)


def log_likelihood(params, y, width):
    return norm.logpdf(jnp.append(params["a"], params["b"]), y, width).sum()


def exact(y=Y, width=WIDTH, scale=1.0):
    return stats.norm(0, np.hypot(scale, width)).logpdf(y).sum()


def run(seed=0, **options):
    """The nested run alone, unless a target error is given."""
    return chmc_ns.run(jax.random.key(seed), log_likelihood, PRIOR, **{"args": ARGS, "target_error": None, **options})


@cache
def finished(seed=0):
    return run(seed)


def approx(expected, **limits):
    """pytest's, for JAX scalars."""
    return pytest.approx(float(expected), **{name: float(limit) for name, limit in limits.items()})


def assert_right(result, log_evidence, largest_error=0.5):
    """Four errors: a correct sampler fails one such check in 16,000."""
    assert result.reliable, result
    assert 0 < result.log_evidence_error < largest_error
    assert abs(result.log_evidence - log_evidence) < 4 * result.log_evidence_error
    if result.refinement is not None and not result.repaired:
        assert abs(result.refinement.nested_log_evidence - log_evidence) < 4 * result.refinement.nested_error


def assert_mean(result, f, mean, sd):
    """Neighbouring samples are correlated, so allow twice the variance of independent ones."""
    assert np.all(np.abs(result.expectation(f) - mean) < 4 * sd * np.sqrt(2 / result.effective_sample_size))


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def moved(kernel, target, seeds, others, warm=False, **learned):
    """One move of a kernel, with all the other points usable. If `warm`, it has the gradients of a move of those."""

    def move(*positions):
        seeds, others = (chmc_ns.Points(x, jax.vmap(target.level)(x)) for x in positions)
        state, usable = kernel.init(seeds.position.shape[1]), jnp.ones(len(others.level), bool)
        state = state._replace(**learned)
        if warm:
            gradients = jax.vmap(jax.grad(target.level))(others.position) / jnp.mean(others.level - target.threshold)
            state = state._replace(history=state.history.extended(others, gradients, 1.0, len(usable)))
        return kernel.move(jax.random.key(1), state, target, seeds, others, usable)[1]

    return jax.jit(move)(seeds, others)


def needing_float32(function):
    """The same likelihood, with an operation that refuses float64. So a bare run of it keeps JAX's float32."""
    return lambda *inputs: jax.lax.add(np.float32(0), jnp.asarray(function(*inputs), float))


def scanned(dim):
    """The most values that the search takes of a cheap likelihood, which cost no gradient and next to no time."""
    return search.MOST_VALUES * search.share_for(dim)


def box(dim, low, high):
    return dist.Uniform(np.full(dim, low), high)


def python(*arguments, **options):
    """Start Python in this folder, so that it can import this file."""
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)], cwd=Path(__file__).parent, stdout=subprocess.PIPE, text=True, **options
    )


def in_two_processes(script, *arguments):
    """The last line that each prints. The script gets a port and its index, and then these arguments."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with python(script, port, 0, *arguments) as first, python(script, port, 1, *arguments) as second:
        try:
            outputs = [job.communicate(timeout=400)[0] for job in (first, second)]
        finally:
            first.kill()
            second.kill()
    assert first.returncode == second.returncode == 0
    return [output.splitlines()[-1] for output in outputs]
