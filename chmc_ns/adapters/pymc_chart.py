"""A PyMC model as a prior and a likelihood. Importing this module imports PyMC."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
import pymc as pm
from jax import Array

from chmc_ns.adapters.pymc_graphs import Converter, Refusal, Tensor, Values, converting, family_of, shape_of
from chmc_ns.adapters.pymc_laws import Law, is_valid, law_of, order_of
from chmc_ns.adapters.pymc_reference import Free, Reference
from chmc_ns.core.keys import THREEFRY, substream
from chmc_ns.core.target import Anchors
from chmc_ns.model.model import LogLikelihood
from chmc_ns.priors import sites
from chmc_ns.priors.anchors import anchors_of
from chmc_ns.priors.charts import Chart, Densities, Kind

Coordinates = dict[str, Array]  # by the names of the parts


class Latent(NamedTuple):
    name: str
    law: Callable[[Values], Law]
    order: int  # 1 or -1 if its last axis rises or falls, else 0


class Part(NamedTuple):
    """One leaf of the coordinates. Those of ordered entries are the lowest and the logarithms of the gaps."""

    name: str
    distribution: dist.Distribution
    order: int

    def draw(self, key: Array) -> Array:
        z = sites.draw(key, self.distribution)
        if self.order:
            z = jnp.sort(z)
            z = z.at[..., 1:].set(jnp.log(jnp.maximum(jnp.diff(z), jnp.finfo(z.dtype).tiny)))
        return jnp.where(is_valid(self.distribution), z, jnp.nan)

    def decode(self, z: Array) -> tuple[Array, Array]:
        if not self.order:
            return sites.decode(self.distribution, z)
        value, log_density = sites.decode(self.distribution, _rising(z))
        # Each of the n! orders of a row is folded onto this one.
        log_density += math.prod(z.shape[:-1]) * math.lgamma(z.shape[-1] + 1) + z[..., 1:].sum()
        turned = self.order * (value[..., -1:] - value[..., :1]) < 0
        return jnp.where(turned, value[..., ::-1], value), log_density

    def own_density(self, z: Array) -> Array:
        return sites.own_density(self.distribution, _rising(z) if self.order else z)

    def anchors(self) -> tuple[Anchors | None, bool]:
        if self.order:
            return None, False
        return anchors_of(self.distribution), sites.has_heavy_tails(self.distribution)


def _rising(z: Array) -> Array:
    return jnp.cumsum(z.at[..., 1:].set(jnp.exp(z[..., 1:])), -1)


class Walk(NamedTuple):
    values: Values
    parts: list[Part]
    log_density: Array  # shape (), of the coordinates
    log_jacobian: Array  # shape (), of the map from the values of the parts to those of the variables


@dataclass(eq=False, repr=False)
class FreeVariables(Chart):
    """The free variables, each in the coordinates of its law given those before it."""

    latents: list[Latent]
    deterministics: dict[str, Callable[[Values], Any]]
    log_likelihood: LogLikelihood
    in_pymc: Reference

    def _walk(self, place: Callable[[Part], Array]) -> Walk:
        """Go through the variables, with each part at the coordinates `place(part)`."""
        values: Values = {}
        parts, total, log_jacobian = [], jnp.zeros(()), jnp.zeros(())
        for name, law_given, order in self.latents:
            law, pieces = law_given(values), []
            for index, distribution in enumerate(law.parts):
                parts.append(Part(f"{name}/{index}" if index else name, distribution, order))
                piece, log_density = parts[-1].decode(place(parts[-1]))
                pieces.append(piece)
                total += log_density
            values[name] = law.join(*pieces)
            log_jacobian += law.log_jacobian(*pieces)
        return Walk(values, parts, total, log_jacobian)

    def _parts(self, z: Coordinates) -> list[Part]:
        return sorted(self._walk(lambda part: z[part.name]).parts, key=lambda part: part.name)

    def draw(self, key: Array) -> Coordinates:
        z: Coordinates = {}
        self._walk(lambda part: z.setdefault(part.name, part.draw(substream(key, len(z)))))
        return z

    def decode(self, z: Coordinates) -> tuple[Values, Array]:
        values, _, log_density, _ = self._walk(lambda part: z[part.name])
        return values | {name: jnp.asarray(f(values)[0]) for name, f in self.deterministics.items()}, log_density

    def own_density(self, z: Coordinates) -> Array:
        walk = self._walk(lambda part: z[part.name])
        return sum((part.own_density(z[part.name]) for part in walk.parts), -walk.log_jacobian)

    def reference(self, parameters: Values) -> Densities:
        return self.in_pymc(parameters)

    def owns(self, log_likelihood: Any) -> bool:
        return log_likelihood is self.log_likelihood

    def anchors(self, z: Coordinates) -> list[tuple[Anchors | None, bool]]:
        return [part.anchors() for part in self._parts(z)]

    def kinds(self) -> dict[str, Kind]:
        parts = self._walk(lambda part: part.draw(jax.random.key(0, impl=THREEFRY))).parts
        return {part.name: Kind.of(part.distribution) for part in parts}


def split(model: Any) -> tuple[LogLikelihood, FreeVariables]:
    if not isinstance(model, pm.Model):
        raise TypeError(f"model is a {type(model).__name__}. Give the pm.Model itself.")
    if not model.free_RVs:
        raise ValueError("The model has no free variables. Give each parameter a prior, without observed.")
    converter = Converter({variable: model.rvs_to_values[variable] for variable in model.observed_RVs})
    shapes: dict[str, jax.ShapeDtypeStruct] = {}
    free: dict[str, Free] = {}

    def latent(variable: Tensor) -> Latent:
        with _blamed_on(variable):
            own = converter.given(variable)
            found = Latent(variable.name, law_of(own, converter), order_of(own, model.rvs_to_transforms[variable]))
            shapes[variable.name] = jax.eval_shape(lambda values: _example(found, values), shapes)
            converter.add(variable, shape_of(own))
            free[variable.name] = Free(own, converter.stand_in(variable))
        return found

    def expression(variable: Tensor) -> Tensor:
        """The value of a deterministic or a potential, or the log density of an observed variable."""
        with _blamed_on(variable):
            own = converter.given(variable)
            if variable not in model.observed_RVs:
                return own
            if family_of(own) == "MinibatchRandomVariable":
                raise Refusal("has a total_size. Remove that, and give all of the data: log Z needs them.")
            return pm.logp(own, converter.stand_in(variable))

    def function(variable: Tensor, output: Tensor) -> Callable[[Values], Any]:
        with _blamed_on(variable):
            found = converter.function([output])
            jax.eval_shape(found, shapes)
        return found

    with converting():
        latents = [latent(variable) for variable in model.free_RVs]
        deterministics = {variable.name: function(variable, expression(variable)) for variable in model.deterministics}
        expressions = {variable: expression(variable) for variable in (*model.observed_RVs, *model.potentials)}
        terms = [function(variable, output) for variable, output in expressions.items()]

    def log_likelihood(params: Values) -> Array:
        return sum((jnp.sum(term(params)[0]) for term in terms), jnp.zeros(()))

    reference = Reference(free, list(expressions.values()))
    return log_likelihood, FreeVariables(latents, deterministics, log_likelihood, reference)


def _example(latent: Latent, values: Values) -> Array:
    """One draw. To trace it runs every function of the law."""
    law = latent.law(values)
    parts = [Part(latent.name, distribution, latent.order) for distribution in law.parts]
    return law.join(*(part.decode(part.draw(jax.random.key(0, impl=THREEFRY)))[0] for part in parts))


@contextmanager
def _blamed_on(variable: Tensor) -> Iterator[None]:
    """PyTensor and JAX raise errors of many types, and none of them names the variable."""
    try:
        yield
    except Refusal as error:
        raise ValueError(f"The variable {variable.name} {error}") from error.__cause__
    except Exception as error:
        raise ValueError(
            f"The variable {variable.name} has no JAX form ({type(error).__name__}: {error!s:.200}). "
            "Check its parameters, and write it with fixed shapes and operations that PyTensor's JAX back end has."
        ) from error
