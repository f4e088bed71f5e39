"""Readable names for the entries of a pytree of parameters."""

from typing import Any

import jax
import numpy as np


def name_of(path: tuple[Any, ...]) -> str:
    """`slope`, `layer.weight`, or `x` for a bare array."""
    name = jax.tree_util.keystr(path, simple=True, separator=".")
    return name if name and not name[0].isdigit() else "x" + name


def columns(samples: Any) -> dict[str, np.ndarray]:
    """One column, named like `weight[0,1]`, for each scalar parameter. Axis 0 runs over samples."""
    table = {}
    for path, leaf in jax.tree.leaves_with_path(samples):
        values = np.asarray(leaf)
        for index in np.ndindex(values.shape[1:]):
            suffix = f"[{','.join(map(str, index))}]" if index else ""
            table[name_of(path) + suffix] = values[:, *index]
    return table
