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
import jax.numpy as jnp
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
    """For the default device, whatever it is: two catalogues and one large run, each checked against the truth.

    BlackJAX then fits the same catalogues.
    """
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
    for name in options.catalogues:
        own = getattr(catalogues, name)(options.objects)
        job = blackjax_batch(own)
        (_, first), (found, second) = (timed(lambda seed=seed, job=job: job(jax.random.key(seed))) for seed in range(2))
        miss = np.sqrt(np.mean((found - own.log_evidence) ** 2))
        print(f"\nBlackJAX on the {name}: {first:.0f} s, then {second:.0f} s. Its typical miss is {miss:.2f}.")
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
    """What `vmap` wastes where it must keep its lanes in step, as on a GPU. A callback counts every evaluation.

    The device is taken to have `--cores` multiprocessors, which set how many runs it is sent at once.
    """
    catalogue, made = catalogues.spectra(options.objects), []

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

        result = chmc_ns.run(key, log_likelihood, catalogue.prior, num_live=100, min_depth=0)
        return result.num_evaluations, result.log_evidence, result.log_evidence_error, result.reliable

    def as_a_gpu(cores):
        return mock.patch.multiple("chmc_ns.core.devices", is_serial=lambda: False, USUAL_CORES=cores)

    inputs = jax.random.split(KEY, options.objects), catalogue.data
    with as_a_gpu(options.cores):
        program = jax.jit(jax.vmap(fit)).lower(*inputs).compile()
        state = chmc_ns.init(KEY, catalogue.log_likelihood, catalogue.prior, args=(catalogue.data[0],), num_live=100)
        in_a_round = waits(jax.make_jaxpr(chmc_ns.step)(state).jaxpr)
    useful, log_evidence, error, reliable = program(*inputs)
    z = ((log_evidence - catalogue.log_evidence) / error)[reliable]
    print(f"{options.objects} spectra: {useful.sum() / sum(made):.0%} of the evaluations are useful")
    print(f"{reliable.mean():.0%} are reliable, and z has a mean of {z.mean():+.2f} and a spread of {z.std():.2f}")
    print(f"A round enters {in_a_round} loops or branches that depend on data")
    print(f"A run takes {program.memory_analysis().temp_size_in_bytes / options.objects / 1e6:.1f} MB")


def waits(jaxpr):
    """Count the loops and branches that a device must wait for. Those in a `scan` count for each of its steps."""
    total = 0
    for equation in jaxpr.eqns:
        inner = sum(map(waits, jaxprs_in_params(equation.params)))
        total += (equation.primitive.name in ("while", "cond")) + equation.params.get("length", 1) * inner
    return total


def blackjax_batch(catalogue):
    """BlackJAX's nested sampler at its advised settings, which give an error of about 0.2, under `vmap`."""
    import blackjax

    laws = catalogue.prior.items()

    def log_prior(p):
        return sum(jnp.where(law.support(p[name]), law.log_prob(p[name]), -np.inf).sum() for name, law in laws)

    def one(key, y):
        slices = 2 * sum(np.prod(law.shape(), dtype=int) for _, law in laws)
        sampler = blackjax.nss(log_prior, lambda p: catalogue.log_likelihood(p, y), int(slices), num_delete=250)
        key, *keys = jax.random.split(key, 1 + len(laws))
        live = {name: law.sample(own, (500,)) for own, (name, law) in zip(keys, laws, strict=True)}

        def going(carry):
            return ~(carry[1].integrator.logZ_live - carry[1].integrator.logZ < -3)

        def step(carry):
            return carry[0] + 1, sampler.step(jax.random.fold_in(key, carry[0]), carry[1])[0]

        return jax.lax.while_loop(going, step, (0, sampler.init(live)))[1].integrator.logZ

    return jax.jit(lambda key: jax.vmap(one)(jax.random.split(key, len(catalogue.data)), catalogue.data))


def main():
    parts = {part.__name__: part for part in (device, growth, lockstep)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["device"], help=", ".join(parts))
    parser.add_argument("--catalogues", nargs="+", default=["spectra", "light_curves"])
    parser.add_argument("--objects", type=int, default=100)
    parser.add_argument("--cores", type=int, default=2)
    parser.add_argument("--dim", type=int, default=100)
    parser.add_argument("--sizes", type=int, nargs="+", default=[2000, 20_000])
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
