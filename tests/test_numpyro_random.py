"""Small NumPyro models put together at random. Our densities must be NumPyro's."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from common import approx
from numpyro import handlers, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.infer.reparam import LocScaleReparam
from numpyro.infer.util import log_density
from scipy import special

import chmc_ns
from chmc_ns.model.tracing import build_model

FAMILIES = [
    lambda x: dist.Normal(x, 1.5),
    lambda x: dist.StudentT(4.0, x, 0.5),
    lambda x: dist.Gamma(2.0, jnp.exp(x)),
    lambda x: dist.Uniform(x - 2, x + 3),
    lambda x: dist.TransformedDistribution(dist.Beta(2.0, 3.0), dist.transforms.AffineTransform(x, 2.0)),
    lambda x: dist.Bernoulli(logits=x),
]


# Each part takes a number from the parts before it, and gives one to those after it.
def plain(name, x, family, data):
    return sample(name, family(x))


def scaled(name, x, family, data):
    with handlers.scale(scale=2.5), numpyro.plate(name + "_plate", 3):
        return sample(name, family(x)) @ jnp.array(list(data.values()))


def padded(name, x, family, data):
    with numpyro.plate(name + "_plate", 3), handlers.mask(mask=np.array([True, False, True])):
        entries = sample(name, dist.Normal(x))
        sample(name + "_seen", dist.Normal(x + entries), obs=data["c"])
    numpyro.deterministic("padding", dist.Normal(x).log_prob(entries[1]))
    return entries[2]


def reparametrised(name, x, family, data):
    with handlers.reparam(config={name: LocScaleReparam(0.0)}):
        return sample(name, dist.Normal(x, 2.0))


def series(name, x, family, data):
    def step(last, y):
        return jnp.tanh(sample(name, family(last)) + y), None

    return scan(step, x, jnp.array(list(data.values())))[0]


def branching(name, x, family, data):
    return cond(x > 0, lambda x: sample(name, family(x)), lambda x: sample(name, family(-2 * x)), x)


def pulled(name, x, family, data):
    numpyro.factor(name + "_factor", -(numpyro.deterministic(name + "_gap", x - data["a"]) ** 2))
    return sample(name, dist.Dirichlet(jnp.exp(x * jnp.arange(3))))[0]


PARTS = [plain, scaled, padded, reparametrised, series, branching, pulled]


def random_model(seed, summed):
    """The parts are dealt so that each comes up within a few seeds."""
    rng = np.random.default_rng(seed)
    usable = [part for part in PARTS if not (summed and part in (series, branching))]
    parts = [usable[(3 * seed + i) % len(usable)] for i in rng.permutation(3)]
    families = [FAMILIES[i] for i in rng.integers(len(FAMILIES), size=3)]
    data, size = dict(zip(rng.permutation(list("abc")).tolist(), rng.normal(size=3), strict=True)), rng.integers(1, 4)
    y = rng.normal(size=size)

    def model(data):
        x = jnp.zeros(())
        for name, part, family in zip("zyx", parts, families, strict=True):
            x = jnp.tanh(part(name, x, family, data) + x)
        with numpyro.plate("data", len(y)):
            label = sample("label", dist.Bernoulli(logits=x), infer={"enumerate": "parallel"}) if summed else 1
            with handlers.scale(scale=0.7):
                sample("seen", dist.Normal(x + label, 0.3), obs=y)

    return model, data, size


@pytest.mark.parametrize("seed, summed", [(0, False), (1, False), (2, False), (3, True)])
def test_our_densities_are_numpyros(seed, summed):
    model, data, size = random_model(seed, summed)
    log_likelihood, prior = chmc_ns.from_numpyro(model, data)
    ours = build_model(log_likelihood, prior, own_density=True)
    assert bool(prior.summed) == summed and prior.owns(log_likelihood)
    labels = np.array(list(itertools.product([0, 1], repeat=size)))

    @jax.jit
    def both(key):
        z = ours.draw(key)
        parameters = ours.parameters(z)
        latent = {name: parameters[name] for name in prior.kinds()}
        theirs = jax.vmap(lambda label: log_density(model, (data,), {}, latent | {"label": label})[0])(labels)
        theirs += parameters.get("padding", 0)  # it keeps its prior, which integrates to one
        return parameters, ours.log_likelihood(z), ours.posterior(0.0, jacobian=False).log_density(z), theirs

    for key in jax.random.split(jax.random.key(seed), 3):
        parameters, level, joint, theirs = jax.device_get(both(key))
        assert joint == approx(special.logsumexp(theirs) if summed else theirs[0], rel=1e-9)
    reference = prior.reference(parameters)
    assert reference.log_likelihood == approx(level) and reference.log_prior == approx(joint - level)
