"""The bounce map is reversible, has the Jacobian that it states, and has the order of error that it should."""

from collections import namedtuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from common import approx
from jax.extend.core import jaxprs_in_params

import chmc_ns
from chmc_ns import Target, leapfrog

Path = namedtuple("Path", "inside outside log_jacobian")
FACTOR = np.array([[1.0, 0, 0], [0.4, 0.8, 0], [-0.2, 0.3, 1.2]])


def log_density(x):
    return -jnp.sum((x - 0.3) ** 2) / 2 - 0.1 * x[0] ** 4


def level(x):
    return -jnp.sum(x**2 * np.array([1.0, 2.0, 0.5]))


def target(walls=None, normals=None, level=level):
    none = np.zeros(3, bool)
    return Target(log_density, level, jax.value_and_grad(level), -1.0, walls, normals, none, none)


def three_walls(x):
    return jnp.stack([x[0] + 0.2, x[1] + 0.2, 0.3 - x[2] - x[0] ** 2])


TARGETS = {
    "contour": target(),
    "contour and walls": target(three_walls),
    "own normals": target(lambda x: jnp.sign(x + 0.2), lambda x: jnp.eye(3)),
    "no gradient": target(level=lambda x: jnp.floor(level(x) + 0.5)),
}


def fly(target, state, step_size, num_steps, keep_kick, margin=np.inf, spare=False):
    options = dict(factor=FACTOR, exchange_above=margin, keep_kick=keep_kick, spare=spare)
    end, steps = leapfrog(target, state[:3], state[3:], step_size, num_steps, **options)
    return jnp.append(end.position, end.momentum), Path(end.inside, jnp.sum(~steps.inside), end.log_jacobian)


def starts(count):
    rng = np.random.default_rng(0)
    return np.hstack([rng.uniform(-0.15, 0.15, (count, 3)), rng.normal(size=(count, 3))])


@pytest.mark.parametrize(("keep_kick", "margin"), [(True, 0.2), (True, np.inf), (False, np.inf)])
@pytest.mark.parametrize("name", TARGETS)
def test_reversible_with_the_stated_jacobian(name, keep_kick, margin):
    flip = np.array([1, 1, 1, -1, -1, -1])

    def there_and_back(state):
        def forward(state):
            return fly(TARGETS[name], state, 0.25, 9, keep_kick, margin, spare=True)

        jacobian, path = jax.jacfwd(forward, has_aux=True)(state)
        return forward(forward(state)[0] * flip)[0] * flip, jnp.linalg.slogdet(jacobian)[1], path

    states = starts(300)
    back, log_determinant, path = jax.jit(jax.vmap(there_and_back))(states)
    bounced = path.inside & (path.outside > 0)
    assert bounced.sum() > 100
    np.testing.assert_allclose(back[bounced], states[bounced], atol=1e-9)
    np.testing.assert_allclose(log_determinant[bounced], path.log_jacobian[bounced], atol=1e-8)
    if margin == np.inf:  # a mirror preserves volume
        np.testing.assert_allclose(path.log_jacobian, 0, atol=1e-12)


def test_the_spare_step_rescues_an_end_outside_and_is_reversible():
    flip, states = np.array([1, 1, 1, -1, -1, -1]), starts(2000) * np.array([4, 3, 5, 1, 1, 1])
    states = states[jax.vmap(level)(states[:, :3]) > -1]

    def go(states, num_steps):
        return jax.vmap(lambda state: fly(target(), state, 0.6, num_steps, True, 0.3, num_steps == 4))(states)

    (without, short), (ends, path) = go(states, 3), go(states, 4)
    np.testing.assert_allclose(ends[short.inside], without[short.inside], atol=1e-12)
    assert np.sum(path.inside & ~short.inside) > 50
    np.testing.assert_allclose((go(ends * flip, 4)[0] * flip)[path.inside], states[path.inside], atol=1e-9)


def test_a_step_that_breaks_two_walls_is_reversible():
    corner = target(lambda x: x[:2])
    start = np.append([0.01, 0.01, 0], FACTOR.T @ [-1, -1, 0])  # head on into the corner
    assert np.all(fly(corner, start, 0.1, 1, True)[0][:2] < 0)
    go = jax.jit(lambda state, num_steps: fly(corner, state, 0.1, num_steps, True), static_argnums=1)
    num_steps = next(count for count in range(2, 40) if go(start, count)[1].inside)
    end, _ = go(start, num_steps)
    back, _ = go(end * np.array([1, 1, 1, -1, -1, -1]), num_steps)
    np.testing.assert_allclose(back[:3], start[:3], atol=1e-12)


@pytest.mark.parametrize(("keep_kick", "order"), [(True, 2), (False, 1)])
def test_order_of_the_energy_error(keep_kick, order):
    def energy(state):
        return state[3:] @ state[3:] / 2 - log_density(state[:3])

    def typical_error(num_steps):
        ends, particle = jax.vmap(lambda s: fly(target(), s, 2 / num_steps, num_steps, keep_kick))(starts(500))
        errors = jax.vmap(energy)(ends) - jax.vmap(energy)(starts(500))
        return np.median(np.abs(errors[particle.inside & (particle.outside > 0)]))

    assert np.log(typical_error(50) / typical_error(400)) / np.log(8) == approx(order, abs=0.2)


@pytest.mark.parametrize("normal", [0.0, np.nan, np.inf])
def test_without_a_normal_the_particle_goes_back_the_way_it_came(normal):
    none = np.zeros(2, bool)
    cliff = Target(lambda x: 0 * x[0], None, lambda x: (-x[0], jnp.array([normal, 0])), -1.0, None, None, none, none)
    end, steps = leapfrog(cliff, jnp.array([0.5, 0.0]), jnp.array([1.0, -2.0]), 1.0, 2)
    assert steps.inside.tolist() == [False, True] and end.log_jacobian == 0
    np.testing.assert_array_equal([end.position, end.momentum], [[0.5, 0], [-1, 2]])


def test_one_value_and_gradient_per_step():
    calls = []

    def counted(x):
        jax.debug.callback(lambda: calls.append(1))
        return level(x)

    jax.block_until_ready(fly(target(level=counted), starts(1)[0], 0.3, 7, True))
    jax.effects_barrier()
    assert len(calls) == 7


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


@pytest.mark.parametrize("dim", [2, 20, 100])
def test_at_default_settings_the_steps_are_a_scan_with_no_loop_or_branch_inside(dim):
    def fit(key):
        return chmc_ns.step(chmc_ns.init(key, lambda x: -jnp.sum(jnp.tan(x) ** 2), dist.Normal(np.zeros(dim), 1.0)))

    def names(equation):
        return {inner.primitive.name for inner in equations_within(equation)}

    # A step is the innermost loop that holds both the likelihood and the exchange of speeds.
    traced = jax.make_jaxpr(fit)(jax.random.key(0)).jaxpr
    loops = [x for x in equations(traced) if x.primitive.name in ("scan", "while") and {"tan", "erf"} <= names(x)]
    steps = [x for x in loops if not any(inner is loop for inner in equations_within(x) for loop in loops)]
    assert steps and all(x.primitive.name == "scan" and not names(x) & {"while", "cond", "scan"} for x in steps)


def equations_within(equation):
    return [inner for body in jaxprs_in_params(equation.params) for inner in equations(body)]
