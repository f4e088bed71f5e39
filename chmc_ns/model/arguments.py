"""The ways in which the user's arguments can be handed to their functions, best first."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from chmc_ns.priors.charts import is_distribution


@dataclass(frozen=True)
class Arguments:
    """A pytree, some of whose leaves are to be traced."""

    structure: Any
    leaves: list[Any]
    traced: list[int]  # places among the leaves

    def rebuild(self, values: list[Array]) -> Any:
        """The pytree, with these values in place of the traced leaves."""
        replaced = dict(zip(self.traced, values, strict=True))
        return jax.tree.unflatten(self.structure, [replaced.get(i, leaf) for i, leaf in enumerate(self.leaves)])


def readings(tree: Any) -> Iterator[Arguments]:
    """First with numbers as JAX arrays, as `jit` would give them. Then as they are, for code that calls NumPy on them.

    A pandas Series has methods of its own, so it becomes an array only if it is of no use as it is.
    Distributions stay whole: flattening loses attributes, and its order differs from process to process.
    """
    leaves, structure = jax.tree.flatten(tree, is_leaf=is_distribution)
    leaves = list(map(_native, leaves))
    versions = [leaves]
    if any(map(_is_series, leaves)):
        versions.append([_native(np.asarray(leaf)) if _is_series(leaf) else leaf for leaf in leaves])
    for version in versions:
        numbers = [place for place, leaf in enumerate(version) if is_number(leaf)]
        yield Arguments(structure, version, numbers)
        if numbers:
            yield Arguments(structure, version, [])


def is_number(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, Array | float | int | complex) and not isinstance(leaf, bool)


def _is_series(leaf: Any) -> bool:
    return hasattr(leaf, "to_numpy") and getattr(leaf, "ndim", None) == 1


def _native(leaf: Any) -> Any:
    """FITS files hold big-endian numbers, which JAX refuses."""
    if isinstance(leaf, np.ndarray) and not leaf.dtype.isnative:
        return leaf.astype(leaf.dtype.newbyteorder("="))
    return leaf
