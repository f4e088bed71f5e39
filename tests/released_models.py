"""The models of the files in data/0.1.0, which that release wrote: python released_models.py FOLDER

Only public names are used. Change neither the models nor the files: they stand for what users have on their disks.
"""

import json
import sys
import warnings
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.stats import norm
from scipy import integrate, stats

import chmc_ns

ROUNDS = 7  # done in each checkpoint
CENTRES, SHARES, WIDTH = np.array([[-2.0, -2.0], [2.0, 2.0]]), np.array([0.3, 0.7]), 0.1
Y, NOISE = np.array([1.2, -0.4, 2.1, 0.3]), 0.5
MOVES_SEEN = []  # the count in the state of `AdaptiveWalk`, at each of its moves


def two_peaks(x):
    return jax.nn.logsumexp(norm.logpdf(x, CENTRES, WIDTH).sum(1) + np.log(SHARES))


def groups(y):
    mean, spread = numpyro.sample("mean", dist.Normal(0.0, 2.0)), numpyro.sample("spread", dist.HalfNormal(1.0))
    numpyro.deterministic("variance", spread**2)
    with numpyro.plate("group", len(y)):
        numpyro.sample("y", dist.Normal(numpyro.sample("effect", dist.Normal(mean, spread)), NOISE), obs=y)


def evidence_of_groups():
    def given(spread):
        covariance = 4 + (spread**2 + NOISE**2) * np.eye(len(Y))
        return stats.halfnorm.pdf(spread) * stats.multivariate_normal(cov=covariance).pdf(Y)

    return np.log(integrate.quad(given, 0, 10)[0])


def one_peak(params, y):
    return norm.logpdf(params["x"], y, WIDTH).sum()


def evidence_of_one_peak(y):
    return stats.norm(0, np.hypot(1, WIDTH)).logpdf(y).sum(-1)


def numpy_peak(x):
    return -np.sum((x - Y[:2]) ** 2) / (2 * NOISE**2) - np.log(2 * np.pi * NOISE**2)


def counts(params):
    return dist.Poisson(params["rate"]).log_prob(7) + dist.Binomial(20, params["share"]).log_prob(6)


@dataclass(frozen=True)
class AdaptiveWalk:
    """A random walk that carries its step and a count of its moves."""

    num_steps: int = 30

    def init(self, dim):
        return {"step": jnp.ones(dim), "moves": 0}

    def move(self, key, state, target, seeds, others, usable):
        jax.debug.callback(lambda moves: MOVES_SEEN.append(int(moves)), state["moves"])

        def walk(point, key):
            step_key, test_key = jax.random.split(key)
            position = point.position + state["step"] * jax.random.normal(step_key, point.position.shape)
            new = chmc_ns.Points(position, target.level(position))
            ratio = jnp.exp(target.log_density(position) - target.log_density(point.position))
            accept = (new.level > target.threshold) & (jax.random.uniform(test_key) < ratio)
            return jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, point), None

        keys = jax.random.split(key, (len(seeds.level), self.num_steps))
        points = target.map(lambda *x: jax.lax.scan(walk, *x)[0], seeds, keys)
        state = {"step": others.position.std(0, where=usable[:, None]), "moves": state["moves"] + 1}
        return state, chmc_ns.Move(points, keys.size)


def fit(log_likelihood, prior, **options):
    return chmc_ns.run(jax.random.key(0), log_likelihood, prior, **{"num_live": 100, "target_error": 0.05} | options)


def fit_one_peak(y, **options):
    return fit(one_peak, {"x": dist.Normal(np.zeros(2), 1.0)}, args=(y,), **options)


class Case(NamedTuple):
    run: Callable[..., chmc_ns.Result]  # takes options of `run`
    log_evidence: float
    float64: bool = True


CASES = {
    "modes": Case(
        lambda **options: fit(two_peaks, dist.Uniform(np.full(2, -5.0), 5.0), num_live=200, **options), -np.log(100)
    ),
    "hierarchy": Case(lambda **options: fit(*chmc_ns.from_numpyro(groups, Y), **options), evidence_of_groups()),
    "kernel": Case(
        lambda **options: fit_one_peak(Y[:2], kernel=AdaptiveWalk(), **options), evidence_of_one_peak(Y[:2])
    ),
    "numpy": Case(
        lambda **options: fit(*chmc_ns.from_numpy(numpy_peak, lambda u: 10 * u - 5, 2), **options), -np.log(100)
    ),
    "float32": Case(
        lambda **options: fit(counts, {"rate": dist.Gamma(2.0, 0.5), "share": dist.Beta(2.0, 3.0)}, **options),
        stats.nbinom(2, 1 / 3).logpmf(7) + stats.betabinom(20, 2, 3).logpmf(6),
        float64=False,
    ),
}
BATCH = Y.reshape(2, 2)  # a batch has no checkpoint, since it runs under a trace


def contents(result):
    """The type, shape and checksum of every array, by name."""
    return {
        jax.tree_util.keystr(path): f"{x.dtype}{list(x.shape)} {zlib.crc32(np.asarray(x).tobytes())}"
        for path, x in jax.tree.leaves_with_path(result)
    }


def means(result):
    return np.hstack(jax.tree.leaves(result.expectation(lambda params: params))).tolist()


def write(folder):
    recorded = {}
    for name, case in CASES.items():
        with jax.enable_x64(case.float64):
            with warnings.catch_warnings(action="ignore", category=chmc_ns.UnreliableWarning):
                case.run(checkpoint=folder / f"{name}_checkpoint.npz", max_iterations=ROUNDS)
            result = case.run()
            chmc_ns.save(folder / f"{name}_result.npz", result)
            recorded[name] = {"contents": contents(result), "means": means(result)}
    assert np.load(folder / "modes_checkpoint.npz")["kernel_state/needs/modes"]
    batch = jax.vmap(lambda y: fit_one_peak(y, num_live=50, max_iterations=30, target_error=None))(BATCH)
    chmc_ns.save(folder / "batch_result.npz", batch)
    recorded["batch"] = {"contents": contents(batch)}
    (folder / "recorded.json").write_text(json.dumps(recorded, indent=1) + "\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    write(Path(sys.argv[1]))
