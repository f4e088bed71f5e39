"""Split a NumPyro model into a prior and a likelihood."""

import importlib.util
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from chmc_ns.adapters.numpyro_reference import densities_of
from chmc_ns.adapters.numpyro_sites import (
    Cursor,
    Trace,
    is_latent,
    is_masked,
    log_likelihood_of,
    log_prob,
    prior_of,
    steered,
    walk,
)
from chmc_ns.core.devices import is_traced
from chmc_ns.core.keys import THREEFRY, key_of_numbers, substream
from chmc_ns.core.settings import own_settings
from chmc_ns.core.target import Anchors
from chmc_ns.model.model import LogLikelihood
from chmc_ns.model.tracing import NEEDS_VALUES
from chmc_ns.priors import sites
from chmc_ns.priors.anchors import anchors_of
from chmc_ns.priors.charts import SUMS_OUT, Chart, Densities, Kind
from chmc_ns.priors.supports import innermost

SAME_DENSITY = 1e-3  # relative difference: far above rounding, and below what a wrong axis does

Values = dict[str, Array]  # by the names of the sites
Found = TypeVar("Found")


@own_settings()
def from_numpyro(model: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[LogLikelihood, Any]:
    """`(log_likelihood, prior)` for a NumPyro model, called as `model(*args, **kwargs)`.

    Latent sites are the prior, but those marked for enumeration are summed out. Observed sites and factors, with their
    scales and masks, are the likelihood. Samples are a dictionary of the latent and the deterministic sites.
    """
    prior = Joint(jax.tree_util.Partial(model), args, kwargs)
    survey = _by_shapes_if_possible(partial(_survey, prior))
    prior = replace(prior, outline=survey.outline._replace(summed=()))
    for name in survey.masked:
        _check_mask(prior, name)
    if survey.outline.summed:
        summing = replace(prior, outline=survey.outline)
        if reason := _why_not_summed(summing):
            names = ", ".join(name for name, _ in survey.outline.summed)
            warnings.warn(f"The sites {names} are sampled, not summed out, which is slower: {reason}", stacklevel=3)
        else:
            prior = summing
    return jax.tree_util.Partial(Joint.log_likelihood, prior), prior


class Outline(NamedTuple):
    """What one pass through the model showed."""

    scanned: tuple[str, ...] = ()  # latent sites inside a scan
    summed: tuple[tuple[str, tuple[int, ...]], ...] = ()  # each with its shape, and then its number of values
    plates: int = 0  # how deeply they nest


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
        leaves, structure = jax.tree.flatten((self.model, self.args, self.kwargs))
        sizes = tuple(leaf if isinstance(leaf, int | np.integer) else None for leaf in leaves)
        data = [leaf if size is None else None for leaf, size in zip(leaves, sizes, strict=True)]
        return data, (structure, sizes, self.outline)

    @classmethod
    def tree_unflatten(cls, fixed: Any, data: list[Any]) -> "Joint":
        structure, sizes, outline = fixed
        leaves = [leaf if size is None else size for leaf, size in zip(data, sizes, strict=True)]
        model, args, kwargs = jax.tree.unflatten(structure, leaves)
        return cls(model, args, kwargs, outline)

    def call(self) -> Any:
        return self.model(*self.args, **self.kwargs)

    @property
    def summed(self) -> dict[str, tuple[int, ...]]:
        return dict(self.outline.summed) if SUMS_OUT.get() else {}

    def sum(self) -> Any:
        from chmc_ns.adapters.numpyro_sums import Sum

        return Sum(self.call, self.summed, self.outline.scanned, self.outline.plates)

    def trace_at(self, values: Values) -> Trace:
        cursor = Cursor(jax.tree.map(jnp.asarray, values), self.outline.scanned)
        return walk(self.call, cursor, lambda name, _: (cursor.given[name], None))[0]

    def log_likelihood(self, values: Values) -> Array:
        return self.sum().log_likelihood(values) if self.summed else log_likelihood_of(self.trace_at(values))

    def trace_of_draw(self, key: Array) -> tuple[Trace, Values, dict[str, "_Seen"]]:
        """Also the coordinates of every latent site, and how each looked from inside any control flow."""
        cursor = Cursor({}, ())
        seen: dict[str, _Seen] = {}

        def visit(name: str, prior: dist.Distribution) -> tuple[Array, Array]:
            sites.check(name, prior)
            own = seen.setdefault(name, _Seen.of(prior, len(seen), bool(cursor.steps)))
            z = sites.draw(reduce(substream, cursor.steps, substream(key, own.number)), prior)
            return sites.decode(prior, z)[0], z

        return *walk(self.call, cursor, visit), seen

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

        trace, notes = walk(self.call, cursor, with_coordinates)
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
        found = densities_of(steered(self.call, cursor, lambda site: cursor.given[site["name"]]), self.summed)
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


class _Survey(NamedTuple):
    outline: Outline
    masked: list[str]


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


def _by_shapes_if_possible(inspect: Callable[[Array], Found]) -> Found:
    """`inspect(key)`. To draw numbers would compile each operation by itself."""
    key, found = jax.random.key(0, impl=THREEFRY), []
    try:
        jax.eval_shape(lambda key: found.append(inspect(key)), key)
    except NEEDS_VALUES:
        return inspect(key)
    return found[0]


def _survey(joint: Joint, key: Array) -> _Survey:
    """It refuses, by name, the sites that would make log Z meaningless."""
    trace, _, seen = joint.trace_of_draw(key)
    latent = {name: site for name, site in trace.items() if is_latent(site)}
    if not latent:
        raise ValueError("The model has no latent sites. Give each parameter a numpyro.sample without obs.")
    for name in latent.keys() - seen.keys():
        raise ValueError(
            f"The site {name} is in a scan or cond that a scope encloses, where NumPyro cannot set it. "
            "Move the scope inside."
        )
    marked = [name for name in latent if latent[name]["infer"].get("enumerate") == "parallel" and seen[name].num_values]
    frames = [frame for site in trace.values() if site["type"] == "sample" for frame in site["cond_indep_stack"]]
    outline = Outline(
        scanned=tuple(name for name in latent if seen[name].scanned),
        # A run needs something left to sample.
        summed=tuple((name, (*latent[name]["value"].shape, seen[name].num_values)) for name in marked)
        * (len(marked) < len(latent)),
        plates=max((-frame.dim for frame in frames if frame.dim is not None), default=0),
    )
    return _Survey(outline, [name for name, site in latent.items() if is_masked(site["fn"])])


def _latent_values(joint: Joint, key: Array) -> Values:
    return {name: site["value"] for name, site in joint.trace_of_draw(key)[0].items() if is_latent(site)}


def _check_mask(joint: Joint, name: str) -> None:
    """A masked latent has no prior. That is harmless only if nothing depends on it, as in padding."""

    def log_joint(values: Values) -> Array:
        return sum(
            (log_prob(site) for site in joint.trace_at(values).values() if site["type"] == "sample"), jnp.zeros(())
        )

    values, others = (_latent_values(joint, jax.random.key(seed, impl=THREEFRY)) for seed in (0, 1))
    site = joint.trace_at(values)[name]
    masked = (site["fn"].log_prob(values[name]) == 0) & (prior_of(site).log_prob(values[name]) != 0)
    other = jnp.where(jnp.expand_dims(masked, range(-site["fn"].event_dim, 0)), others[name], values[name])
    before, after = log_joint(values), log_joint({**values, name: other})
    if not isinstance(after, jax.core.Tracer) and not np.allclose(before, after, equal_nan=True):
        raise ValueError(
            f"The latent site {name} is masked where the model uses it, so its prior is improper. "
            "Remove the mask, or impute with obs_mask."
        )


def _why_not_summed(joint: Joint) -> str | None:
    if importlib.util.find_spec("funsor") is None:
        return 'that needs funsor. In your clone of chmc_ns, run: pip install ".[funsor]"'

    def log_prior(trace: Trace, names: Iterable[str]) -> Array:
        return sum((prior_of(trace[name]).log_prob(trace[name]["value"]).sum() for name in names), jnp.zeros(()))

    def both_ways(key: Array) -> tuple[Array, Array]:
        """With all other values ruled out, the sum must be the one term that the model gives by itself."""
        values = _latent_values(joint, key)
        trace, at_zero = (
            joint.trace_at(values),
            joint.trace_at(values | {name: 0 * values[name] for name in joint.summed}),
        )
        summed = joint.sum().one_term(key, values) + log_prior(at_zero, sorted(values.keys() - joint.summed.keys()))
        return summed, log_likelihood_of(trace) + log_prior(trace, values)

    try:
        summed, alone = jax.jit(both_ways)(jax.random.key(0, impl=THREEFRY))
    except Exception as error:  # NumPyro and funsor raise many kinds
        return f"{error!s:.300}"
    if not is_traced(summed) and np.isfinite(alone) and not np.isclose(summed, alone, SAME_DENSITY, SAME_DENSITY):
        return "the model gives another density when their values are stacked along new axes. Index with Vindex."
    return None
