"""Like distributions under one `vmap`, so that a prior of many named scalars compiles as fast as one array does."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from chmc_ns.priors.prior import Periodic
from chmc_ns.priors.supports import is_traced

FEWEST = 6  # chosen: fewer like leaves compile quickly enough apart


def like_groups(distributions: Sequence[dist.Distribution]) -> list[list[int]]:
    """The places of those that differ only in the values of their parameters. Each place is in one group."""
    forms: list[Any] = []
    groups: list[list[int]] = []
    for place, distribution in enumerate(distributions):
        form = _form(distribution)
        if form is not None and form in forms:
            groups[forms.index(form)].append(place)
        else:
            forms.append(form)
            groups.append([place])
    return [part for group in groups for part in ([group] if len(group) >= FEWEST else [[place] for place in group])]


def _form(distribution: dist.Distribution) -> Any:
    """All but the values; or None if it might not be the same distribution once it is flattened and traced."""
    parameters, structure = jax.tree.flatten(distribution)
    if _is_plain(structure) and all(isinstance(x, Array | np.ndarray | np.number | float | int) for x in parameters):
        return structure, [np.shape(x) for x in parameters]
    return None


def _is_plain(structure: Any) -> bool:
    """A user's class may lose attributes. The coordinates of a user's transforms depend on their values."""
    kind = (structure.node_data() or (list,))[0]
    known = kind is Periodic or kind.__module__.startswith(("numpyro.", "builtins"))
    return known and kind is not dist.TransformedDistribution and all(map(_is_plain, structure.children()))


def each(
    function: Callable[[dist.Distribution, Any], tuple[Array, Array]],
    distributions: Sequence[dist.Distribution],
    inputs: Sequence[Any],
) -> tuple[list[Array], Array]:
    """The first output of `function(distribution, input)` for each pair, and the sum of the second."""
    outputs, total = {}, jnp.zeros(())
    for group in like_groups(distributions):
        if len(group) == 1:
            outputs[group[0]], term = function(distributions[group[0]], inputs[group[0]])
        else:
            pairs = [(distributions[place], inputs[place]) for place in group]
            stacked, terms = jax.vmap(function)(*jax.tree.map(_stack, *pairs))
            outputs.update(zip(group, jnp.unstack(stacked), strict=True))
            term = terms.sum()
        total += term
    return [outputs[place] for place in range(len(distributions))], total


def _stack(*values: Any) -> Any:
    return jnp.stack(values) if is_traced(*values) else jnp.asarray(np.stack(values))
