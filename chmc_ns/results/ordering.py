"""Put a result's parameters in the order in which a reader wants them: scalars first, and components sorted.

If k components are exchangeable, every peak has k! copies, and each component has the same blurred marginal. So the
printed summary, `modes` and `plot_corner` sort them within each sample. The symmetry is read off the samples, so this
works on any result, with no model.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from chmc_ns.core import xp
from chmc_ns.core.weights import systematic
from chmc_ns.density.symmetry import candidate_folds
from chmc_ns.model.labellings import find_labellings
from chmc_ns.priors.charts import Kind
from chmc_ns.priors.names import columns, name_of
from chmc_ns.priors.prior import PyTree
from chmc_ns.results.bounds import bounds_by_column
from chmc_ns.results.fields import Fields

DRAWS = 500  # of equal weight, which are enough to judge a symmetry
# Components count as alike if their mean ranks are within this of a half. For two that are exchangeable and never
# overlap, that is five standard errors of 160 independent draws; for two that keep their places it is 0.25.
ALIKE = 0.1
MOST_COLUMNS = 2000  # With more, the arrays are taken for data, and nothing is sorted.


class InOrder(NamedTuple):
    """Samples with their exchangeable components sorted, and the columns that they are sorted by, if any."""

    samples: PyTree
    keys: list[str]


def scalars_first(samples: PyTree) -> list[str]:
    """Name the columns, with those of the smallest arrays first. They are a model's global parameters."""
    sizes = [math.prod(np.shape(leaf)[1:]) for leaf in jax.tree.leaves(samples)]
    names = list(columns(samples))
    return [names[column] for column in np.argsort(np.repeat(sizes, sizes), kind="stable")]


@xp.host()
def in_order(result: Fields) -> InOrder:
    """Sort the components of each sample, if they are distributed alike and sorting shrinks the posterior."""
    named, structure = jax.tree.flatten_with_path(result.samples)
    leaves, weights = [np.asarray(leaf) for _, leaf in named], np.exp(np.asarray(result.log_weights, float))
    sizes, unchanged = [math.prod(leaf.shape[1:]) for leaf in leaves], InOrder(result.samples, [])
    if not (1 < sum(sizes) <= MOST_COLUMNS and weights.sum() > 0) or any(map(np.iscomplexobj, leaves)):
        return unchanged
    table, bounds = columns(result.samples), bounds_by_column(result)
    owners = tuple(name_of(path) for (path, _), size in zip(named, sizes, strict=True) for _ in range(size))
    guesses = find_labellings(owners, (Kind.REAL,) * len(owners), tuple(leaf.shape[1:] for leaf in leaves))
    rows = systematic(xp.asarray(weights), DRAWS)
    draws: Any = np.column_stack([column[rows] for column in table.values()]).astype(float)
    if not (guesses := tuple(guess for guess in guesses if _are_alike(draws[:, guess]))):
        return unchanged
    folds, gains = candidate_folds(
        draws, guesses, np.array([name in bounds and bounds[name].periodic for name in table])
    )
    if (best := int(np.argmax(gains))) == len(guesses):
        return unchanged

    fold = jax.tree.map(lambda x: x[best], folds)
    values = np.split(fold.inverse(np.column_stack(list(table.values())))[0], np.cumsum(sizes)[:-1], axis=1)
    ordered = [own.reshape(leaf.shape).astype(leaf.dtype) for own, leaf in zip(values, leaves, strict=True)]
    return InOrder(
        jax.tree.unflatten(structure, ordered), [list(table)[key] for key in fold.keys[: len(guesses[best])]]
    )


def _are_alike(parts: np.ndarray) -> bool:
    """Tell whether draws of shape (draws, components, parameters) give each component the same mean ranks."""
    for own in parts.T:
        ordered = np.sort(own, axis=None)
        ranks = (np.searchsorted(ordered, own) + np.searchsorted(ordered, own, "right")) / (2 * own.size)
        if not np.all(np.abs(ranks.mean(1) - 0.5) < ALIKE):
            return False
    return True
