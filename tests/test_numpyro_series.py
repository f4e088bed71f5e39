"""NumPyro models with latent sites in control flow, and with sites that are summed out."""

import importlib.util
import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from common import approx, assert_mean, assert_right
from numpyro import handlers
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer.util import log_density
from numpyro.ops.indexing import Vindex
from scipy import special, stats

import chmc_ns
from chmc_ns.model.tracing import build_model
from chmc_ns.priors.charts import summing_out

KEY, Y = jax.random.key(0), np.array([0.2, 1.4, 0.9, -0.3, 1.1])
MARK = {"enumerate": "parallel"}


def random_walk(reverse=False):
    drift = numpyro.sample("drift", dist.HalfNormal())

    def step(level, y):
        level = numpyro.sample("level", dist.Normal(level, drift))
        numpyro.deterministic("twice", 2 * level)
        numpyro.sample("y", dist.Normal(level, 0.3), obs=y)
        return level, None

    scan(step, 0.0, Y, reverse=reverse)


def test_a_state_space_model():
    result = chmc_ns.run(KEY, *chmc_ns.from_numpyro(random_walk), num_live=300, target_error=None)
    steps, (drift, cell) = np.arange(1, 6), np.linspace(0, 8, 801, retstep=True)
    shape = np.minimum.outer(steps, steps)
    given = [stats.multivariate_normal(cov=q**2 * shape + 0.09 * np.eye(5)).logpdf(Y) for q in drift]
    assert_right(result, special.logsumexp(given + stats.halfnorm.logpdf(drift), b=cell))
    np.testing.assert_allclose(result.samples["twice"], 2 * result.samples["level"])


def test_a_reversed_scan_keeps_the_order_of_its_inputs_and_slides_with_its_scale():
    model = build_model(*chmc_ns.from_numpyro(random_walk, True), own_density=True)
    z = model.draw(KEY)
    drift, level = (model.parameters(z)[name] for name in ("drift", "level"))
    assert model.log_likelihood(z) == approx(stats.norm(level, 0.3).logpdf(Y).sum())
    joint = stats.halfnorm.logpdf(drift) + stats.norm(0, drift).logpdf(np.diff(level, append=0)).sum()
    assert model.log_prior(z) == approx(joint + np.log(drift))
    assert list(model.hierarchy.level) == [0, 1, 1, 1, 1, 1]
    np.testing.assert_allclose(model.anchors(z).log_scale[1:], np.log(drift))


def shrinking_supports():
    def step(last, _):
        with numpyro.plate("pair", 2):
            now = numpyro.sample("x", dist.Uniform(0.0, last))
            numpyro.sample("seen", dist.Normal(now))
        return now, None

    with handlers.condition(data={"seen": jnp.ones((3, 2))}):
        scan(step, jnp.ones(2), None, length=3)


def branches():
    wide = numpyro.sample("wide", dist.Bernoulli(0.5))
    x = cond(wide == 1, *(lambda _, s=s: numpyro.sample("x", dist.Uniform(0.0, s)) for s in (5.0, 1.0)), None)
    numpyro.sample("y", dist.Normal(x), obs=0.7)


def branch_in_scan():
    def step(last, y):
        x = cond(last > 0, *(lambda _, s=s: numpyro.sample("x", dist.Normal(s * last)) for s in (0.5, -0.2)), None)
        numpyro.sample("y", dist.Normal(x), obs=y)
        return x, None

    scan(step, 1.0, Y)


@pytest.mark.parametrize("model", [shrinking_supports, branches, branch_in_scan])
def test_prior_times_likelihood_is_numpyros_joint_density(model):
    ours = build_model(*chmc_ns.from_numpyro(model), own_density=True)
    z = ours.draw(KEY)
    joint = ours.posterior(0.0, jacobian=False).log_density(z)
    assert len(np.unique(z)) == len(z)
    assert joint == approx(log_density(model, (), {}, ours.parameters(z))[0])


def test_a_scope_round_a_scan_is_refused():
    def model():
        with handlers.scope(prefix="outer"):
            scan(lambda last, _: (numpyro.sample("culprit", dist.Normal(last)), None), 0.0, None, length=3)

    with pytest.raises(ValueError, match="culprit.*inside"):
        chmc_ns.from_numpyro(model)


def mixture(y=Y):
    high = numpyro.sample("high", dist.Normal())
    with numpyro.plate("data", len(y)):
        which = numpyro.sample("state", dist.Bernoulli(0.3), infer=MARK)
        numpyro.sample("y", dist.Normal(numpyro.deterministic("mean", high * which), 0.5), obs=y)


def hidden_markov(length=5):
    high, moves = numpyro.sample("high", dist.Normal()), jnp.array([[0.9, 0.1], [0.3, 0.7]])

    def step(state, inputs):
        y, present = inputs
        with handlers.mask(mask=present):
            state = numpyro.sample("state", dist.Categorical(moves[state]), infer=MARK)
            numpyro.sample("y", dist.Normal(high * state, 0.8), obs=y)
        return state, None

    scan(step, 0, (Y, np.arange(5) < length))


def padded():
    hidden_markov(3)


def chain_in_python():
    high, state = numpyro.sample("high", dist.Normal()), 0
    for time in range(3):
        chance = Vindex(jnp.array([0.2, 0.8]))[state]
        state = numpyro.sample(f"state{time}", dist.Bernoulli(chance), infer=MARK)
        numpyro.sample(f"y{time}", dist.Normal(high * state), obs=Y[time])


@pytest.mark.parametrize("model", [mixture, hidden_markov, padded, chain_in_python])
def test_summed_sites_leave_the_prior_and_are_drawn_from_their_joint_posterior(model):
    with warnings.catch_warnings(action="error", category=UserWarning):
        ours = build_model(*chmc_ns.from_numpyro(model))
    assert ours.dim == 1
    size = 3 if model is chain_in_python else 5
    paths = np.array(list(itertools.product([0, 1], repeat=size)))

    def joint(path):
        states = {f"state{time}": state for time, state in enumerate(path)} | {"state": path}
        return log_density(hidden_markov if model is padded else model, (), {}, {"high": 1.0} | states)[0]

    terms = jax.jit(jax.vmap(joint))(paths) - stats.norm.logpdf(1.0)
    if model is padded:
        terms -= stats.norm(paths[:, 3:], 0.8).logpdf(Y[3:]).sum(1)
    assert jax.jit(ours.log_likelihood)(jnp.ones(1)) == approx(special.logsumexp(terms))

    draws = jax.jit(jax.vmap(ours.parameters))(1 + 1e-9 * jax.random.normal(KEY, (10_000, 1)))
    drawn = np.column_stack([draws[name] for name in sorted(draws) if name.startswith("state")])
    counts = np.bincount(drawn @ 2 ** np.arange(size)[::-1], minlength=len(paths))
    expected = len(drawn) * special.softmax(terms)
    assert np.all(stats.poisson(expected).cdf(counts) > 1e-6) and np.all(stats.poisson(expected).sf(counts - 1) > 1e-6)


def test_a_mixture_and_a_stored_run_that_sampled_its_labels(tmp_path):
    high, cell = np.linspace(-6, 6, 1201, retstep=True)
    up, down = 0.3 * stats.norm(high[:, None], 0.5).pdf(Y), 0.7 * stats.norm(0, 0.5).pdf(Y)
    posterior = (up + down).prod(1) * stats.norm.pdf(high) * cell
    model, options = chmc_ns.from_numpyro(mixture), dict(num_live=200, target_error=None)

    result = chmc_ns.run(KEY, *model, **options)
    assert_right(result, np.log(posterior.sum()))
    assert_mean(result, lambda p: p["state"], posterior @ (up / (up + down)) / posterior.sum(), 0.5)
    np.testing.assert_allclose(result.samples["mean"], result.samples["high"][:, None] * result.samples["state"])

    with summing_out(False), pytest.warns(chmc_ns.UnreliableWarning):
        chmc_ns.run(KEY, *model, **options, max_iterations=2, checkpoint=tmp_path / "run")
    resumed = chmc_ns.run(KEY, *model, target_error=None, checkpoint=tmp_path / "run")
    assert resumed.positions.shape[1] == 6
    assert_right(resumed, np.log(posterior.sum()))


def parent_of_a_latent():
    numpyro.sample(
        "y",
        dist.Normal(numpyro.sample("x", dist.Normal(numpyro.sample("state", dist.Bernoulli(0.5), infer=MARK)))),
        obs=1.0,
    )


def mixes_up_axes():
    state = numpyro.sample("state", dist.Categorical(np.ones(3) / 3), infer=MARK)
    numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal()) + jnp.sum(state + 0.5)), obs=1.0)


@pytest.mark.parametrize("model", [parent_of_a_latent, mixes_up_axes])
def test_what_cannot_be_summed_out_is_sampled(model):
    with pytest.warns(UserWarning, match="state are sampled"):
        assert build_model(*chmc_ns.from_numpyro(model)).dim == 2


def test_without_funsor_marked_sites_are_sampled(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.warns(UserWarning, match="funsor"):
        assert build_model(*chmc_ns.from_numpyro(mixture)).dim == 6
