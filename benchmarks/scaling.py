"""How the cost of chmc_ns depends on dimension, live points and the number of samples."""

import argparse
import resource
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from problems import problem
from samplers import measure

import chmc_ns

jax.config.update("jax_enable_x64", True)
KEY = jax.random.key(0)
SEEDS, LONG_RUN = 3, 60  # a run of more seconds is made once
GROWING = ["gaussian_10", "gaussian_32", "gaussian_100", "gaussian_300", "hierarchy_100", "hierarchy_1000"]


def timed(function, repeats=3):
    """The last value, the seconds of the first call, and the fewest of any later one."""
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        value = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - start)
    return value, seconds[0], min(seconds[1:])


def overhead(options):
    """Against BlackJAX, and against a loop of nothing but values and gradients."""
    print("| Problem | BlackJAX's cost / ours | Our time per evaluation / bare | Compilation s |\n" + "|---" * 4 + "|")
    for name in ["gaussian_10", "gaussian_32"] + ["sonar"] * bool(options.sonar):
        task = problem(name, options.sonar)
        log_likelihood, prior = model = task.for_jax()
        repeats = 5 if task.dim < 50 else 2
        result, first, warm = timed(lambda model=model: chmc_ns.run(KEY, *model, target_error=None), repeats)

        @jax.jit
        def bare(x, log_likelihood=log_likelihood):
            def step(x, _):
                value, gradient = jax.vmap(jax.value_and_grad(log_likelihood))(x)
                return x + 1e-15 * gradient, value

            return jax.lax.scan(step, x, length=400)

        points = result.resample(KEY, 250).samples
        each = timed(lambda bare=bare, points=points: bare(points))[2] / (400 * 250)
        theirs = min(row["seconds"] * row["error"] ** 2 for row in measure("BlackJAX", task, range(3)))
        ratios = theirs / (warm * result.log_evidence_error**2), warm / result.num_evaluations / each
        print(f"| {name} | {ratios[0]:.1f} | {ratios[1]:.1f} | {first - warm:.1f} |", flush=True)


def dimensions(options):
    """At default settings, on problems whose information grows with the dimension."""
    print("| Problem | Seeds | Seconds | Evaluations | Nested error | Largest miss |\n" + "|---" * 6 + "|")
    for name in options.problems:
        task, runs = problem(name), []
        while len(runs) < SEEDS and not (runs and runs[0][0] > LONG_RUN):
            start, result = time.perf_counter(), chmc_ns.run(jax.random.key(len(runs)), *task.for_jax())
            final = result.log_evidence - task.log_evidence, result.log_evidence_error if result.reliable else np.nan
            runs.append((time.perf_counter() - start, result.num_evaluations, result.refinement.nested_error, *final))
        worst = max(runs, key=lambda run: abs(run[3]))[3:]
        cells = "| {} | {} | {:.1f} | {:.1e} | {:.2g} | {:+.3f} ± {:.3f} |"
        print(cells.format(name, len(runs), *np.median(runs, 0)[:3], *worst), flush=True)


def scalars(options):
    """A dictionary of 100 named scalars against one array of 100, compilation included."""
    log_likelihood, array = problem("hierarchy_100").for_jax()
    named = {f"x{i}": dist.Normal(0.0, 1.0) for i in range(100)}
    seconds = []
    for model in (log_likelihood, array), (lambda x: log_likelihood(jnp.stack([x[name] for name in named])), named):
        start = time.process_time()
        chmc_ns.run(KEY, *model)
        seconds.append(time.process_time() - start)
    print(f"100 scalars take {seconds[1] / seconds[0]:.1f} times the CPU seconds of one array ({seconds[0]:.0f})")


def devices(options):
    """Start this part alone, with JAX_NUM_CPU_DEVICES=2."""
    model = problem("sonar" if options.sonar else "gaussian_32", options.sonar).for_jax()
    mesh = jax.make_mesh((jax.device_count(),), ("chains",))
    one, several = (timed(lambda m=m: chmc_ns.run(KEY, *model, mesh=m), 1)[2] for m in (None, mesh))
    print(f"{jax.device_count()} devices are {one / several:.2f} times as fast as one ({one:.1f} s)")


def live_points(options):
    model, seconds, memory = problem("gaussian_10").for_jax(), [], []
    for num_live in 1000, 10_000:
        program = (
            jax.jit(lambda key, n=num_live: chmc_ns.run(key, *model, num_live=n, target_error=None))
            .lower(KEY)
            .compile()
        )
        seconds.append(timed(lambda program=program: program(KEY))[2])
        memory.append(program.memory_analysis().temp_size_in_bytes + program.memory_analysis().output_size_in_bytes)
    print(f"Live points x 10: time x {seconds[1] / seconds[0]:.1f}, memory x {memory[1] / memory[0]:.1f}")


def samples(options):
    """What 10,000 effective samples cost, from `sample_posterior` and from live points."""
    model = problem("sonar" if options.sonar else "gaussian_32", options.sonar).for_jax()
    result = chmc_ns.run(KEY, *model, target_error=None)
    more = chmc_ns.sample_posterior(KEY, result, *model, effective_sample_size=10_000)
    by_chains = more.num_evaluations - result.num_evaluations
    by_live_points = result.num_evaluations * 10_000 / result.effective_sample_size
    print(f"10,000 effective samples: {by_chains:.2e} evaluations, against {by_live_points:.2e} by live points")


def closures(options):
    log_likelihood, prior = problem("gaussian_2").for_jax()
    for index in range(1, 51):
        chmc_ns.run(KEY, lambda x, index=index: log_likelihood(x) + index, prior)
        if index % 10 == 0:
            print(
                f"{index} fresh closures: peak {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB",
                flush=True,
            )


def main():
    parts = {f.__name__: f for f in (overhead, dimensions, scalars, devices, live_points, samples, closures)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--sonar", help="the data of the problem named sonar")
    parser.add_argument("--problems", nargs="+", default=GROWING, help="for dimensions")
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options)


if __name__ == "__main__":
    main()
