"""Are the error bars honest? z = (log Z - truth) / reported error, over many seeds."""

import argparse
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from problems import log_normal, problem

import chmc_ns

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", chmc_ns.UnreliableWarning)

KINDS = ["gaussian_10", "gaussian_32", "hierarchy_30", "staircase_4", "modes_6", "modes_8", "cliff_5", "curved_4"]
KINDS += ["centred_10", "horseshoe_13", "period_3", "regression_12", "gaussian_100", "spike_10", "catalogue"]
# From nearly long enough to hopeless.
SHORT = [chmc_ns.ConstrainedHMC(*settings) for settings in [(None, 3, 3), (None, 2, 1), (0.1, 1, 1), (0.02, 1, 1)]]


def two_modes(x, log_mass):
    return jnp.logaddexp(log_normal(x, -2.0, 0.5, jnp), log_mass + log_normal(x, 2.0, 0.05, jnp))


def runs(name, seeds, **options):
    """Yield results with their true log Z. The catalogue has one object for each seed, with a narrow second mode."""
    if name == "catalogue":
        masses, prior = np.geomspace(0.1, 100, seeds), dist.Uniform(np.full(4, -5.0), 5.0)
        results = chmc_ns.run_batch(jax.random.key(0), two_modes, prior, args=(np.log(masses),), **options)
        yield from ((results[row], np.log((1 + mass) / 10**4)) for row, mass in enumerate(masses))
        return
    task = problem(name)
    model = task.for_jax()
    for key in jax.random.split(jax.random.key(0), seeds):
        yield chmc_ns.run(key, *model, **options), task.log_evidence


def scores(name, seeds, **options):
    """Shape (6, seeds): z and the error of the nested run, the same of the result, flagged, and repaired."""

    def one(result, truth):
        final = result.log_evidence, result.log_evidence_error
        both = result.refinement
        nested = final if both is None else (both.nested_log_evidence, both.nested_error)
        return [x for value, error in (nested, final) for x in ((value - truth) / error, error)] + [
            ~result.reliable,
            result.repaired,
        ]

    return np.array([one(*pair) for pair in runs(name, seeds, **options)], float).T


def table(names, seeds, **options):
    titles = "Problem", "Seeds", "Nested error", "Mean z", "SD of z", "Final error", "Mean z", "SD of z"
    print("| " + " | ".join([*titles, "Repaired", "Flagged"]) + " |\n" + "|---" * 10 + "|")
    for name in names:
        *columns, flagged, repaired = scores(name, seeds, **options)
        nested_z, nested_error, z, error = (column[flagged == 0] for column in columns)  # a flagged run makes no claim
        print(
            f"| {name} | {seeds} | {nested_error.mean():.2f} | {nested_z.mean():+.2f} | {nested_z.std():.2f} "
            f"| {error.mean():.4f} | {z.mean():+.2f} | {z.std():.2f} | {repaired.mean():.0%} | {flagged.mean():.0%} |",
            flush=True,
        )


def shortened(names, seeds, **options):
    print(
        "| Problem | Step size, steps, trajectories | Flagged | Misses beyond 4 errors | Of those, flagged |\n"
        + "|---" * 5
        + "|"
    )
    for name in names:
        for kernel in SHORT:
            z, *_, flagged, _ = scores(name, seeds, kernel=kernel, target_error=None, **options)
            wrong = ~(np.abs(z) < 4)
            caught = flagged[wrong].sum()
            settings = f"{kernel.step_size or 'tuned'}, {kernel.num_steps}, {kernel.num_trajectories}"
            print(
                f"| {name} | {settings} | {flagged.mean():.0%} | {wrong.sum()} of {seeds} | {caught:.0f} |",
                flush=True,
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["default", "short"], help="default, short")
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--num-live", type=int)
    options = parser.parse_args()
    if "default" in options.parts:
        table(options.problems or KINDS, options.seeds, num_live=options.num_live)
    if "short" in options.parts:
        shortened(options.problems or ["gaussian_10"], options.seeds, num_live=options.num_live)


if __name__ == "__main__":
    main()
