"""A PyMC model as a prior and a likelihood. Importing this module imports PyMC."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pymc as pm
from jax import Array
from pymc.pytensorf import constant_fold
from pytensor.scalar import Cast

from chmc_ns.adapters.pymc_back_end import Refusal, building_graphs
from chmc_ns.adapters.pymc_graphs import Converter, Tensor, Values, family_of, shape_of
from chmc_ns.adapters.pymc_laws import Law, law_of, order_of, validity_of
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
    is_valid: Callable[[Values], Array] | None  # of its parameters; None if they always are

    def given(self, values: Values) -> tuple[Law, list["Part"]]:
        with _named(self.name):
            law, valid = self.law(values), self.is_valid(values) if self.is_valid else None
        names = [self.name, *(f"{self.name}/{index}" for index in range(1, len(law.parts)))]
        return law, [Part(name, part, self.order, valid) for name, part in zip(names, law.parts, strict=True)]


class Part(NamedTuple):
    """One leaf of the coordinates. Those of ordered entries are the lowest and the logarithms of the gaps.

    Where its parameters are invalid, the coordinates are standard normal and the likelihood rules the point out.
    So the prior stays normalised, and log Z loses the mass of those points, as the integral of PyMC's density does.
    """

    name: str
    distribution: dist.Distribution
    order: int
    valid: Array | None  # shape (); None if it always is

    def _if_valid(self, value: Array, otherwise: Any) -> Array:
        return value if self.valid is None else jnp.where(self.valid, value, otherwise)

    def draw(self, key: Array) -> Array:
        z = sites.draw(key, self.distribution)
        if self.order:
            z = jnp.sort(z)
            z = z.at[..., 1:].set(jnp.log(jnp.maximum(jnp.diff(z), jnp.finfo(z.dtype).tiny)))
        return self._if_valid(z, jax.random.normal(key, z.shape))

    def decode(self, z: Array) -> tuple[Array, Array]:
        value, log_density = self._decode(z)
        return self._if_valid(value, 1), self._if_valid(log_density, jax.scipy.stats.norm.logpdf(z).sum())

    def _decode(self, z: Array) -> tuple[Array, Array]:
        if not self.order:
            return sites.decode(self.distribution, z)
        value, log_density = sites.decode(self.distribution, _rising(z))
        # Each of the n! orders of a row is folded onto this one.
        log_density += math.prod(z.shape[:-1]) * math.lgamma(z.shape[-1] + 1) + z[..., 1:].sum()
        turned = self.order * (value[..., -1:] - value[..., :1]) < 0
        return jnp.where(turned, value[..., ::-1], value), log_density

    def own_density(self, z: Array) -> Array:
        return self._if_valid(sites.own_density(self.distribution, _rising(z) if self.order else z), -jnp.inf)

    def anchors(self) -> tuple[Anchors | None, bool]:
        if self.order:
            return None, False
        anchors = jax.tree.map(lambda x: self._if_valid(x, 0.0), anchors_of(self.distribution))
        return anchors, sites.has_heavy_tails(self.distribution)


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
    deterministics: dict[str, Callable[[Values], Array]]
    log_likelihood: LogLikelihood
    in_pymc: Reference

    def _walk(self, place: Callable[[Part], Array]) -> Walk:
        """Go through the variables, with each part at the coordinates `place(part)`."""
        values: Values = {}
        parts, total, log_jacobian = [], jnp.zeros(()), jnp.zeros(())
        for latent in self.latents:
            (law, own), pieces = latent.given(values), []
            parts += own
            for part in own:
                piece, log_density = part.decode(place(part))
                pieces.append(piece)
                total += log_density
            values[latent.name] = law.join(*pieces)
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
        return values | {name: f(values) for name, f in self.deterministics.items()}, log_density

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
            law, order = law_of(own, converter), order_of(own, model.rvs_to_transforms[variable])
            found = Latent(variable.name, law, order, validity_of(own, converter))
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
            # A density of the user's own may have a use for NaN.
            if not family_of(own).startswith("CustomDist") and _has_nan(converter.stand_in(variable)):
                raise Refusal(
                    "has NaN among its observed values. Leave those out, or give observed as a plain NumPy array, "
                    "whose gaps PyMC imputes."
                )
            return pm.logp(own, converter.stand_in(variable))

    def function(variable: Tensor, output: Tensor) -> Callable[[Values], Array]:
        converted = converter.function([output])

        def found(values: Values) -> Array:
            with _named(variable.name):
                return jnp.asarray(converted(values)[0])

        with _blamed_on(variable):
            jax.eval_shape(converted, shapes)
        return found

    with building_graphs():
        latents = [latent(variable) for variable in model.free_RVs]
        deterministics = {variable.name: function(variable, expression(variable)) for variable in model.deterministics}
        expressions = {variable: expression(variable) for variable in (*model.observed_RVs, *model.potentials)}
        terms = [function(variable, output) for variable, output in expressions.items()]

    def log_likelihood(params: Values) -> Array:
        total = sum((jnp.sum(term(params)) for term in terms), jnp.zeros(()))
        for latent in latents:
            if latent.is_valid:
                total = jnp.where(latent.is_valid(params), total, -jnp.inf)
        return total

    reference = Reference(free, list(expressions.values()))
    return log_likelihood, FreeVariables(latents, deterministics, log_likelihood, reference)


def _example(latent: Latent, values: Values) -> Array:
    """One draw. To trace it runs every function of the law."""
    law, parts = latent.given(values)
    return law.join(*(part.decode(part.draw(jax.random.key(0, impl=THREEFRY)))[0] for part in parts))


def _has_nan(data: Tensor) -> bool:
    # A cast to integers would hide it.
    while data.owner and isinstance(getattr(data.owner.op, "scalar_op", None), Cast):
        data = data.owner.inputs[0]
    (value,) = constant_fold([data], raise_not_constant=False)
    return isinstance(value, np.ndarray | np.generic) and bool(np.isnan(value).any())


class Refused(ValueError):
    """A refusal that names its variable."""


@contextmanager
def _named(name: str) -> Iterator[None]:
    """A refusal may also come during a run, if that has another precision than the call of `from_pymc` had."""
    try:
        yield
    except Refusal as error:
        raise Refused(f"The variable {name} {error}") from error.__cause__


@contextmanager
def _blamed_on(variable: Tensor) -> Iterator[None]:
    """PyTensor and JAX raise errors of many types, and none of them names the variable."""
    try:
        with _named(variable.name):
            yield
    except Refused:
        raise
    except Exception as error:
        raise ValueError(
            f"The variable {variable.name} has no JAX form ({type(error).__name__}: {error!s:.200}). "
            "Check its parameters, and write it with fixed shapes and operations that PyTensor's JAX back end has."
        ) from error
