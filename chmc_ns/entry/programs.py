"""A small cache of compiled programs.

`jax.jit` alone would keep a program, and the data in it, for each of thousands of fresh closures.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp

from chmc_ns.model.model import CACHED_MODELS, Model


@lru_cache(CACHED_MODELS)
def _programs_of(model: Hashable) -> dict[Hashable, Callable[..., Any]]:
    return {}


def compiled(
    function: Callable[..., Any], model: Model, donate: str | None = None, **static: Any
) -> Callable[..., Any]:
    """`function` under jit, with `static` as fixed keywords. It is freed when the model falls out of use."""
    programs, key = _programs_of(model.likelihood.program), (function, *static.items())
    if key not in programs:
        programs[key] = jax.jit(partial(function, **static), donate_argnames=donate)
    return programs[key]


def is_traced(*trees: Any) -> bool:
    """Whether we are inside jit, or any leaf is being mapped or differentiated."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((trees, jnp.add(0, 0))))
