"""A small cache of compiled programs.

`jax.jit` alone would keep a program, and the data in it, for each of thousands of fresh closures.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any

from chmc_ns.core.devices import jit_without_sharding_types
from chmc_ns.model.model import Model
from chmc_ns.model.program import CACHED_MODELS


@lru_cache(CACHED_MODELS)
def _programs_of(model: Hashable) -> dict[Hashable, Callable[..., Any]]:
    return {}


def compiled(
    function: Callable[..., Any], model: Model, donate: str | None = None, **static: Any
) -> Callable[..., Any]:
    """`function` under jit, with `static` as fixed keywords. It is freed when the model falls out of use."""
    programs, key = _programs_of(model.program), (function, *static.items())
    if key not in programs:
        programs[key] = jit_without_sharding_types(partial(function, **static), (0,) if donate else ())
    return programs[key]
