"""Bayes factors and posterior probabilities of models."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.special import softmax

from chmc_ns.results.report import is_cut_short, lower_bound, with_error
from chmc_ns.results.result import Result, require_single


@dataclass(frozen=True, repr=False)
class Comparison:
    """Each field maps a model's name to a value, from the highest evidence down. Print it for a table."""

    log_evidence: dict[str, float]
    log_evidence_error: dict[str, float]
    log_bayes_factor: dict[str, float]  # against the model of highest evidence
    log_bayes_factor_error: dict[str, float]
    probability: dict[str, float]
    reliable: dict[str, bool]
    cut_short: dict[str, bool] = field(default_factory=dict)  # if so, its log Z is only a lower bound

    def __repr__(self) -> str:
        rows = [("model", "log Z", "log Bayes factor", "probability", "")]
        rows += [
            (
                str(name),
                self._evidence(name),
                self._factor(name),
                "unknown" if any(self.cut_short.values()) else f"{self.probability[name]:.3g}",
                "" if self.reliable[name] else "NOT RELIABLE",
            )
            for name in self.log_evidence
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def _evidence(self, name: str) -> str:
        estimate = self.log_evidence[name], self.log_evidence_error[name]
        return f"> {lower_bound(*estimate)}" if self.cut_short.get(name) else with_error(*estimate)

    def _factor(self, name: str) -> str:
        best = next(iter(self.log_evidence))
        factor, error = self.log_bayes_factor[name], self.log_bayes_factor_error[name]
        if name == best:
            return "0"
        if self.cut_short.get(name):
            return "unknown" if self.cut_short[best] else f"> {lower_bound(factor, error)}"
        return f"< {-float(lower_bound(-factor, error)):.2f}" if self.cut_short.get(best) else with_error(factor, error)


def compare(results: Mapping[str, Result], *, prior_probability: Mapping[str, float] | None = None) -> Comparison:
    """Compare independent runs of several models on the same data.

    Args:
        results: From each model's name to its result.
        prior_probability: From each name to a positive weight. All are equal by default.
    """
    if not isinstance(results, Mapping) or not results:
        raise TypeError("results must name each model: compare({'line': result_1, 'curve': result_2}).")
    for result in results.values():
        require_single(result)
    odds = dict.fromkeys(results, 1.0) if prior_probability is None else prior_probability
    if set(odds) != set(results) or not all(0 < value < np.inf for value in odds.values()):
        raise ValueError(f"prior_probability is {odds}. Give a positive number for each of {list(results)}.")
    names = sorted(results, key=lambda name: -float(results[name].log_evidence))
    values = np.array([results[name].log_evidence for name in names], float)
    errors = np.array([results[name].log_evidence_error for name in names], float)
    columns = (
        values,
        errors,
        values - values[0],
        np.append(0, np.hypot(errors[1:], errors[0])),
        softmax(values + np.log([odds[name] for name in names])),
        np.array([results[name].reliable for name in names]),
        np.array([is_cut_short(results[name]) for name in names]),
    )
    return Comparison(*(dict(zip(names, column.tolist(), strict=True)) for column in columns))
