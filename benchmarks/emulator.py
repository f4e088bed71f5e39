"""Likelihoods in plain NumPy: the calls that each sampler needs, our own time for each call, and our calibration."""

import argparse
import json
import time
import warnings
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from problems import problem
from samplers import SAMPLERS

COSTS = ["gaussian_2", "modes_3", "centred_4", "curved_4", "slanted_8", "gaussian_10", "gaussian_20"]
SHAPES = ["curved_4", "skewed_4", "modes_3"]
PEERS = ["chmc_ns, from_numpy", "chmc_ns, no emulator", "nautilus", "pocoMC"]


@cache
def runner(sampler, name):
    """A function of the seed. Its first run includes compilation in the time that is not spent in the likelihood."""
    task, inside = problem(name), []

    def timed(x, xp):
        began, levels = time.perf_counter(), task.log_likelihood(x, xp)
        inside.append(time.perf_counter() - began)
        return levels

    run = SAMPLERS[sampler](replace(task, log_likelihood=timed))

    def measured(seed):
        inside.clear()
        began, (log_evidence, error, calls) = time.perf_counter(), map(float, run(seed))
        own_ms = 1000 * (time.perf_counter() - began - sum(inside)) / calls
        return {"miss": log_evidence - task.log_evidence, "error": error, "calls": calls, "own_ms": own_ms}

    return measured


def rows(path, sampler, name, seeds):
    """A column for each figure. Runs go to the file as they end, and are not made again."""
    found = []
    for seed in range(seeds):
        label = {"sampler": sampler, "problem": name, "seed": seed}
        kept = map(json.loads, path.read_text().splitlines() if path.exists() else [])
        row = next((row for row in kept if row.items() >= label.items()), None)
        if row is None:
            row = label | runner(sampler, name)(seed)
            with path.open("a") as file:
                print(json.dumps(row), file=file)
        found.append(row)
    return {figure: np.array([row[figure] for row in found]) for figure in ("miss", "error", "calls", "own_ms")}


def calls(path, names, samplers, seeds):
    print("| " + " | ".join(["Problem", *samplers]) + " |\n" + "|---" * (len(samplers) + 1) + "|")
    for name in names:
        cells = []
        for run in (rows(path, sampler, name, seeds) for sampler in samplers):
            worst = f"{max(run['miss'], key=abs):+.3f} ± {run['error'].mean():.3f}"
            cells.append(f"{run['calls'].mean():,.0f}; {worst}; {run['own_ms'].mean():.1f} ms")
        print("| " + " | ".join([name, *cells]) + " |", flush=True)


def calibration(path, names, seeds):
    print("| Problem | Seeds | Calls | Error | Mean z | SD of z | Flagged |\n" + "|---" * 7 + "|")
    for name in names:
        run = rows(path, PEERS[0], name, seeds)
        flagged = np.isnan(run["error"])
        z = (run["miss"] / run["error"])[~flagged]
        print(
            f"| {name} | {seeds} | {run['calls'].mean():,.0f} | {np.nanmean(run['error']):.4f} | {z.mean():+.2f} "
            f"| {z.std():.2f} | {flagged.mean():.0%} |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["calls", "calibration"])
    parser.add_argument("--problems", nargs="+")
    parser.add_argument("--samplers", nargs="+", default=PEERS, choices=SAMPLERS)
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--rows", type=Path, default=Path("emulator.jsonl"))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.part == "calls":
        calls(options.rows, options.problems or COSTS, options.samplers, options.seeds or 3)
    else:
        calibration(options.rows, options.problems or SHAPES, options.seeds or 50)


if __name__ == "__main__":
    main()
