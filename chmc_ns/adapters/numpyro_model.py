"""Split a NumPyro model into a prior and a likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers

from chmc_ns.core.keys import THREEFRY, substream
from chmc_ns.core.settings import own_settings
from chmc_ns.core.target import Anchors
from chmc_ns.model.model import LogLikelihood
from chmc_ns.model.tracing import NEEDS_VALUES
from chmc_ns.priors import sites
from chmc_ns.priors.anchors import anchors_of
from chmc_ns.priors.charts import Chart, Kind

Site = dict[str, Any]


@own_settings()
def from_numpyro(model: Callable[..., Any], *args: Any, **kwargs: Any) -> tuple[LogLikelihood, Any]:
    """`(log_likelihood, prior)` for a NumPyro model, called as `model(*args, **kwargs)`.

    Latent sites are the prior. Observed sites and factors, with their scales and masks, are the
    likelihood. Samples are a dictionary of the latent and the deterministic sites.
    """
    prior = Joint(jax.tree_util.Partial(model), args, kwargs)
    prior.check()
    return jax.tree_util.Partial(_log_likelihood, prior), prior


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _unmasked(distribution: dist.Distribution) -> dist.Distribution:
    if isinstance(distribution, dist.MaskedDistribution):
        return _unmasked(distribution.base_dist)
    if isinstance(distribution, dist.ExpandedDistribution):
        return _unmasked(distribution.base_dist).expand(distribution.batch_shape)
    if isinstance(distribution, dist.Independent):
        return _unmasked(distribution.base_dist).to_event(distribution.reinterpreted_batch_ndims)
    return distribution


def _is_masked(distribution: dist.Distribution) -> bool:
    wrapped = isinstance(distribution, dist.ExpandedDistribution | dist.Independent)
    return _is_masked(distribution.base_dist) if wrapped else isinstance(distribution, dist.MaskedDistribution)


def _prior_of(site: Site) -> dist.Distribution:
    distribution, shape = _unmasked(site["fn"]), site["kwargs"].get("sample_shape")
    return distribution.expand_by(shape) if shape else distribution


@jax.tree_util.register_pytree_node_class
@dataclass(eq=False, repr=False)
class Joint(Chart):
    """The latent sites, each unconstrained given those before it, since its support may depend on them."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def tree_flatten(self) -> tuple[list[Any], Any]:
        """Arrays and floats are data. Integers often size a plate, so they are fixed."""
        leaves, structure = jax.tree.flatten((self.model, self.args, self.kwargs))
        sizes = tuple(leaf if isinstance(leaf, int | np.integer) else None for leaf in leaves)
        return [leaf if size is None else None for leaf, size in zip(leaves, sizes, strict=True)], (
            structure,
            sizes,
        )

    @classmethod
    def tree_unflatten(cls, fixed: Any, leaves: list[Any]) -> "Joint":
        structure, sizes = fixed
        return cls(
            *jax.tree.unflatten(
                structure, [leaf if size is None else size for leaf, size in zip(leaves, sizes, strict=True)]
            )
        )

    def trace(self, value_at: Callable[[Site], Any]) -> dict[str, Site]:
        def substitute(site: Site) -> Any:
            name = site["name"]
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise ValueError(f"The plate {name} subsamples the data. Remove subsample_size: log Z needs all of it.")
            if site["type"] in ("param", "mutable"):
                raise ValueError(
                    f"The site {name} is a numpyro.{site['type']}. Give it a prior, or pass it as an argument."
                )
            return value_at(site) if _is_latent(site) else None

        # NumPyro's control flow asks for a key, but every draw is replaced.
        seeded = handlers.seed(self.model, jax.random.key(0))
        return handlers.trace(handlers.substitute(seeded, substitute_fn=substitute)).get_trace(
            *self.args, **self.kwargs
        )

    def _draw(self, key: Array) -> tuple[dict[str, Array], dict[str, Site]]:
        z: dict[str, Array] = {}

        def value_at(site: Site) -> Array:
            name, prior = site["name"], _prior_of(site)
            if "_scan_current_index" in site["infer"]:
                raise ValueError(
                    f"The latent site {name} is inside NumPyro's scan. Draw it before the scan, as a whole array."
                )
            sites.check(name, prior)
            z[name] = sites.draw(substream(key, len(z)), prior)
            return sites.decode(prior, z[name])[0]

        return z, self.trace(value_at)

    def draw(self, key: Array) -> dict[str, Array]:
        return self._draw(key)[0]

    def decode(self, z: dict[str, Array]) -> tuple[dict[str, Array], Array]:
        log_densities = []

        def value_at(site: Site) -> Array:
            value, log_density = sites.decode(_prior_of(site), z[site["name"]])
            log_densities.append(log_density)
            return value

        trace = self.trace(value_at)
        shown = {name: site for name, site in trace.items() if _is_latent(site) or site["type"] == "deterministic"}
        return {name: site["value"] for name, site in shown.items()}, sum(log_densities, jnp.zeros(()))

    def own_density(self, z: dict[str, Array]) -> Array:
        trace = self.trace(lambda site: sites.decode(_prior_of(site), z[site["name"]])[0])
        return sum((sites.own_density(_prior_of(trace[name]), z[name]) for name in z), jnp.zeros(()))

    def anchors(self, z: dict[str, Array]) -> list[tuple[Anchors | None, bool]]:
        trace = self.trace(lambda site: sites.decode(_prior_of(site), z[site["name"]])[0])
        priors = [_prior_of(trace[name]) for name in sorted(z)]
        return [(anchors_of(prior), sites.has_heavy_tails(prior)) for prior in priors]

    def kinds(self) -> dict[str, Kind]:
        trace = self._draw(jax.random.key(0, impl=THREEFRY))[1]
        return {name: Kind.of(_prior_of(site)) for name, site in trace.items() if _is_latent(site)}

    def check(self) -> None:
        """Refuse, by name, the sites that would make log Z meaningless."""
        masked: list[str] = []

        def inspect(key: Array) -> None:
            latent = [site for site in self._draw(key)[1].values() if _is_latent(site)]
            if not latent:
                raise ValueError("The model has no latent sites. Give each parameter a numpyro.sample without obs.")
            masked.extend(site["name"] for site in latent if _is_masked(site["fn"]))

        # Shapes are enough, unless there is a mask. To draw numbers would compile each operation by itself.
        key = jax.random.key(0, impl=THREEFRY)
        try:
            jax.eval_shape(inspect, key)
        except NEEDS_VALUES:
            inspect(key)
        if masked:
            trace = self._draw(key)[1]
            values = {name: site["value"] for name, site in trace.items() if _is_latent(site)}
            for name in masked:
                self._check_mask(name, trace[name], values)

    def _log_joint(self, values: dict[str, Array]) -> Array:
        trace = self.trace(lambda site: values[site["name"]])
        return sum((_log_prob(site) for site in trace.values() if site["type"] == "sample"), jnp.zeros(()))

    def _check_mask(self, name: str, site: Site, values: dict[str, Array]) -> None:
        """A masked latent has no prior. That is harmless only if nothing depends on it, as in padding."""
        prior = _prior_of(site)
        masked = (site["fn"].log_prob(values[name]) == 0) & (prior.log_prob(values[name]) != 0)
        other = jnp.where(
            jnp.expand_dims(masked, range(-prior.event_dim, 0)), prior.sample(jax.random.key(1)), values[name]
        )
        before, after = self._log_joint(values), self._log_joint({**values, name: other})
        if not isinstance(after, jax.core.Tracer) and not np.allclose(before, after, equal_nan=True):
            raise ValueError(
                f"The latent site {name} is masked where the model uses it, so its prior is improper. "
                "Remove the mask, or impute with obs_mask."
            )


def _log_prob(site: Site) -> Array:
    intermediates = (site["intermediates"],) if site["intermediates"] else ()
    scale = 1 if site["scale"] is None else site["scale"]
    return jnp.sum(scale * site["fn"].log_prob(site["value"], *intermediates))


def _log_likelihood(prior: Joint, params: dict[str, Array]) -> Array:
    total = jnp.zeros(())
    for site in prior.trace(lambda site: params[site["name"]]).values():
        if site["type"] == "sample" and site["is_observed"]:
            total += _log_prob(site)
        elif site["type"] == "sample" and site["scale"] is not None:
            # The prior holds one power of a scaled latent's density, and the rest goes here.
            total += _log_prob(site) - _log_prob({**site, "scale": None})
    return total
