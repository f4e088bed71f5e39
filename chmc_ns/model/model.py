"""A likelihood, its arguments and a prior, as one pytree of functions of a flat vector.

That vector, z, is a position in the sampler's coordinates. `tracing.build_model` makes the `Model`, and every later
stage works with it in place of the user's functions. The kernel knows it only as a `Target`, which `Model.target` and
`Model.posterior` give.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from chmc_ns.core.compiling import Compiled
from chmc_ns.core.sizes import optional_size
from chmc_ns.core.target import Anchors, Hierarchy, Target, with_gradient
from chmc_ns.model.derivatives import likelihood_input
from chmc_ns.model.hierarchies import Block, joined
from chmc_ns.model.labellings import find_labellings, find_sticks
from chmc_ns.model.program import Program
from chmc_ns.priors.charts import Kind
from chmc_ns.priors.prior import PyTree

LogLikelihood = Callable[..., Any]


class Layout(NamedTuple):
    """What the trace shows of the coordinates and of the likelihood, whatever the values of the data."""

    names: tuple[str, ...]  # for each coordinate, the name of its parameter
    kinds: tuple[Kind, ...]  # for each coordinate
    own_coordinates: bool  # whether the user wrote the density that the chains follow
    normalised: bool  # whether that density is known to be normalised
    gradients: str  # "reverse", "forward" or "none"
    batches: bool  # whether the functions have a rule for vmap
    calls_out: bool  # whether the likelihood calls code outside JAX
    hierarchy: tuple[Block, ...]  # empty if no latent has a location or scale that others set
    sums_out: bool = True  # if not, sites marked for enumeration are sampled, as an earlier run did
    shapes: tuple[tuple[int, ...], ...] = ()  # of the arrays of coordinates, in order


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    """The traced model, as a pytree.

    Its leaves are every number that the user's functions read, tracers too, so `vmap` and `grad` see them. Its methods
    take one position z of shape (dim,).
    """

    data: list[Array]
    derived: list[Array] | None  # costly results of the data alone, computed once; None to compute them in each call
    program: Program = field(metadata={"static": True})
    layout: Layout = field(metadata={"static": True})

    @property
    def dim(self) -> int:
        return len(self.layout.kinds)

    @property
    def logarithmic(self) -> np.ndarray:
        """Shape (dim,): the coordinates whose parameters can underflow, overflow, or round onto a bound."""
        return np.array([kind in (Kind.LOGARITHMIC, Kind.SIMPLEX) for kind in self.layout.kinds])

    def batch_size(self, given: int | None) -> int | None:
        """Give the user's batch size, or else as many evaluations as fit in memory. None means no limit."""
        return optional_size("batch_size", given, np.inf) or self.program.batch_size

    def draw(self, key: Array) -> Array:
        """Draw one position from the prior."""
        return self._call("draw", jax.random.key_data(key))

    def parameters(self, z: Array) -> PyTree:
        """Give the user's parameters at z."""
        return self._call("parameters", z)

    def log_prior(self, z: Array) -> Array:
        """Give the log density of the prior in the sampler's coordinates."""
        return self._call("log_prior", z)

    def log_prior_and_gradient(self, z: Array) -> tuple[Array, Array]:
        return self._call("log_prior_and_gradient", z)

    def log_likelihood(self, z: Array) -> Array:
        return self._excused(z, self._call("log_likelihood", self._call(likelihood_input(self.program.functions), z)))

    def log_likelihood_and_gradient(self, z: Array) -> tuple[Array, Array]:
        level, gradient = self._call("log_likelihood_and_gradient", z)
        return self._excused(z, level), gradient

    def _excused(self, z: Array, level: Array) -> Array:
        """Give `level`, which is log L at z, with -inf in place of a NaN for which the likelihood is not to blame.

        That is so where the prior has no finite density, or where a parameter underflows or overflows. Either value
        rules the point out, but a NaN is also reported to the user.
        """
        log_prior = self.log_prior(jax.lax.stop_gradient(z))
        excused = ~jnp.isfinite(log_prior)
        if self.logarithmic.any():
            limit, reach = -np.log(jnp.finfo(z.dtype).tiny), jnp.max(jnp.where(self.logarithmic, jnp.abs(z), 0))
            # At half of the limit the square of a scale underflows or overflows. A NaN there is excused if the prior's
            # density is tiny too.
            excused |= (reach > limit) | (reach > limit / 2) & (log_prior < -limit / 4)
        return jnp.where(jnp.isnan(level) & excused, -np.inf, level)

    def likelihood_input(self, z: Array) -> PyTree:
        """Give what the likelihood takes: the parameters, or the point of the unit cube if it starts from that."""
        return self._call(likelihood_input(self.program.functions), z)

    def own_density(self, z: Array) -> Array | None:
        """Give the prior's log density in the user's own parameters, or None if the model was built without it."""
        return self._call("own_density", z) if "own_density" in self.program.functions else None

    def anchors(self, z: Array) -> Anchors:
        """Give the location and the log scale of each coordinate's prior, given the other coordinates."""
        blocks = self.layout.hierarchy
        return joined(blocks, self._call("anchors", jnp.split(z, np.cumsum([block.size for block in blocks])[:-1])))

    @property
    def hierarchy(self) -> Hierarchy | None:
        """The anchors and levels that partial non-centring needs, or None if the model has no hierarchy."""
        blocks = self.layout.hierarchy
        if not blocks:
            return None
        sizes, levels, heavy = zip(*blocks, strict=True)
        return Hierarchy(self.anchors, np.repeat(levels, sizes), np.repeat(heavy, sizes))

    def compiled(self, function: Callable[..., Any], **static: Any) -> Compiled:
        """Give `function` under jit, with `static` as fixed keywords.

        The compiled code is kept with the model's program, and is freed when that falls out of use. `jax.jit` alone
        would keep code for each of thousands of models.
        """
        key = function, *static.items()
        if key not in self.program.compiled:
            # The layout will not do, since a model and its emulated twin share their code.
            self.program.compiled[key] = Compiled(function, calls_out=self.program.calls_out, **static)
        return self.program.compiled[key]

    def with_data(self, data: list[Array]) -> "Model":
        """Give the same functions of other data. `derived` is dropped, so that derivatives reach those data."""
        return replace(self, data=data, derived=None)

    def _call(self, name: str, *arguments: Any) -> Any:
        """Call one of the program's functions, by name, on this model's data."""

        def function(model: Model, *arguments: Any) -> Any:
            return model.program.call(name, model.data, model.derived, *arguments)

        return self._batched(function)(self, *arguments)

    def _batched(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Make `vmap` loop over the function if the model has no rule for batches."""
        return function if self.layout.batches else jax.custom_batching.sequential_vmap(function)

    def _optional(self, name: str) -> Callable[[Array], Array] | None:
        return (lambda z: self._call(name, z)) if name in self.program.functions else None

    def target(self, threshold: Array | float = -np.inf) -> Target:
        """Give the prior, restricted to log L > threshold, as a target for the kernel."""
        return Target(
            log_density=with_gradient(self.log_prior, self.log_prior_and_gradient),
            level=self.log_likelihood,
            level_and_gradient=self.log_likelihood_and_gradient,
            threshold=threshold,
            walls=self._optional("walls"),
            normals=self._optional("normals"),
            discrete=np.array([kind is Kind.DISCRETE for kind in self.layout.kinds]),
            periodic=np.array([kind is Kind.PERIODIC for kind in self.layout.kinds]),
            hierarchy=self.hierarchy,
            has_gradient=self.layout.gradients != "none",
            labellings=find_labellings(self.layout.names, self.layout.kinds, self.layout.shapes),
            sticks=find_sticks(self.layout.kinds, self.layout.shapes),
        )

    def posterior(self, offset: Array | float, jacobian: bool = True) -> Target:
        """Give the target whose density is prior * likelihood / exp(offset).

        With `jacobian` that is the density of z. Without it, it is the density of the user's parameters, for which the
        model must have been built with `own_density`.
        """
        log_likelihood, prior = with_gradient(self.log_likelihood, self.log_likelihood_and_gradient), self.target()

        def log_density(z: Array) -> Array:
            log_prior = prior.log_density(z) if jacobian else self._call("own_density", z)
            return log_likelihood(z) - offset + log_prior

        return Target.of_density(
            log_density,
            walls=prior.walls,
            normals=prior.normals,
            discrete=prior.discrete,
            periodic=prior.periodic,
            hierarchy=prior.hierarchy,
        )
