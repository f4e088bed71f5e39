"""Are the error bars honest? z = (log Z - truth) / reported error, over many seeds."""

import argparse
import warnings

import jax
import numpy as np
from problems import problem

import chmc_ns

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore", chmc_ns.UnreliableWarning)

KINDS = ["gaussian_10", "gaussian_32", "hierarchy_30", "staircase_4", "modes_6", "modes_8", "cliff_5", "curved_4"]
KINDS += ["centred_10", "horseshoe_13"]
REFINED = ["gaussian_10", "modes_6", "cliff_5"]
# From nearly long enough to hopeless.
SHORT = [chmc_ns.ConstrainedHMC(*settings) for settings in [(None, 3, 3), (None, 2, 1), (0.1, 1, 1), (0.02, 1, 1)]]


def scores(name, seeds, refine=False, **options):
    """Shape (3, seeds): z, the reported error, and whether the run was flagged."""
    task = problem(name)
    model = task.for_jax()

    def one(key):
        first, second = jax.random.split(key)
        result = chmc_ns.run(first, *model, **options)
        if refine:
            result = chmc_ns.refine(second, result, *model)
        error = result.log_evidence_error
        return (result.log_evidence - task.log_evidence) / error, error, ~result.reliable

    return np.array([one(key) for key in jax.random.split(jax.random.key(0), seeds)], float).T


def table(names, seeds, **options):
    print("| Problem | Seeds | Error | Mean z | SD of z | Flagged |\n" + "|---" * 6 + "|")
    for name in names:
        z, error, flagged = scores(name, seeds, **options)
        z, error = z[flagged == 0], error[flagged == 0]  # a flagged run makes no claim
        print(
            f"| {name} | {seeds} | {error.mean():.3f} | {z.mean():+.2f} | {z.std():.2f} | {flagged.mean():.1%} |",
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
            z, _, flagged = scores(name, seeds, kernel=kernel, **options)
            wrong = ~(np.abs(z) < 4)
            caught = flagged[wrong].sum()
            settings = f"{kernel.step_size or 'tuned'}, {kernel.num_steps}, {kernel.num_trajectories}"
            print(
                f"| {name} | {settings} | {flagged.mean():.0%} | {wrong.sum()} of {seeds} | {caught:.0f} |",
                flush=True,
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["default", "short", "refined"], help="default, short, refined")
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--num-live", type=int, default=1000)
    options = parser.parse_args()
    if "default" in options.parts:
        table(options.problems or KINDS, options.seeds, num_live=options.num_live)
    if "short" in options.parts:
        shortened(options.problems or ["gaussian_10"], options.seeds // 2, num_live=options.num_live)
    if "refined" in options.parts:
        table(options.problems or REFINED, options.seeds // 2, refine=True, num_live=options.num_live)


if __name__ == "__main__":
    main()
