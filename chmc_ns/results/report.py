"""Put a result into words: its printed summary, and the advice for each reason not to trust it.

`Result.__repr__` calls `describe`. The warnings of `entry` take their text from `problems` for one run, and from
`flagged` for a batch.
"""

from itertools import islice

import jax
import numpy as np

from chmc_ns.core import xp
from chmc_ns.nested.state import Status
from chmc_ns.priors.names import columns
from chmc_ns.priors.prior import PyTree
from chmc_ns.results.bounds import Bounds, bounds_by_column
from chmc_ns.results.diagnostics import Fault
from chmc_ns.results.fields import Fields, Refinement
from chmc_ns.results.ordering import in_order, scalars_first
from chmc_ns.results.tables import round_the_mean

MAX_ROWS = 20  # The most parameters, or flagged runs, that one list shows.
MAX_RUNS = 8  # The most runs of a batch whose log Z is printed.
BOUND_ERRORS = 3  # A lower bound lies this many errors below the estimate, since the volumes so far are uncertain too.
CUT_SHORT = Status.RUNNING, Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS, Status.MAX_SECONDS, Status.STORE_FULL

# The advice for each status that leaves a run unreliable.
STOPPED = {
    Status.RUNNING: "The run has not finished. In a loop of your own, call step until state.running is false.",
    Status.MAX_ITERATIONS: "The run reached max_iterations with evidence still to come. Raise max_iterations.",
    Status.MAX_EVALUATIONS: (
        "The run spent its budget with evidence still to come. Give a max_evaluations above what it took, or lower "
        "num_live."
    ),
    Status.MAX_SECONDS: (
        "The run reached max_seconds before it was done. With a checkpoint, the same call goes on from here."
    ),
    Status.STORE_FULL: (
        "The store of dead points, whose size is fixed under jit and vmap, is full. "
        "Set a higher max_iterations, or call run outside jit, where the store grows."
    ),
    Status.NO_SUPPORT: (
        "The likelihood was ruled out (-inf, NaN or one huge negative value) at every point tried. "
        "Check the likelihood, narrow the prior to where it is allowed, or raise num_live."
    ),
    Status.INFINITE_LIKELIHOOD: (
        "The log-likelihood was +inf at the last sample. Remove the singularity, or exclude it from the prior."
    ),
    Status.INVALID_PRIOR: (
        "Draws from the prior were not finite, had no finite density, or broke its constraint. "
        "Check the prior's parameters. Outside jit, run names the cause."
    ),
    Status.NOT_REPEATABLE: (
        "The likelihood is not repeatable: it gave two values at one point. "
        "Make it a fixed function of the parameters, for example by giving its random numbers one seed."
    ),
}
# The advice for each fault. `NOT_CONVERGED` has none here, since its status gives that.
FAULTS = {
    Fault.PRECISION: (
        "Floating point is too coarse for this likelihood, its data or this posterior. Keep the data in NumPy's "
        "float64, and under jit or in run_batch call jax.config.update('jax_enable_x64', True). If that is done, "
        "rescale the parameters, and take large constants out of the likelihood and the data. A unit cube cannot "
        "reach a posterior far up the tail of its prior: widen that prior, or give it as a distribution."
    ),
    Fault.SHORT_CHAINS: (
        "New points remember their seeds. Raise num_trajectories in ConstrainedHMC, or leave the kernel's "
        "settings to be tuned. If they were, there is a ridge or a funnel that it could not cross: "
        "raise num_live, or reparametrise."
    ),
    Fault.UNMIXED: (
        "Chains stayed near their seeds, and the samples descend from only a few of the first live points, so neither "
        "the error nor the weights of the modes can be checked. Raise num_live."
    ),
    Fault.HALVES_DISAGREE: (
        "Much of the posterior lies in modes that only one half of the run found, so there are probably others that "
        "neither did, and log Z is too low. Raise num_live. If the model has exchangeable components, such as lines "
        "or planets, give their parameters as arrays, or as names that differ by a number."
    ),
    Fault.INSERTION_RANKS: (
        "New points are not spread in likelihood like the live points (the insertion-rank test failed). "
        "Raise num_trajectories in ConstrainedHMC, or raise num_live."
    ),
    Fault.FEW_SURVIVORS: (
        "Only a handful of points were found above a plateau or a ruled-out region. "
        "Raise num_live, or narrow the prior."
    ),
    Fault.MISSED_MODE: (
        "The run missed a mode, at diagnostics.missed_parameters, so log Z is too low and the samples are incomplete. "
        "Give that point to run among its guesses, with a target_error and evaluations to spare, or raise num_live. "
        "If it is a narrow peak on top of a broad one, raise min_depth instead."
    ),
    Fault.RUNS_DISAGREE: (
        "The merged runs disagree by more than their errors allow. Check that they share one model and "
        "one data set. If so, some have missed a mode: raise num_live."
    ),
    Fault.REFINEMENT_DISAGREES: (
        "Nested sampling and importance sampling disagree by more than their errors allow. "
        "Run again with a higher num_live."
    ),
    Fault.MISREAD_MODEL: (
        "The model that was sampled does not give the densities that your own code gives. If its data need more than "
        "32 bits, enable float64 with jax.config.update('jax_enable_x64', True). Otherwise look for an argument that "
        "acts differently as a JAX array, and convert it yourself."
    ),
    Fault.SMALL_BUDGET: (
        "max_evaluations paid for few live points and no search for missed modes, so a narrow peak could have gone "
        "unseen. Raise max_evaluations."
    ),
    Fault.BEYOND_THE_RUN: (
        "The new posterior may lie where the old run had few samples or none, so reweighting cannot vouch for it. "
        "Start a new run."
    ),
    Fault.INCOMPLETE: (
        "Importance sampling touched a part of the posterior that the samples lack, and could not measure it, so "
        "log Z may be too low. Raise any max_evaluations, or start a new run with a higher num_live. If the samples "
        "are another sampler's, check that its chains have converged, and that they are of this model."
    ),
    Fault.UNMEASURED: (
        "The draws gave no estimate to trust, so log Z is only a guess. Check that their chains have converged, and "
        "that they are of this model. Then give more of them, raise max_evaluations, or call run."
    ),
    Fault.OTHER_MODEL: (
        "A later stage was given another likelihood, prior or args than the run had, so this is a mix of two models. "
        "Give it those of the run."
    ),
}


def problems(result: Fields) -> list[str]:
    """List why a single result is not reliable, and what to change."""
    status = Status(int(result.status))
    found = [text for fault, text in FAULTS.items() if int(result.diagnostics.faults) & fault]
    return [STOPPED[status], *found] if status in STOPPED else found


def with_error(value: float, error: float) -> str:
    """Write "value ± error" with two decimals, or with up to six to show two digits of a small error."""
    digits = 2 if not 0 < error < 0.1 else min(1 - int(np.floor(np.log10(error))), 6)
    style = "f" if abs(value) < 1e15 else "e"
    return f"{value:.{digits}{style}} ± {error:{'.1e' if 0 < error < 1e-6 else f'.{digits}f'}}"


def is_cut_short(result: Fields) -> np.ndarray:
    """Tell for each run whether it stopped with evidence still to come. No error bar covers what it never reached."""
    return np.isin(np.asarray(result.status), CUT_SHORT)


def lower_bound(value: float, error: float) -> str:
    """Write the lower bound on log Z that a run gives if it was cut short."""
    bound = value - BOUND_ERRORS * error
    return f"{-np.inf if np.isnan(bound) else bound:.2{'f' if abs(bound) < 1e15 else 'e'}}"


def _evidence(value: float, error: float, cut_short: bool) -> str:
    if cut_short:
        return f"log Z > {lower_bound(value, error)} (a lower bound: the run was cut short)"
    return f"log Z = {with_error(value, error)}"


def _batch(result: Fields) -> str:
    """Summarise a batch: how many runs are reliable, log Z of the first few, and which are flagged."""
    values, errors = np.asarray(result.log_evidence, float), np.asarray(result.log_evidence_error, float)
    reliable, cut_short = np.asarray(result.reliable), is_cut_short(result)
    lines = [f"{values.size} runs, of which {reliable.sum()} are reliable"]
    for index in islice(np.ndindex(values.shape), MAX_RUNS):
        evidence = _evidence(float(values[index]), float(errors[index]), bool(cut_short[index]))
        lines.append(f"{list(index)} {evidence}" + ("" if reliable[index] else "   NOT RELIABLE"))
    return "\n".join(lines + [f"... and {values.size - MAX_RUNS} more"] * (values.size > MAX_RUNS) + flagged(result))


def flagged(result: Fields) -> list[str]:
    """Give a line for each reason not to trust some runs of a batch, with the indices of the first of those runs."""
    status, faults, lines = np.asarray(result.status), np.asarray(result.diagnostics.faults), []
    reasons = {reason.name: status == reason for reason in STOPPED}
    for name, holds in (reasons | {fault.name: faults & fault.value > 0 for fault in FAULTS}).items():
        places = np.argwhere(holds)
        shown = [str(place[0] if len(place) == 1 else tuple(place)) for place in places[:MAX_ROWS].tolist()]
        more = f" and {len(places) - MAX_ROWS:,} more" * (len(places) > MAX_ROWS)
        lines += [f"{name}: {', '.join(shown)}{more}."] * bool(shown)
    return lines


def describe(result: Fields) -> str:
    """Write the printed summary of a result or a batch. One that is traced, or holds no arrays, gets a single line."""
    if not isinstance(result.log_evidence, np.ndarray | np.generic | jax.Array) or any(
        isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(result)
    ):
        return f"Result(log_evidence={result.log_evidence!r}, ...)"
    if result.log_evidence.ndim:
        return _batch(result)
    weights = np.exp(np.asarray(result.log_weights, float))
    lines = [_evidence(float(result.log_evidence), float(result.log_evidence_error), bool(is_cut_short(result)))]
    if result.reliable:
        lines.append("Reliable: the run converged and passed its checks.")
    else:
        lines += ["NOT RELIABLE:", *(f"  - {text}" for text in problems(result))]
    lines.append(
        f"{int(result.num_evaluations):,} evaluations, information {float(result.information):.1f} nats, "
        f"effective sample size {min(1 / np.sum(weights**2), float(result.source_size or np.inf)):,.0f}"
    )
    samples, keys = in_order(result)
    table = columns(samples)
    table = {name: table[name] for name in scalars_first(samples)}
    notes = _notes(result) + [f"Exchangeable components are summarised in order: {' < '.join(keys)}."] * bool(keys)
    return "\n".join([*lines, *notes, "", *_table(table, weights, bounds_by_column(result))])


def _notes(result: Fields) -> list[str]:
    """List the remarks under the verdict: on the second stage, on modes, on NaNs and on the gradient."""
    diagnostics, notes = result.diagnostics, []
    if result.refinement is not None and not is_cut_short(result):
        notes += _refinement(result.refinement)
    notes += _modes(result)
    if diagnostics.num_nan:
        notes.append(
            f"The likelihood was NaN {int(diagnostics.num_nan):,} times, which counts as zero. "
            f"One place: {place_of(diagnostics.nan_parameters)}"
        )
    if int(diagnostics.faults) & Fault.MISSED_MODE:
        notes.append(
            f"The missed mode has a log Z of about {float(diagnostics.missed_log_evidence):.2f} or more, "
            f"and its top is at {place_of(diagnostics.missed_parameters)}"
        )
    if diagnostics.gradients == "forward":
        notes.append("The likelihood has no reverse-mode gradient, so the run used forward mode.")
    if diagnostics.gradients == "none":
        notes.append("JAX cannot differentiate the likelihood, so the run used gradient-free moves.")
    return notes


def _modes(result: Fields) -> list[str]:
    """List the remarks on modes that were added, on samples that were replaced, and on how hard the search looked."""
    notes, weights = [], np.exp(np.asarray(result.log_weights, float))
    with xp.host():
        repaired = result.rows is not None and xp.fetch(result).repaired
    if result.added is not None and (share := weights @ np.asarray(result.added)) > 0:
        highest = np.argmax(np.where(result.added, result.log_likelihood, -np.inf))
        top = place_of(jax.tree.map(lambda x: np.asarray(x)[highest], result.samples))
        notes.append(
            "The run missed one or more modes. They were found and added to log Z and the samples, and hold "
            f"{share:.0%} of the posterior. One is at {top}"
        )
    elif repaired:
        notes.append("The samples are those of importance sampling, since the run had their weights wrong.")
    diagnostics = result.diagnostics
    if diagnostics.scouted is not None and not diagnostics.scouted:
        notes.append(
            "The search for missed modes was skipped. It needs a converged run, evaluations to spare, and at most "
            "2,000 parameters, or 1,000 if it starts from draws."
        )
    elif diagnostics.searched_share is not None and diagnostics.searched_share < 1:
        notes.append(
            "The search for missed modes would probably have touched any slope that covers over 1 part in "
            f"{float(f'{1 / float(diagnostics.searched_share):.1g}'):,.0f} of the prior."
        )
    return notes


def place_of(parameters: PyTree) -> str:
    """Write one point as "name = value" for each of its first parameters."""
    point = list(columns(jax.tree.map(lambda x: np.asarray(x)[None], parameters)).items())
    shown = [f"{name} = {values[0]:.6g}" for name, values in point[:MAX_ROWS]]
    return ", ".join(shown + ["..."] * (len(point) > MAX_ROWS))


def _refinement(refinement: Refinement) -> list[str]:
    """List the remarks on the two estimates of log Z, and on which of them stands."""
    if not refinement.effective_draws:
        return ["Importance sampling gave no estimate: it was not needed, not affordable, or found nothing to weigh."]
    nested = with_error(float(refinement.nested_log_evidence), float(refinement.nested_error))
    refined = with_error(float(refinement.log_evidence), float(refinement.error))
    if refinement.nested_error == np.inf:  # the samples are another sampler's
        return [f"Importance sampling gave {refined}, which is not to be trusted."] * (not refinement.trusted)
    notes = [f"Nested sampling gave {nested}, and importance sampling {refined}."]
    if not refinement.trusted:
        notes.append(
            f"The nested estimate stands: the importance weights are too uneven to trust "
            f"({float(refinement.effective_draws):,.0f} effective draws). With more draws, refine may do better."
        )
    elif not refinement.used:
        notes.append("The nested estimate stands.")
    return notes


def _table(table: dict[str, np.ndarray], weights: np.ndarray, bounds: dict[str, Bounds]) -> list[str]:
    """Write the table of means, deviations and quantiles. An angle is summarised round its circular mean."""
    shown, kept = list(table)[:MAX_ROWS], weights > 0
    width, weights = max(map(len, ["parameter", *shown])), weights[kept]
    lines = ["parameter".ljust(width) + "".join(f"{title:>12}" for title in ("mean", "sd", "5%", "50%", "95%"))]
    for name in shown if kept.any() else []:
        values = table[name][kept].astype(float)
        if is_angle := name in bounds and bounds[name].periodic:
            mean, values = round_the_mean(values, weights, bounds[name].low, bounds[name].high)
        else:
            mean = np.average(values, weights=weights)
        sd = np.sqrt(np.average((values - mean) ** 2, weights=weights))
        quantiles = np.quantile(values, [0.05, 0.5, 0.95], weights=weights, method="inverted_cdf")
        # Print enough digits to show the spread of a parameter that is known to many places.
        digits = int(np.clip(np.log10(abs(mean) / sd) + 2, 4, 15)) if 0 < sd < abs(mean) < np.inf else 4
        cells = [f"{mean:.{digits}g}", f"{sd:.3g}", *(f"{q:.{digits}g}" for q in quantiles)]
        lines.append(name.ljust(width) + "".join(f" {cell:>11}" for cell in cells) + "  (periodic)" * is_angle)
    return lines + [f"... and {len(table) - MAX_ROWS} more"] * (len(table) > MAX_ROWS)
