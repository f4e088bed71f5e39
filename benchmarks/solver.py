"""Seconds to compile a run under jit whose likelihood solves an ODE in diffrax, over those for its bare gradient.

The model is that of Lotka and Volterra for lynx and hares, on simulated counts. It needs `pip install diffrax`.
"""

import time

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import chmc_ns

YEARS = np.arange(21.0)
COUNTS = np.exp([3.3, 2.7] + np.column_stack([np.sin(0.65 * YEARS), -np.cos(0.65 * YEARS)]))
PRIOR = {
    "rates": dist.LogNormal(np.log([1, 0.05, 1, 0.05]), 0.5),
    "start": dist.LogNormal(np.log([10.0, 10.0]), 1.0),
    "noise": dist.LogNormal(-np.ones(2), 1.0),
}


def growth(t, y, rates):
    return y * jnp.stack([rates[0] - rates[1] * y[1], rates[3] * y[0] - rates[2]])


def log_likelihood(p):
    options = dict(saveat=diffrax.SaveAt(ts=YEARS), stepsize_controller=diffrax.PIDController(1e-5, 1e-5), throw=False)
    term = diffrax.ODETerm(growth)
    path = diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, YEARS[-1], 0.1, p["start"], p["rates"], **options).ys
    return dist.LogNormal(jnp.log(path), p["noise"]).log_prob(COUNTS).sum()


def seconds(function, argument):
    began = time.perf_counter()
    jax.jit(function).lower(argument).compile()
    return time.perf_counter() - began


if __name__ == "__main__":
    bare = seconds(jax.value_and_grad(log_likelihood), {name: law.mean for name, law in PRIOR.items()})
    whole = seconds(lambda key: chmc_ns.run(key, log_likelihood, PRIOR), jax.random.key(0))
    print(f"The gradient compiles in {bare:.1f} s and the run in {whole:.0f} s: {whole / bare:.1f} times as long.")
