"""Give readable names to the entries of a pytree of parameters.

Error messages use them to name a prior, and summaries, plots and exports to label their columns.
"""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import numpy as np


def name_of(path: tuple[Any, ...]) -> str:
    """Name the leaf at a pytree path: `slope`, `layer.weight`, or `x` for a bare array."""
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    return name if name and not name[0].isdigit() else "x" + name


def by_name(tree: Any) -> dict[str, Any]:
    """Give the leaves of a pytree under their names."""
    return {name_of(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def distinct(names: Sequence[str], clean: Callable[[str], str] = str, reserved: Collection[str] = ()) -> list[str]:
    """Apply `clean` to each name, and add underscores to any that is then reserved or taken."""
    chosen = [clean(name) for name in names]
    taken, wanted = set(reserved), set(chosen)
    # A name that needs no cleaning has the first claim to its spelling.
    for i in sorted(range(len(names)), key=lambda i: chosen[i] != names[i]):
        if chosen[i] in taken:
            while chosen[i] in taken or chosen[i] in wanted:
                chosen[i] += "_"
        taken.add(chosen[i])
    return chosen


def columns(samples: Any) -> dict[str, np.ndarray]:
    """Split samples into one column for each scalar parameter, named like `weight[0,1]`. Axis 0 runs over samples."""
    names, table = [], []
    for path, leaf in jax.tree.leaves_with_path(samples):
        values = np.asarray(leaf)
        for index in np.ndindex(values.shape[1:]):
            suffix = f"[{','.join(map(str, index))}]" if index else ""
            names.append(name_of(path) + suffix)
            table.append(values[:, *index])
    return dict(zip(distinct(names), table, strict=True))
