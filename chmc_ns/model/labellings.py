"""Which coordinates might belong to exchangeable components, to judge by their shapes and names.

These are only guesses. The kernel tries each with a Metropolis test.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from chmc_ns.core.target import MOST_LABELLINGS
from chmc_ns.priors.charts import Kind

MOST_COMPONENTS = 32  # a longer axis is taken for one of data, such as the groups of a hierarchy
WORD = re.compile(r"\d+|[A-Z]?[a-z]+|[^\W\d_]")

Parameter = tuple[str, np.ndarray]  # a name, and the numbers of its coordinates in its own shape


@lru_cache(maxsize=16)
def find_labellings(
    names: tuple[str, ...], kinds: tuple[Kind, ...], shapes: tuple[tuple[int, ...], ...]
) -> tuple[np.ndarray, ...]:
    """Tables of coordinates, with a row for each component. Those that cover the most come first."""
    parameters, first = [], 0
    for shape in shapes:
        if size := math.prod(shape):
            parameters.append((names[first], first + np.arange(size).reshape(shape)))
        first += size

    whole, partial = [], []
    for tables in (*_by_axis(parameters), *_by_name(parameters)):
        tables = [table for table in tables if all(len({kinds[i] for i in column}) == 1 for column in table.T)]
        if tables and 2 <= len(tables[0]) <= MOST_COMPONENTS:
            whole.append(np.hstack(tables))
            # One of them may have that length or those labels by chance.
            partial += [np.hstack(tables[:i] + tables[i + 1 :]) for i in range(len(tables)) if len(tables) > 1]
    ranked = [table for group in (whole, partial) for table in sorted(group, key=lambda table: -table.size)]
    distinct = {(table.shape, table.tobytes()): table for table in ranked if len(np.unique(table)) == table.size}
    return tuple(distinct.values())[:MOST_LABELLINGS]


def _by_axis(parameters: list[Parameter]) -> Iterator[list[np.ndarray]]:
    """Arrays that have an axis of the same length. Where one has several, the first is tried, and the last."""
    for length in sorted({length for _, x in parameters for length in x.shape}):
        arrays = [(x, np.flatnonzero(np.array(x.shape) == length)) for _, x in parameters if length in x.shape]
        for end in 0, -1:
            yield [np.moveaxis(x, axes[end], 0).reshape(length, -1) for x, axes in arrays]


def _by_name(parameters: list[Parameter]) -> Iterator[list[np.ndarray]]:
    """Names that differ in one word or number, as period_b and period_c do, grouped by the labels that they take."""
    patterns: dict[tuple, dict[str, np.ndarray]] = defaultdict(dict)
    for name, x in parameters:
        words = list(WORD.finditer(name))
        for word in words if len(words) > 1 else ():
            patterns[name[: word.start()], name[word.end() :], x.shape][word[0]] = x.ravel()
    groups = defaultdict(list)
    for members in patterns.values():
        labels = tuple(sorted(members))
        groups[labels].append(np.stack([members[label] for label in labels]))
    yield from groups.values()
