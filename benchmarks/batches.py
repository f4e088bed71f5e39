"""Catalogues: whether the answers hold, how the cost grows, and what lockstep wastes. All in float32."""

import argparse
import multiprocessing
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import catalogues
import jax
import numpy as np
from jax.extend.core import jaxprs_in_params
from problems import problem

import chmc_ns

KEY = jax.random.key(0)
MOST_Z = 4.5  # a sound answer lies further out once in 150,000
warnings.simplefilter("ignore", chmc_ns.UnreliableWarning)


def timed(function):
    began = time.perf_counter()
    return jax.block_until_ready(function()), time.perf_counter() - began


def fitted(catalogue, key=KEY):
    return chmc_ns.run_batch(key, catalogue.log_likelihood, catalogue.prior, args=(catalogue.data,))


def device(options):
    """For the default device, whatever it is: two catalogues and one large run, each checked against the truth."""
    titles = "Job", "First call s", "Second call s", "Evaluations", "Reliable", "Mean z", "SD of z", "Wrong"
    print(f"{jax.devices()[0].device_kind}\n\n| {' | '.join(titles)} |\n" + "|---" * len(titles) + "|")

    def row(name, job, truth):
        (_, first), (result, second) = (timed(lambda seed=seed: job(jax.random.key(seed))) for seed in range(2))
        sound = np.atleast_1d(result.reliable)
        z = np.atleast_1d((result.log_evidence - truth) / result.log_evidence_error)[sound]
        print(
            f"| {name} | {first:.0f} | {second:.0f} | {np.mean(result.num_evaluations):.1e} | {sound.mean():.0%} "
            f"| {z.mean():+.2f} | {z.std():.2f} | {np.sum(np.abs(z) > MOST_Z)} |",
            flush=True,
        )
        return sound.mean() > 0.9 and np.all(np.abs(z) < MOST_Z)

    holds = []
    for name in options.catalogues:
        own = getattr(catalogues, name)(options.objects)
        holds.append(row(f"{options.objects} {name}", lambda key, own=own: fitted(own, key), own.log_evidence))
    task = problem(f"gaussian_{options.dim}")
    holds.append(row(f"gaussian_{options.dim}", lambda key: chmc_ns.run(key, *task.for_jax()), task.log_evidence))
    if not all(holds):
        raise SystemExit("Some answers are wrong or flagged.")


def growth(options):
    """Each size has a process of its own, so that it has a peak memory of its own."""
    print("| Objects | Seconds | ms for each | Results MB | Peak MB beside them | SD of z |\n" + "|---" * 6 + "|")
    for count in options.sizes:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(pool.submit(grown, count).result(), flush=True)


def grown(count):
    catalogue = catalogues.means(count)
    fitted(catalogue._replace(data=catalogue.data[:1]))  # which compiles the first attempt
    results, seconds = timed(lambda: fitted(catalogue))
    own = sum(x.nbytes for x in jax.tree.leaves(results)) / 1e6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    z = ((results.log_evidence - catalogue.log_evidence) / results.log_evidence_error)[results.reliable]
    return f"| {count:,} | {seconds:.0f} | {1e3 * seconds / count:.1f} | {own:.0f} | {peak - own:.0f} | {z.std():.2f} |"


def lockstep(options):
    """What `vmap` wastes where it must keep its lanes in step, as on a GPU. A callback counts every evaluation."""
    catalogue, made = catalogues.spectra(16), []

    def count(x):
        made.append(x.size)
        return x

    @jax.custom_jvp
    def counted(x):
        return jax.pure_callback(count, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")

    counted.defjvp(lambda primals, tangents: (counted(*primals), *tangents))

    def fit(key, y):
        def log_likelihood(p):
            return catalogue.log_likelihood(p | {"place": counted(p["place"])}, y)

        return chmc_ns.run(key, log_likelihood, catalogue.prior, num_live=100, min_depth=0).num_evaluations

    def loops(jaxpr):
        inner = (part for equation in jaxpr.eqns for part in jaxprs_in_params(equation.params))
        return sum(equation.primitive.name == "while" for equation in jaxpr.eqns) + sum(map(loops, inner))

    inputs = jax.random.split(KEY, 16), catalogue.data
    with mock.patch("chmc_ns.core.devices.is_serial", return_value=False):
        traced = jax.jit(jax.vmap(fit)).trace(*inputs)
    useful = int(traced.lower().compile()(*inputs).sum())
    print(f"16 spectra: {useful / sum(made):.0%} of the evaluations are useful")
    print(f"{loops(traced.jaxpr.jaxpr)} loops have a length that depends on data")


def main():
    parts = {part.__name__: part for part in (device, growth, lockstep)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["device"], help=", ".join(parts))
    parser.add_argument("--catalogues", nargs="+", default=["spectra", "light_curves"])
    parser.add_argument("--objects", type=int, default=100)
    parser.add_argument("--dim", type=int, default=100)
    parser.add_argument("--sizes", type=int, nargs="+", default=[2000, 20_000])
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
