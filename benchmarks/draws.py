"""The evidence from the draws of NUTS, beside a plain bridge estimate from the same draws.

The bridge is that of Meng and Wong (1996), as it is usually made: a Gaussian is fitted to one half of the unconstrained
draws, and as many of its own draws are set against the other half. `applications.py` has the models and their data.
"""

import argparse
import time
import warnings
from functools import partial
from pathlib import Path

import applications
import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import initialize_model
from scipy import special, stats

import chmc_ns

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", chmc_ns.UnreliableWarning)


def bridge(rng, log_density, draws):
    """Give the plain estimate of log Z from draws of shape (chains, draws, dim)."""
    fitted, held_out = (half.reshape(-1, draws.shape[2]) for half in np.split(draws, 2, axis=1))
    gaussian = stats.multivariate_normal(fitted.mean(0), np.cov(fitted.T))
    own, new = (log_density(x) - gaussian.logpdf(x) for x in (held_out, gaussian.rvs(len(held_out), rng)))
    log_z = np.median(own)
    for _ in range(100):
        log_z = special.logsumexp(new - np.logaddexp(new, log_z)) - special.logsumexp(-np.logaddexp(own, log_z))
    return log_z


def row(name, folder, seeds):
    ours, truth = applications.PUBLISHED[name](folder)
    model = partial(getattr(applications, name), dict(np.load(folder / f"{name}.npz")))
    start, potential, constrain, _ = initialize_model(jax.random.key(0), model)
    unravel = ravel_pytree(start.z)[1]
    nuts = NUTS(potential_fn=lambda x: potential(unravel(x)))
    log_density = jax.jit(jax.vmap(lambda x: -potential(unravel(x))))
    constrained = jax.jit(jax.vmap(jax.vmap(lambda x: constrain(unravel(x)))))

    @jax.jit
    def chain(key):
        sampler = MCMC(nuts, num_warmup=500, num_samples=1000, progress_bar=False)
        sampler.run(key, init_params=jax.random.uniform(key, ravel_pytree(start.z)[0].shape, minval=-1))
        return sampler.get_samples()

    runs = []
    for seed in range(seeds):
        key, *keys = jax.random.split(jax.random.key(seed), 3)
        draws = np.stack([chain(own) for own in keys])
        began, result = time.perf_counter(), chmc_ns.evidence_from_draws(key, constrained(draws), *ours)
        costs = result.num_evaluations, time.perf_counter() - began
        plain = bridge(np.random.default_rng(seed), lambda x: np.asarray(log_density(x)), draws)
        runs.append((result.log_evidence - truth, result.log_evidence_error, result.reliable, *costs, plain - truth))
        print(name, seed, *(f"{float(x):.6g}" for x in runs[-1]), flush=True)
    miss, error, reliable, evaluations, seconds, plain = np.array(runs, float).T
    sound = reliable > 0
    return (
        f"| {name} | {np.median(evaluations):.1e} | {np.median(seconds):.0f} | {np.sum(~sound)} "
        f"| {error[sound].mean():.3f} | {miss[sound].mean():+.3f} | {miss[sound].std(ddof=1):.3f} "
        f"| {plain.mean():+.3f} | {plain.std(ddof=1):.3f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--problems", nargs="+", default=["radon_mn", "irt_2pl"])
    parser.add_argument("--seeds", type=int, default=20)
    options = parser.parse_args()
    rows = [row(name, options.data, options.seeds) for name in options.problems]
    titles = "Problem", "Evaluations", "Seconds", "Flagged", "Error", "Mean miss", "Scatter", "Bridge's miss", "Scatter"
    print(f"| {' | '.join(titles)} |", "|---" * len(titles) + "|", *rows, sep="\n")


if __name__ == "__main__":
    main()
