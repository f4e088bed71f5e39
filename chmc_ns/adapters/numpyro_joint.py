"""A NumPyro model as a chart of its latent sites, and a likelihood of their values."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from chmc_ns.adapters.numpyro_reference import densities_of
from chmc_ns.adapters.numpyro_sites import (
    Cursor,
    Trace,
    log_likelihood_of,
    selected,
    steered,
    walk,
)
from chmc_ns.core.keys import THREEFRY, key_of_numbers, substream
from chmc_ns.core.target import Anchors
from chmc_ns.model.arguments import flatten_in_order
from chmc_ns.model.tracing import NEEDS_VALUES
from chmc_ns.priors import sites
from chmc_ns.priors.anchors import anchors_of
from chmc_ns.priors.charts import SUMS_OUT, Chart, Densities, Kind
from chmc_ns.priors.supports import innermost

Values = dict[str, Array]  # by the names of the sites


class Outline(NamedTuple):
    """What one pass through the model showed."""

    scanned: tuple[str, ...] = ()  # latent sites inside a scan
    summed: tuple[tuple[str, tuple[int, ...]], ...] = ()  # each with its shape, and then its number of values
    plates: int = 0  # how deeply they nest
    missing: tuple[tuple[str, tuple[int, ...]], ...] = ()  # sites of `obs_mask`, each with the entries that it imputes


@jax.tree_util.register_pytree_node_class
@dataclass(eq=False, repr=False)
class Joint(Chart):
    """The latent sites, each unconstrained given those before it, since its support may depend on them."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    outline: Outline = Outline()

    def tree_flatten(self) -> tuple[list[Any], Any]:
        """Arrays and floats are data. Integers often size a plate, so they are fixed."""
        leaves, structure = flatten_in_order((self.model, self.args, self.kwargs))
        sizes = tuple(leaf if isinstance(leaf, int | np.integer) else None for leaf in leaves)
        data = [leaf if size is None else None for leaf, size in zip(leaves, sizes, strict=True)]
        return data, (structure, sizes, self.outline)

    @classmethod
    def tree_unflatten(cls, fixed: Any, data: list[Any]) -> "Joint":
        structure, sizes, outline = fixed
        leaves = [leaf if size is None else size for leaf, size in zip(data, sizes, strict=True)]
        model, args, kwargs = structure.unflatten(leaves)
        return cls(model, args, kwargs, outline)

    def call(self) -> Any:
        return self.model(*self.args, **self.kwargs)

    @property
    def summed(self) -> dict[str, tuple[int, ...]]:
        return dict(self.outline.summed) if SUMS_OUT.get() else {}

    @property
    def missing(self) -> dict[str, np.ndarray]:
        """A stored run that had a coordinate for every entry had none summed out either."""
        return {name: np.array(entries) for name, entries in self.outline.missing} if SUMS_OUT.get() else {}

    def _sparing(self, visit: Callable[[str, dist.Distribution], Any]) -> Callable[[str, dist.Distribution], Any]:
        """`visit` is shown only the missing entries of a site. The model does not use the others."""

        def sparing(name: str, prior: dist.Distribution) -> Any:
            if (entries := self.missing.get(name)) is None:
                return visit(name, prior)
            value, note = visit(name, selected(prior, entries))
            filler = prior.support.feasible_like(jnp.zeros(prior.shape())).astype(value.dtype)
            return filler.ravel().at[entries].set(value).reshape(prior.shape()), note

        return sparing

    def sum(self) -> Any:
        from chmc_ns.adapters.numpyro_sums import Sum

        return Sum(self.call, self.summed, self.outline.scanned, self.outline.plates)

    def trace_at(self, values: Values) -> Trace:
        cursor = Cursor(jax.tree.map(jnp.asarray, values), self.outline.scanned)
        return walk(self.call, cursor, lambda name, _: (cursor.given[name], None))[0]

    def log_likelihood(self, values: Values) -> Array:
        return self.sum().log_likelihood(values) if self.summed else log_likelihood_of(self.trace_at(values))

    def trace_of_draw(self, key: Array, cursor: Cursor | None = None) -> tuple[Trace, Values, dict[str, "_Seen"]]:
        """Also the coordinates of every latent site, and how each looked from inside any control flow."""
        cursor = cursor or Cursor({}, ())
        seen: dict[str, _Seen] = {}

        def visit(name: str, prior: dist.Distribution) -> tuple[Array, Array]:
            if name.endswith("_unwrapped") and isinstance(innermost(prior), dist.ImproperUniform):
                raise ValueError(f"The site {name} comes from CircularReparam. Leave that out: angles wrap without it.")
            sites.check(name, prior)
            own = seen.setdefault(name, _Seen.of(prior, len(seen), bool(cursor.steps)))
            z = sites.draw(reduce(substream, cursor.steps, substream(key, own.number)), prior)
            return sites.decode(prior, z)[0], z

        return *walk(self.call, cursor, self._sparing(visit)), seen

    def draw(self, key: Array) -> Values:
        return {name: z for name, z in self.trace_of_draw(key)[1].items() if name not in self.summed}

    def kinds(self) -> dict[str, Kind]:
        seen = self.trace_of_draw(jax.random.key(0, impl=THREEFRY))[2]
        return {name: own.kind for name, own in seen.items() if name not in self.summed}

    def _walk(self, z: Values, visit: Callable[[str, dist.Distribution, Any], Any]) -> tuple[Trace, dict[str, Any]]:
        """`visit` gets each site's coordinates too. No sampled site depends on a summed one, so those are zero."""
        cursor = Cursor(z, self.outline.scanned)

        def with_coordinates(name: str, prior: dist.Distribution) -> Any:
            if name in self.summed:
                return jnp.zeros(prior.shape(), int), None
            return visit(name, prior, cursor.given.get(name))

        trace, notes = walk(self.call, cursor, self._sparing(with_coordinates))
        return trace, {name: note for name, note in notes.items() if name not in self.summed}

    def decode(self, z: Values) -> tuple[Values, Array]:
        trace, log_densities = self._walk(z, lambda _, prior, own: sites.decode(prior, own))
        values = {name: trace[name]["value"] for name in z}
        if self.summed:
            values |= self.sum().draw(key_of_numbers(z), values)
            trace = self.trace_at(values)
        derived = {name: site["value"] for name, site in trace.items() if site["type"] == "deterministic"}
        return values | derived, sum(map(jnp.sum, log_densities.values()), jnp.zeros(()))

    def own_density(self, z: Values) -> Array:
        found = self._walk(z, lambda _, prior, own: (sites.decode(prior, own)[0], sites.own_density(prior, own)))[1]
        return sum(map(jnp.sum, found.values()), jnp.zeros(()))

    def reference(self, parameters: Values) -> Densities:
        """NumPyro's own sum over sites underflows. So ours stands in for it, on the arguments as they were given."""
        values = jax.tree.map(jnp.asarray, parameters)
        cursor = Cursor(values, self.outline.scanned)
        found = densities_of(
            steered(self.call, cursor, lambda site: cursor.given[site["name"]]), self.summed, self.missing
        )
        if self.summed and not self.outline.scanned:  # a scan would be compiled again at each point
            return found._replace(log_likelihood=float(self.log_likelihood(values)))
        return found

    def owns(self, log_likelihood: Any) -> bool:
        if not isinstance(log_likelihood, jax.tree_util.Partial) or log_likelihood.func is not Joint.log_likelihood:
            return False
        return len(log_likelihood.args) == 1 and log_likelihood.args[0] is self

    def anchors(self, z: Values) -> list[tuple[Anchors | None, bool]]:
        """A site's anchors must not depend on itself. So in a scan they are those of the path with no noise."""
        heavy = {}

        def visit(name: str, prior: dist.Distribution, own: Array | None) -> tuple[Array, Anchors | None]:
            heavy[name], anchors = sites.has_heavy_tails(prior), anchors_of(prior)
            if own is None:
                own = jnp.zeros(prior.shape()) if anchors is None or heavy[name] else anchors.location
            return sites.decode(prior, own)[0], anchors

        found = self._walk(z, visit)[1]
        # The coordinate of one with heavy tails is its noise already.
        smooth = [name for name in z if name in self.outline.scanned and found[name] is not None and not heavy[name]]
        found |= dict.fromkeys(set(self.outline.scanned) & set(z))
        if smooth:
            noiseless = self._walk({name: x for name, x in z.items() if name not in smooth}, visit)[1]
            found |= {name: noiseless[name] for name in smooth}
        return [(found[name], heavy[name]) for name in sorted(z)]


class _Seen(NamedTuple):
    number: int
    kind: Kind
    scanned: bool
    num_values: int  # or zero if NumPyro cannot sum over them

    @staticmethod
    def of(prior: dist.Distribution, number: int, scanned: bool) -> "_Seen":
        return _Seen(number, Kind.of(prior), scanned, _num_values(prior))


def _num_values(prior: dist.Distribution) -> int:
    """NumPyro's sum takes them to be 0, 1, 2 and so on."""
    inner = innermost(prior)
    if not prior.has_enumerate_support or prior.event_dim:
        return 0
    if isinstance(inner, dist.DiscreteUniform) and (isinstance(inner.low, jax.core.Tracer) or np.any(inner.low)):
        return 0
    try:
        with jax.ensure_compile_time_eval():
            return len(inner.enumerate_support(expand=False))
    except (NotImplementedError, *NEEDS_VALUES):  # how many depends on the parameters, or on the entry
        return 0
