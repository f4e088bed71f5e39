"""Run chmc_ns beside other samplers, one run in each new process, and print two tables.

Each row is added to a file as it ends, and rows that the file has are not run again. So stop and start as you like.
"""

import argparse
import itertools
import json
import math
import statistics
import subprocess
import sys
import time
from pathlib import Path

from samplers import SAMPLERS

PEERS = ["BlackJAX", "JAXNS", "dynesty", "UltraNest", "nautilus"]
# For each table: its samplers, its problems from the easiest, and the seconds that a run may take.
TABLES = {
    "seconds": (
        ["chmc_ns", *PEERS],
        ["gaussian_2", "modes_6", "gaussian_10", "centred_10", "bent_10", "spike_10", "rosenbrock_10"]
        + ["funnel_20", "log_gamma_30", "gaussian_32", "gaussian_100"],
        60,
    ),
    "evaluations": (
        ["chmc_ns", "dynesty", "UltraNest", "nautilus"],
        ["gaussian_2", "modes_3", "centred_4", "curved_4"],
        3600,
    ),
}
WANTED_ERROR = 0.01
WRONG = 4  # errors
LONG_RUN = 60  # a run of more seconds is made once
MOST_TIMEOUTS = 2  # after which a sampler is not tried on the later problems
EASY = "gaussian_2"  # a sampler that gets this wrong has been set up wrongly


def measure(name, task, seed, seconds, options):
    """One row. It has a reason in place of numbers if the run did not end."""
    python = options.jaxns_python if name == "JAXNS" else sys.executable
    command, began = [python, Path(__file__).with_name("samplers.py"), name, task, str(seed)], time.perf_counter()
    try:
        job = subprocess.run(command, capture_output=True, text=True, timeout=seconds)
    except subprocess.TimeoutExpired:
        return {"reason": f"over {seconds:g} s"}
    rows = [json.loads(line[4:]) for line in job.stdout.splitlines() if line.startswith("ROW ")]
    if not rows:
        raise SystemExit(f"{name} failed on {task}. To go on without it, use --samplers.\n{job.stderr[-500:]}")
    if task == EASY and not abs(rows[0]["miss"]) < WRONG * rows[0]["error"]:
        raise SystemExit(f"{name} got {EASY} wrong, so check its settings in samplers.py: {rows[0]}")
    return rows[0] | {"seconds": time.perf_counter() - began}


def fill(table, rows, options):
    samplers, tasks, seconds = TABLES[table]
    for seed, task, name in itertools.product(range(options.seeds), tasks, samplers):
        first = rows.get((table, task, name, 0), {})
        earlier = [rows.get((table, other, name, 0), {}) for other in tasks[: tasks.index(task)]]
        too_slow = sum("reason" in row for row in earlier) >= MOST_TIMEOUTS
        once = seed > 0 and first.get("seconds", math.inf) > LONG_RUN
        if name not in options.samplers or too_slow or once or (table, task, name, seed) in rows:
            continue
        # A later seed of a run that finished is left to finish too, so that no slow seed is dropped.
        limit = None if seed else options.seconds or seconds
        row = rows[table, task, name, seed] = measure(name, task, seed, limit, options)
        with options.rows.open("a") as file:
            print(json.dumps([[table, task, name, seed], row]), file=file)


def over_seeds(rows):
    """For each cell: the median costs, and the miss and the error of the seed that is most errors off."""
    cells = {}
    for key in {key[:3] for key in rows}:
        runs = [row for own, row in rows.items() if own[:3] == key]
        cells[key] = runs[0]
        if "reason" not in runs[0]:
            costs = {cost: statistics.median(run[cost] for run in runs) for cost in ("seconds", "evaluations")}
            claims = [run for run in runs if not math.isnan(run["error"])]  # a flagged run makes none
            worst = max(claims or runs, key=lambda run: abs(run["miss"]) / run["error"])
            cells[key] = worst | costs | {"flagged": len(runs) - len(claims)}
    return cells


def is_wrong(row):
    return abs(row["miss"]) > WRONG * row["error"]


def seconds_cell(row):
    digits = 3 if row["error"] < 0.1 else 2
    answer = f"{row['miss']:+.{digits}f} ± {row['error']:.{digits}f}"
    cell = f"{f'**{answer}**' if is_wrong(row) else answer}, {row['seconds']:.0f} s, {row['evaluations']:.1e}"
    return f"{cell} ({row['flagged']} flagged)" if row["flagged"] else cell


def evaluations_cell(row):
    """A nested run's cost goes as 1 / error^2."""
    needed = row["evaluations"] * max(row["error"] / WANTED_ERROR, 1) ** 2
    measured = f"{row['evaluations']:.1e} for {row['error']:.2g}"
    return measured if needed < 1.1 * row["evaluations"] else f"{measured} ({needed:.0e})"


def show(table, rows):
    (samplers, tasks, _), cell = TABLES[table], seconds_cell if table == "seconds" else evaluations_cell
    print("| Problem |", *(f"{name} |" for name in samplers))
    print("|---" * (1 + len(samplers)) + "|")
    for task in tasks:
        own = [rows.get((table, task, name), {"reason": ""}) for name in samplers]
        print(f"| {task} |", *(f"{row['reason'] if 'reason' in row else cell(row)} |" for row in own))
    print()


def plot(rows, path):
    import matplotlib.pyplot as plt

    samplers, tasks, seconds = TABLES["seconds"]
    figure, panels = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for name, marker, colour in zip(samplers, "osD^vP", ["C3", "C0", "C1", "C2", "C4", "C5"], strict=True):
        own = [row for task in tasks if "error" in (row := rows.get(("seconds", task, name), {}))]
        errors = [abs(row["miss"]) if is_wrong(row) else row["error"] for row in own]
        for axes, cost in zip(panels, ("seconds", "evaluations"), strict=True):
            label = f"{name} ({len(own)} of {len(tasks)})"
            axes.loglog([row[cost] for row in own], errors, marker, color=colour, label=label, alpha=0.8)
        # Given more time, on the problems of the other table.
        late = [rows.get(("evaluations", task, name)) for task in TABLES["evaluations"][1]] if not own else []
        for row in filter(None, late):
            panels[1].loglog(row["evaluations"], row["error"], marker, color=colour)
    panels[0].set(xlabel="seconds from a new process, compilation included", ylabel="error of log Z")
    panels[0].set_xticks([5, 10, 20, 40], ["5", "10", "20", "40"])
    panels[0].set_xticks([], minor=True)
    panels[1].set(xlabel="likelihood evaluations (ours carry a gradient)")
    for axes in panels:
        axes.grid(alpha=0.3)
    title = f"finished in {seconds} s"
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", title=title)
    figure.suptitle("One mark for each problem, of 2 to 100 dimensions. Lower and further left is better.")
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", default=list(TABLES), choices=TABLES)
    parser.add_argument("--samplers", nargs="*", default=list(SAMPLERS), choices=SAMPLERS, help="to run")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--seconds", type=float, help="for one run, in place of each table's own limit")
    parser.add_argument("--rows", type=Path, default=Path("peers.jsonl"), help="the file of finished rows")
    parser.add_argument("--jaxns-python", default=sys.executable, help="a Python that has JAXNS")
    parser.add_argument("--plot", help="a file for the picture")
    options = parser.parse_args()

    lines = options.rows.read_text().splitlines() if options.rows.exists() else []
    rows = {tuple(key): row for key, row in map(json.loads, lines)}
    for table in options.tables:
        fill(table, rows, options)
        show(table, over_seeds(rows))
    if options.plot:
        plot(over_seeds(rows), options.plot)


if __name__ == "__main__":
    main()
