"""Run chmc_ns beside other samplers, each in a process of its own, and print a table.

cost = warm seconds x (reported error)^2. Our evaluations include a gradient, and theirs do not.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from samplers import SAMPLERS

PEERS = ["chmc_ns", "chmc_ns, nested alone", "BlackJAX", "JAXNS", "dynesty", "nautilus", "UltraNest"]
PROBLEMS = ["gaussian_2", "modes_6", "gaussian_10", "gaussian_32", "gaussian_100"]


def measure(name, task, options):
    """The rows of the seeds that finished in time, or why none did."""
    python = options.jaxns_python if name == "JAXNS" else sys.executable
    command = [python, Path(__file__).with_name("samplers.py"), name, task, str(options.seeds), options.sonar]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as job:
        try:
            output, errors = job.communicate(timeout=options.seconds)
            reason = "not installed" if "ModuleNotFoundError" in errors else f"failed: {errors.strip()[-100:]}"
        except subprocess.TimeoutExpired:
            job.kill()
            output, reason = job.communicate()[0], f"no run in {options.seconds:g} s"
    return [json.loads(line[4:]) for line in output.splitlines() if line.startswith("ROW ")] or reason


def summarise(rows):
    summary = {key: np.mean([row[key] for row in rows]) for key in ("miss", "error", "evaluations")}
    warm = [row["warm"] for row in rows if row["warm"] is not None]
    summary |= {"seeds": len(rows), "first": rows[0]["first"], "warm": np.median(warm) if warm else np.nan}
    return summary | {"cost": summary["warm"] * summary["error"] ** 2}


def plot(table, options):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(8, 4), layout="constrained")
    for index, name in enumerate(options.samplers):
        costs = [table.get((task, name), {}).get("cost", np.nan) for task in options.problems]
        places = np.arange(len(costs)) + 0.09 * (index - len(options.samplers) / 2 + 0.5)
        axes.semilogy(places, costs, "osD^vP*Xh"[index], label=name, markersize=8)
    axes.set_xticks(range(len(options.problems)), options.problems)
    axes.set(
        ylabel="warm seconds × error² (lower is better)", title=f"No mark: no warm run within {options.seconds:g} s"
    )
    axes.grid(axis="y", alpha=0.3)
    figure.legend(loc="outside right center")
    figure.savefig(options.plot, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samplers", nargs="+", default=PEERS, choices=SAMPLERS)
    parser.add_argument("--problems", nargs="+", default=PROBLEMS, help="easiest first")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seconds", type=float, default=120, help="for all the seeds of one sampler on one problem")
    parser.add_argument("--sonar", default="sonar.csv", help="the data of the problem named sonar")
    parser.add_argument("--jaxns-python", default=sys.executable, help="a Python that has JAXNS")
    parser.add_argument("--plot", help="a file for the picture")
    options = parser.parse_args()

    print("| Problem | Sampler | Seeds | Miss | Error | Evaluations | First s | Warm s | Cost |\n" + "|---" * 9 + "|")
    table, given_up = {}, set()
    for task in options.problems:
        family = task.split("_")[0]
        for name in options.samplers:
            if (family, name) in given_up:  # a higher dimension would only take longer
                continue
            rows = measure(name, task, options)
            if isinstance(rows, str):
                given_up.add((family, name))
                print(f"| {task} | {name} | {rows} |" + " |" * 6, flush=True)
                continue
            row = table[task, name] = summarise(rows)
            cells = "{seeds} | {miss:+.2f} | {error:.3f} | {evaluations:.1e} | {first:.1f} | {warm:.2f} | {cost:.2g}"
            print(f"| {task} | {name} | {cells.format(**row)} |", flush=True)
            if task == "gaussian_2" and not abs(row["miss"]) < 4 * row["error"]:
                raise SystemExit(f"{name} misses the easiest problem, so it is wired wrongly.")
    if options.plot:
        plot(table, options)


if __name__ == "__main__":
    main()
