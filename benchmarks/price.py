"""Seconds to an answer against the price of one call, beside nautilus and BlackJAX. It needs a quiet machine.

The likelihood is that of a problem with a known evidence, plus a sum of sines that is too small to matter, and whose
length sets the price. Each time includes compilation. A peer is run until that would take over `--patience` seconds.
Beyond, its time is that of its cheapest run plus its calls at the measured price, and is marked with a star.
"""

import argparse
import time
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from problems import problem
from samplers import measure

jax.config.update("jax_enable_x64", True)


def priced(task, terms):
    """The same problem, with so many sines in each call. Given NumPy arrays, it calls compiled code."""
    times = jnp.linspace(0, 1, terms)

    def at(x):
        return task.log_likelihood(x, jnp) + 1e-9 * jnp.mean(jnp.sin(x[0] * times))

    compiled = jax.jit(partial(jax.lax.map, at))
    return replace(task, log_likelihood=lambda x, xp: at(x) if xp is jnp else np.asarray(compiled(x)))


def seconds_per_call(task):
    points = np.random.default_rng(0).normal(size=(100, task.dim))
    task.log_likelihood(points, np)
    began = time.perf_counter()
    task.log_likelihood(points, np)
    return (time.perf_counter() - began) / len(points)


def timed(name, task):
    began = time.perf_counter()
    return next(measure(name, task, [0])) | {"seconds": time.perf_counter() - began}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problem", default="curved_4")
    parser.add_argument("--terms", type=int, nargs="+", default=[200, 2000, 20_000, 200_000, 2_000_000])
    parser.add_argument("--patience", type=float, default=60)
    options, cheapest = parser.parse_args(), {}
    names = "chmc_ns", "nautilus", "BlackJAX"
    print(f"| One call | {' | '.join(names)} |\n" + "|---" * 4 + "|")
    for terms in options.terms:
        task, cells = priced(problem(options.problem), terms), []
        price = seconds_per_call(task)
        for name in names:
            row, star = cheapest.get(name), "*"
            row = row and row | {"seconds": row["seconds"] + price * row["evaluations"]}
            if name == "chmc_ns" or row is None or row["seconds"] < options.patience:
                row, star = timed(name, task), ""
                cheapest.setdefault(name, row)
            cells.append("{seconds:.0f} s{}, {evaluations:.1e}, {miss:+.3f} ± {error:.3f}".format(star, **row))
        print(f"| {1e6 * price:,.0f} µs | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
