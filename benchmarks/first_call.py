"""Seconds for the README's example: its first call in a new process, a later call, and its first call under jit.

Each folder is a checkout of chmc_ns. Times are also given as ratios to those of the last.
"""

import argparse
import os
import subprocess
import sys

PROGRAM = """
import sys, time, jax, jax.numpy as jnp, chmc_ns
import numpyro.distributions as dist

x, y = jnp.array([1.0, 2.0, 3.0, 4.0, 5.0]), jnp.array([2.1, 3.7, 6.3, 7.8, 10.4])
prior = {"slope": dist.Normal(0.0, 5.0), "noise": dist.Gamma(2.0, 1.0)}

def log_likelihood(params, x, y):
    return dist.Normal(params["slope"] * x, params["noise"]).log_prob(y).sum()

def fit(key):
    return chmc_ns.run(key, log_likelihood, prior, args=(x, y))

def seconds(function, seed):
    began = time.perf_counter()
    jax.block_until_ready(function(jax.random.key(seed)))
    return time.perf_counter() - began

if sys.argv[1] == "jit":
    print(seconds(jax.jit(fit), 0))
else:
    print(seconds(fit, 0), sorted(seconds(fit, seed) for seed in range(1, 22))[10])
"""


def measure(folder):
    jobs = [[sys.executable, "-c", PROGRAM, way] for way in ("bare", "jit")]
    environment = os.environ | {"PYTHONPATH": os.path.abspath(folder)}
    return [float(x) for job in jobs for x in subprocess.check_output(job, cwd=folder, env=environment).split()]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="*", default=["."])
    times = {folder: measure(folder) for folder in parser.parse_args().folders}
    print("| Checkout | First s | Warm s | First under jit s |\n" + "|---" * 4 + "|")
    last = list(times.values())[-1]
    for folder, own in times.items():
        print(f"| {folder} |", *(f"{a:.3g} ({a / b:.2f}) |" for a, b in zip(own, last, strict=True)))


if __name__ == "__main__":
    main()
