"""Guess which coordinates belong to exchangeable components, such as lines or planets, by their shapes and names.

`Model.target` hands the guesses to the kernel, which proposes permutations of the components (Frühwirth-Schnatter
2001). Each has a Metropolis test, so a wrong guess costs only speed.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from chmc_ns.core.target import MOST_LABELLINGS
from chmc_ns.priors.charts import Kind

MOST_COMPONENTS = 32  # A longer axis is taken for one of data, such as the groups of a hierarchy.
WORD = re.compile(r"\d+|[A-Z]?[a-z]+|[^\W\d_]")  # This matches a number, a word or a single letter in a name.

Parameter = tuple[str, np.ndarray]  # a name, and the numbers of its coordinates in its own shape


@lru_cache(maxsize=16)
def find_labellings(
    names: tuple[str, ...], kinds: tuple[Kind, ...], shapes: tuple[tuple[int, ...], ...]
) -> tuple[np.ndarray, ...]:
    """Give the guesses, each as a table of the indices of coordinates with a row for each component.

    Tables of a whole group of parameters come first, and then those that leave one parameter out. Within each sort, the
    largest come first. `names` and `kinds` have an entry for each coordinate, and `shapes` one for each array.
    """
    parameters = [(names[x.flat[0]], x) for x in _arrays(shapes)]
    for stick in find_sticks(kinds, shapes):  # a simplex has one more share than it has coordinates
        parameters = [(name, np.append(x, len(kinds)) if x.flat[0] == stick[0] else x) for name, x in parameters]
        kinds += (Kind.SIMPLEX,)

    whole, partial = [], []
    for tables in (*_by_axis(parameters), *_by_name(parameters)):
        tables = [table for table in tables if all(len({kinds[i] for i in column}) == 1 for column in table.T)]
        if tables and 2 <= len(tables[0]) <= MOST_COMPONENTS:
            whole.append(np.hstack(tables))
            # One parameter may have that length or those labels by chance, so each is left out in turn.
            partial += [np.hstack(tables[:i] + tables[i + 1 :]) for i in range(len(tables)) if len(tables) > 1]
    ranked = [table for group in (whole, partial) for table in sorted(group, key=lambda table: -table.size)]
    distinct = {(table.shape, table.tobytes()): table for table in ranked if len(np.unique(table)) == table.size}
    return tuple(distinct.values())[:MOST_LABELLINGS]


@lru_cache(maxsize=16)
def find_sticks(kinds: tuple[Kind, ...], shapes: tuple[tuple[int, ...], ...]) -> tuple[np.ndarray, ...]:
    """Give the coordinates of each vector of shares, such as the weights of a mixture."""
    return tuple(x for x in _arrays(shapes) if x.ndim == 1 and kinds[x[0]] is Kind.SIMPLEX)


def _arrays(shapes: tuple[tuple[int, ...], ...]) -> list[np.ndarray]:
    """Give the numbers of the coordinates of each array that has any, in its own shape."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    arrays = (np.arange(end - math.prod(shape), end).reshape(shape) for shape, end in zip(shapes, ends, strict=True))
    return [x for x in arrays if x.size]


def _by_axis(parameters: list[Parameter]) -> Iterator[list[np.ndarray]]:
    """Yield groups of arrays that have an axis of the same length, as a table for each array.

    Where an array has several such axes, the first is tried, and then the last.
    """
    for length in sorted({length for _, x in parameters for length in x.shape}):
        arrays = [(x, np.flatnonzero(np.array(x.shape) == length)) for _, x in parameters if length in x.shape]
        for end in 0, -1:
            yield [np.moveaxis(x, axes[end], 0).reshape(length, -1) for x, axes in arrays]


def _by_name(parameters: list[Parameter]) -> Iterator[list[np.ndarray]]:
    """Yield groups of parameters whose names differ in one word or number, as period_b and period_c do.

    A group has a table for each pattern of name that takes the same labels, here b and c.
    """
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
