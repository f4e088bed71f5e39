"""Plot a result, with anesthetic and Matplotlib.

Users call `plot_corner` to see the posterior, and `plot_run` to see how the run went. Both libraries are optional, and
are imported only when a plot is made.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import jax
import numpy as np

from chmc_ns.core import xp
from chmc_ns.core.weights import systematic
from chmc_ns.nested.quadrature import integrate, shrinkage
from chmc_ns.priors.names import columns
from chmc_ns.results.exports import extra
from chmc_ns.results.ordering import in_order, scalars_first
from chmc_ns.results.result import Result, require_single

MAX_PARAMETERS = 6  # The most parameters that a corner plot shows, unless the user names them.
POINTS = 5000  # A long curve is thinned to about this many points. A corner plot takes four times as many draws.
CREDIBLE = np.array([0.95, 0.68])  # The shares of the posterior that the contours hold.
SHOWN = 0.002, 0.998  # The quantiles between which a parameter is drawn.
BINS, SMOOTHING, OPACITY = 40, 1.0, 0.5  # These were chosen by eye. The smoothing is in bins.


def plot_corner(
    result: Result,
    names: Sequence[str] | None = None,
    *,
    truth: Any = None,
    log: Sequence[str] = (),
    other: Result | None = None,
    labels: Sequence[str] | None = None,
) -> Any:
    """Plot the posterior by pairs of parameters, with contours round 68% and 95% of it. Give the Matplotlib figure.

    Exchangeable components are shown in sorted order.

    Args:
        names: The parameters to show. By default they are the first six that vary, with scalars before arrays.
        truth: Values to mark, shaped like one sample, or in a dictionary by name. Any may be left out.
        log: The names of parameters that get a logarithmic axis.
        other: A second result, which is laid over the first wherever it has the same parameters.
        labels: What the legend calls each result.
    """
    anesthetic, tables = extra("anesthetic", "plot"), [_even_draws(own) for own in (result, other) if own is not None]
    names, log = [names] if isinstance(names, str) else names, [log] if isinstance(log, str) else log
    if names is None:
        names = [name for name, column in tables[0].items() if np.ptp(column) > 0][:MAX_PARAMETERS]
    truth = {} if truth is None else columns(jax.tree.map(lambda x: np.asarray(x)[None], truth, is_leaf=_is_numbers))
    if unknown := [name for name in (*names, *log, *truth) if name not in tables[0]]:
        raise ValueError(f"There is no parameter {unknown[0]!r}. Choose among {', '.join(list(tables[0])[:30])}.")
    if negative := [name for name in log for table in tables if name in table and table[name].min() <= 0]:
        raise ValueError(f"{negative[0]!r} is not always positive, so it cannot have a log axis. Leave it out of log.")
    if labels is not None and (isinstance(labels, str) or len(labels) != len(tables)):
        raise ValueError(f"labels is {labels!r:.40}. Give a list with one label for each result.")

    short = {name: f"p{i}" for i, name in enumerate(names)}  # anesthetic gives some names a meaning of its own
    titles, side = {short[name]: _drawable(name) for name in short}, max(1.8 * len(short), 4)
    scaled = [short[name] for name in log if name in short]
    figure, axes = anesthetic.make_2d_axes(
        list(titles), labels=titles, upper=False, logx=scaled, logy=scaled, figsize=(side, side)
    )
    for number, table in enumerate(tables):
        shown = {short[name]: table[name] for name in short if name in table}
        for x, y in combinations(shown, 2):
            _contours(axes.loc[y, x], shown[x], shown[y], f"C{number}")
        for x, values in shown.items():
            extra("anesthetic.plot", "plot").hist_plot_1d(
                axes.loc[x, x].twin, values, bins=BINS, q=SHOWN, color=f"C{number}", alpha=OPACITY
            )
    axes.axlines({short[name]: x[0] for name, x in truth.items() if name in short}, color="black", linewidth=1)
    if labels is not None:
        patch = extra("matplotlib.patches", "plot").Patch
        figure.legend([patch(color=f"C{i}", alpha=OPACITY) for i in range(len(labels))], map(_drawable, labels))
    figure.align_labels()
    figure.tight_layout()
    return figure


def _is_numbers(node: Any) -> bool:
    return isinstance(node, list) and all(np.isscalar(x) for x in node)


def _even_draws(result: Result) -> dict[str, np.ndarray]:
    """Give draws that are evenly spaced in weight, so that a picture uses no random numbers and has no far tails."""
    require_single(result)
    samples = in_order(result).samples
    with xp.host():
        table, rows = columns(samples), systematic(xp.exp(np.asarray(result.log_weights, float)), 4 * POINTS)
    return {name: table[name][rows].real.astype(float) for name in scalars_first(samples)}


def _contours(axis: Any, x: np.ndarray, y: np.ndarray, colour: str) -> None:
    """Fill the densest regions of a smoothed histogram.

    anesthetic's own contours draw from NumPy's global generator, and their one bandwidth blurs separate peaks together.
    """
    logs = axis.get_xscale() == "log", axis.get_yscale() == "log"
    points = np.array([np.log(v) if is_log else v for v, is_log in zip((x, y), logs, strict=True)])
    counts, *edges = np.histogram2d(points[0], points[1], BINS, np.quantile(points, SHOWN, axis=1).T)
    counts = extra("scipy.ndimage", "plot").gaussian_filter(counts, SMOOTHING)
    centres = [(np.exp if is_log else np.asarray)((e[1:] + e[:-1]) / 2) for e, is_log in zip(edges, logs, strict=True)]
    heights = np.sort(counts, axis=None)
    for level in heights[np.searchsorted(np.cumsum(heights), (1 - CREDIBLE) * heights.sum())]:
        axis.contourf(*centres, counts.T, [level, 2 * counts.max()], colors=colour, alpha=OPACITY / 1.5)
        axis.contour(*centres, counts.T, [level], colors=colour, linewidths=0.8)


def _drawable(name: str) -> str:
    """Make a name safe as a label. Matplotlib reads TeX between dollar signs, and fails on any that is not valid."""
    name = "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in name)
    try:
        for line in name.splitlines():
            if extra("matplotlib.cbook", "plot").is_math_text(line):
                extra("matplotlib.mathtext", "plot").MathTextParser("path").parse(line)
    except ValueError:
        return name.replace("$", r"\$")
    return name


def plot_run(result: Result) -> Any:
    """Plot the likelihood, the weight and the tuning against log X, and the insertion ranks. Give the figure."""
    require_single(result)
    if not len(result.record.draws):
        raise ValueError("run_batch keeps no dead points to plot. Call run on this object.")
    pyplot = extra("matplotlib.pyplot", "plot")
    figure, axes = pyplot.subplot_mosaic("LR\nWS\nIC", figsize=(10, 8), layout="constrained")
    real = np.asarray(result.record.draws) > 0
    drop = np.asarray(shrinkage(result.record)[0])[real]
    log_x, level = -np.cumsum(drop), np.asarray(result.record.log_likelihood)[real]
    weights = np.exp(np.asarray(integrate(result.record).log_weights))[real]
    shown = slice(None, None, max(len(drop) // POINTS, 1))

    axes["L"].plot(log_x[shown], (level.max() - level)[shown])
    axes["L"].set(yscale="symlog", ylabel="max log L − log L", ylim=(0, None))
    axes["L"].invert_yaxis()
    axes["W"].plot(log_x[:-1][shown], (weights / drop)[:-1][shown])
    axes["W"].set(ylabel="posterior weight per unit of log X", ylim=(0, None))

    ranks = np.asarray(result.diagnostics.insertion_ranks)
    axes["I"].stairs(ranks / max(ranks.mean(), 1), np.linspace(0, 1, len(ranks) + 1), fill=True)
    axes["I"].axhline(1, color="black", linewidth=1)
    axes["I"].set(xlabel=f"insertion rank (p = {float(result.diagnostics.insertion_p_value):.2g})", ylabel="density")

    rounds = result.diagnostics.rounds
    ran, tuning = np.asarray(rounds.num_survivors) > 0, rounds.tuning
    curves = {
        "R": {
            "accepted": tuning.acceptance,
            "steps outside": tuning.bounce_rate,
            "rank memory": rounds.rank_memory,
        },
        "S": {"step size": tuning.step_size},
        "C": {"steps": tuning.num_steps, "trajectories": tuning.num_trajectories, "modes": tuning.num_modes},
    }
    for panel, lines in curves.items():
        for label, values in lines.items():
            axes[panel].plot(np.asarray(rounds.log_volume)[ran], np.asarray(values)[ran], ".", label=label)
        axes[panel].legend()
    for panel in "SC":
        axes[panel].set_ylim(0, None)
    for panel in "LWRSC":
        axes[panel].set(xlabel="log X", xlim=(0, log_x[-1]))
    return figure
