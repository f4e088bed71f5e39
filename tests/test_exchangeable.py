"""Components that can swap places, such as the lines of a period search."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import approx, assert_mean, assert_right, moved
from jax.scipy.stats import norm
from scipy import special, stats

import chmc_ns
from chmc_ns.core import xp
from chmc_ns.core.target import MOST_LABELLINGS
from chmc_ns.density.symmetry import as_logits, as_shares
from chmc_ns.model.likelihood import Likelihood
from chmc_ns.model.tracing import build_model
from chmc_ns.second_stage.invariance import check_invariance

KEY, ONE = jax.random.key(0), dist.Normal(0.0, 1.0)


def labellings(prior):
    model = build_model(lambda p: sum(jnp.sum(x) for x in jax.tree.leaves(p)), prior)
    return [table.tolist() for table in model.target().labellings]


@pytest.mark.parametrize(
    ("prior", "expected"),
    [
        ({"a": ONE.expand((2,)), "b": ONE.expand((2,)), "c": ONE}, [[0, 2], [1, 3]]),
        ({"a": ONE.expand((3, 2)), "b": ONE.expand((3,))}, [[0, 1, 6], [2, 3, 7], [4, 5, 8]]),
        ({"K_b": ONE, "K_c": ONE, "P_b": ONE, "P_c": ONE, "gamma": ONE}, [[0, 2], [1, 3]]),
        ({"a": ONE.expand((3,)), "w": dist.Dirichlet(np.ones(3))}, [[0, 3], [1, 4], [2, 5]]),
        ({"f1": ONE, "f2": ONE, "f3": ONE}, [[0], [1], [2]]),
        ([{"e": ONE, "period": ONE}] * 2, [[0, 1], [2, 3]]),
        ({"a": ONE.expand((2,)), "b": ONE.expand((2,)), "limb": ONE.expand((2,))}, [[0, 2], [1, 3]]),
    ],
)
def test_shapes_and_names_suggest_the_components(prior, expected):
    assert expected in labellings(prior)


def test_unlike_parameters_and_long_axes_suggest_none():
    assert not labellings({"slope": ONE, "offset": ONE, "x_1": ONE, "x_2": dist.Poisson(3.0), "y": ONE.expand((50,))})


def test_a_labelling_that_is_no_symmetry_leaves_the_target_invariant():
    means, none = np.array([0.0, 0.5, 1.5]), np.zeros(3, bool)
    options = dict(walls=None, normals=None, discrete=none, periodic=none, labellings=(np.arange(3)[:, None],))
    target = chmc_ns.Target.of_density(lambda x: norm.logpdf(x, means).sum(), **options)
    points = means + np.random.default_rng(0).normal(size=(20_000, 3))
    kernel, trusted = chmc_ns.ConstrainedHMC(1e-9, 1, 1), np.ones(MOST_LABELLINGS)  # so that every chain tries it
    end = moved(kernel, target, points[500:], 1e-9 * points[:500], relabelled=trusted).points.position
    assert np.mean(np.abs(end - points[500:]).max(1) > 0.01) > 0.2
    assert all(stats.kstest(x, "norm").pvalue > 1e-4 for x in (end - means).T)


def test_a_density_is_folded_only_by_a_true_symmetry_and_where_that_pays():
    rng, prior = np.random.default_rng(0), {"height": ONE.expand((3,)), "place": ONE.expand((3,))}
    apart = rng.permuted(np.tile([-3.0, 0, 3], (400, 1)), axis=1) + 0.1 * rng.normal(size=(400, 3))
    points = np.hstack([rng.normal(size=(400, 3)), apart])

    def fold_of(points, log_likelihood):
        likelihood = Likelihood(build_model(log_likelihood, prior))
        with xp.host():
            return check_invariance(likelihood, points, np.zeros(len(points)), np.inf).fold

    assert fold_of(points, lambda p: p["height"] @ p["place"] + p["height"][0] + p["place"][0]) is None
    assert fold_of(rng.normal(size=(400, 6)), lambda p: p["height"] @ p["place"]) is None
    fold = fold_of(points, lambda p: p["height"] @ p["place"])
    with xp.host():
        u, log_det = fold.inverse(points)
        np.testing.assert_array_equal(u[:, 3:], np.sort(apart))
        np.testing.assert_allclose(log_det, np.log(6))
        np.testing.assert_array_equal(fold.forward(points)[1] > -np.inf, np.all(u == points, axis=1))


PLACES, WIDTH = np.array([-1.5, -0.5, 0.4, 1.0]), 0.004


def lines(x):
    """Each line sits at one of the places, in any order: 24 modes that chains cannot walk between."""
    return norm.logpdf(jnp.sort(x), PLACES, WIDTH).sum()


LOG_EVIDENCE = special.gammaln(5) + stats.norm(0, np.hypot(1, WIDTH)).logpdf(PLACES).sum()


def test_all_labellings_are_counted_and_sampled_alike_with_few_live_points():
    prior = {f"line_{i}": ONE for i in range(4)}
    result = chmc_ns.run(KEY, lambda p: lines(jnp.stack(list(p.values()))), prior, num_live=100)
    assert_right(result, LOG_EVIDENCE, largest_error=0.02)  # so few live points may not pay for the target
    assert_mean(result, lambda p: p["line_0"] > 0.7, 0.25, np.sqrt(3) / 4)


def hidden(p):
    """Names with nothing in common hide the symmetry, so the run loses labellings."""
    return lines(jnp.stack([p[name] for name in "wxyz"]) * np.array([1, 1.5, 2.2, 3.3]))


HIDDEN = {name: dist.Normal(0.0, 1 / scale) for name, scale in zip("wxyz", [1, 1.5, 2.2, 3.3], strict=True)}


def test_where_the_halves_of_a_run_disagree_the_search_goes_on_until_they_agree():
    result = chmc_ns.run(KEY, hidden, HIDDEN | {"coin": dist.Bernoulli(0.5)}, num_live=100)
    assert_right(result, LOG_EVIDENCE, largest_error=0.1)  # the run alone has about 7 of the 24 modes


def test_without_a_search_modes_that_only_one_half_of_the_run_holds_are_a_fault(monkeypatch):
    monkeypatch.setattr("chmc_ns.second_stage.search.MOST_DIM", 0)
    with pytest.warns(chmc_ns.UnreliableWarning, match="only one half"):
        result = chmc_ns.run(KEY, hidden, HIDDEN | {"coin": dist.Bernoulli(0.5)}, num_live=100)
    assert result.log_evidence < LOG_EVIDENCE - 0.1


def test_a_permutation_of_shares_is_that_of_the_simplex_and_keeps_volume():
    z, sticks, order = np.array([9.0, 0.3, -1.2, 2.0]), (np.arange(1, 4),), np.array([0, 4, 1, 3, 2])
    simplex = dist.biject_to(dist.constraints.simplex)

    def permuted(z):
        return as_logits(as_shares(z, sticks)[order], sticks)

    np.testing.assert_allclose(simplex(permuted(z)[1:]), simplex(z[1:])[order[1:] - 1])
    assert abs(np.linalg.det(jax.jacobian(permuted)(z))) == approx(1)


def test_a_mixture_with_dirichlet_weights_is_one_mode_and_is_summarised_in_order():
    counts, centres = np.array([30, 10, 20]), np.array([-2.0, 0.0, 2.0])

    def log_likelihood(
        p,
    ):  # each group of data is one value repeated, and so far from the others that one mean takes it
        return counts @ jax.nn.logsumexp(norm.logpdf(centres[:, None], p["mean"], 0.2), axis=1, b=p["weight"])

    prior = {"mean": dist.Normal(np.zeros(3), 2.0), "weight": dist.Dirichlet(np.ones(3))}
    result = chmc_ns.run(KEY, log_likelihood, prior, num_live=200)
    of_weights = special.gammaln(counts + 1).sum() - special.gammaln(63) + np.log(2)
    of_means = stats.norm(0, np.hypot(2, 0.2 / np.sqrt(counts))).logpdf(centres) - np.log(counts) / 2
    assert_right(
        result, np.log(6) + of_weights + of_means.sum() + 57 * stats.norm(0, 0.2).logpdf(0), largest_error=0.01
    )
    (mode,) = result.modes()
    np.testing.assert_allclose(np.exp(mode.log_weights) @ mode.samples["weight"], (counts + 1) / 63, atol=0.01)
    assert "mean[0] < mean[1] < mean[2]" in str(result)


def test_a_period_search_agrees_with_quadrature():
    rng, grid = np.random.default_rng(0), np.linspace(0.05, 1, 40_001)
    times = rng.uniform(-40, 40, 60)
    data = np.sin(2 * np.pi * 0.37 * times + 1) + rng.normal(size=60)

    def log_likelihood(p):
        angle = 2 * np.pi * p["frequency"] * times
        return -jnp.sum((data - p["cosine"] * jnp.cos(angle) - p["sine"] * jnp.sin(angle)) ** 2) / 2

    # The two amplitudes integrate exactly.
    basis = np.stack([f(2 * np.pi * grid[:, None] * times) for f in (np.cos, np.sin)], 1)
    precision, pull = np.eye(2) + basis @ basis.swapaxes(1, 2), basis @ data
    fit = np.sum(pull * np.linalg.solve(precision, pull[..., None])[..., 0], axis=1)
    each = (fit - data @ data - np.linalg.slogdet(precision)[1]) / 2

    result = chmc_ns.run(KEY, log_likelihood, {"frequency": dist.Uniform(0.05, 1.0), "cosine": ONE, "sine": ONE})
    assert_right(result, special.logsumexp(each) - np.log(len(grid)), largest_error=0.012)
    assert result.expectation(lambda p: p["frequency"]) == approx(special.softmax(each) @ grid, abs=0.01)
