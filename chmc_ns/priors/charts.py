"""Put every kind of prior behind one interface, the `Chart`: coordinates in which chains can move.

`chart_of` turns what the user gave as a prior into a chart, from which `model` builds its functions of one flat vector.
The charts here serve a pytree of NumPyro distributions, a unit cube and a `Prior`. Those of NumPyro and PyMC models are
in `adapters`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import Enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from chmc_ns.core.keys import substream
from chmc_ns.core.target import Anchors
from chmc_ns.priors import sites, stacks
from chmc_ns.priors.names import name_of
from chmc_ns.priors.passengers import Passenger
from chmc_ns.priors.prior import Periodic, Prior, PyTree, UnitCube
from chmc_ns.priors.supports import innermost
from chmc_ns.priors.transforms import Ramp, strictly_between

DISTRIBUTION_METHODS = "log_prob", "logpdf", "logpmf", "ln_prob"  # these mark a distribution of another library
# Whether a chart may sum discrete parameters out, and leave out unused ones. It is false for a stored run that sampled
# them, whose coordinates must stay as they were.
SUMS_OUT = ContextVar("sums_out", default=True)


@contextmanager
def summing_out(allowed: bool) -> Iterator[None]:
    """Set `SUMS_OUT` for the length of a `with` block."""
    token = SUMS_OUT.set(allowed)
    try:
        yield
    finally:
        SUMS_OUT.reset(token)


class Kind(Enum):
    """How the coordinates of one leaf behave."""

    REAL = 0
    DISCRETE = 1
    PERIODIC = 2
    LOGARITHMIC = 3  # real, and far out the logarithm of the value or of its distance from a bound
    SIMPLEX = 4  # the logits that break a stick into shares, which are logarithmic far out too

    @staticmethod
    def of(distribution: dist.Distribution) -> "Kind":
        if sites.is_discrete(distribution):
            return Kind.DISCRETE
        if sites.is_periodic(distribution):
            return Kind.PERIODIC
        if isinstance(innermost(distribution), dist.Dirichlet):
            return Kind.SIMPLEX
        return Kind.LOGARITHMIC if sites.is_logarithmic(distribution) else Kind.REAL


class Densities(NamedTuple):
    """The log densities that a modelling library itself gives at one point. None stands for one that it cannot give."""

    log_likelihood: float | None
    log_prior: float | None  # of the user's parameters, as `Chart.own_density` is
    normalised: bool = True  # if not, the library's prior is known to be off by a constant


class Chart(ABC):
    """A prior in coordinates z, a pytree of real arrays.

    A subclass must draw z, map z to the user's parameters, and say what kind each leaf is. The other methods have
    defaults that suit a prior with no constraints, no hierarchy and no other library behind it.
    """

    normalised: bool = True  # whether the density of z is known to integrate to one
    dear: bool = False  # whether the likelihood that was converted with it calls a black box

    @abstractmethod
    def draw(self, key: Array) -> PyTree:
        """Draw one point from the prior, and give its coordinates."""

    @abstractmethod
    def decode(self, z: PyTree) -> tuple[PyTree, Array]:
        """Give the user's parameters at z, and the log density of z, which includes the Jacobian."""

    @abstractmethod
    def kinds(self) -> PyTree:
        """Give a pytree like z, with the `Kind` of each leaf."""

    def own_density(self, z: PyTree) -> Array:
        """Give the log density of the user's parameters at z, with no Jacobian."""
        return self.decode(z)[1]

    def reference(self, parameters: PyTree) -> Densities | None:
        """Evaluate a converted model by its own library's code on the user's own data, to check the conversion.

        The parameters are one sample, in NumPy arrays. Whatever the library raises is passed on. A prior that was not
        converted gives None.
        """
        return None

    def owns(self, log_likelihood: Any) -> bool:
        """Tell whether this likelihood was converted together with this prior, and so is the one of `reference`."""
        return False

    def anchors(self, z: PyTree) -> list[tuple[Anchors | None, bool]] | None:
        """Give, for each leaf of z, its anchors and whether it has heavy tails. Give None if no leaf has parents."""
        return None

    def walls(self, z: PyTree) -> Array | None:
        """Give the constraints at z, of shape (walls,), or None if there are none. All are >= 0 where z is allowed."""
        return None

    def normals(self, z: PyTree) -> PyTree | None:
        """Give the normals that the user supplied for the walls, or None. They are like z, with a leading axis."""
        return None


def is_distribution(value: Any) -> bool:
    return isinstance(value, dist.Distribution)


@dataclass
class Independent(Chart):
    """The chart of a pytree of independent NumPyro distributions.

    A `Delta` has no coordinates, and nor has a leaf that is not a number, such as an activation function.
    """

    tree: PyTree

    def __post_init__(self) -> None:
        named, self.structure = jax.tree.flatten_with_path(self.tree, is_leaf=is_distribution)
        if not named:
            raise ValueError("prior is empty. Give a NumPyro distribution, a pytree of them, or a Prior.")
        self.leaves: list[dist.Distribution] = []  # those that have coordinates
        self.fixed: dict[int, Array | Passenger] = {}  # the others, by place
        alone = not any(is_distribution(leaf) for _, leaf in named)
        for place, (path, leaf) in enumerate(named):
            if not is_distribution(leaf):
                _check_passenger(name_of(path), leaf, alone)
                self.fixed[place] = Passenger(leaf)
            elif isinstance(inner := innermost(leaf), dist.Delta):
                self.fixed[place] = jnp.broadcast_to(inner.v, leaf.shape())
            else:
                sites.check(name_of(path), leaf)
                self.leaves.append(leaf)

    def _arranged(self, free: Iterable[Any], others: dict[int, Any]) -> PyTree:
        """Rebuild the tree, with `free` at the leaves that have coordinates, and elsewhere `others` or None."""
        remaining, places = iter(free), range(len(self.leaves) + len(self.fixed))
        return jax.tree.unflatten(
            self.structure, [others.get(i) if i in self.fixed else next(remaining) for i in places]
        )

    def draw(self, key: Array) -> PyTree:
        def draw(leaf: dist.Distribution, index: Array) -> tuple[Array, Array]:
            return sites.draw(substream(key, index), leaf), jnp.zeros(())

        return self._arranged(stacks.each(draw, self.leaves, range(len(self.leaves)))[0], {})

    def decode(self, z: PyTree) -> tuple[PyTree, Array]:
        values, log_density = stacks.each(sites.decode, self.leaves, jax.tree.leaves(z))
        return self._arranged(values, self.fixed), log_density

    def own_density(self, z: PyTree) -> Array:
        return stacks.each(lambda leaf, z: (z, sites.own_density(leaf, z)), self.leaves, jax.tree.leaves(z))[1]

    def kinds(self) -> PyTree:
        return self._arranged(map(Kind.of, self.leaves), {})


def _check_passenger(name: str, leaf: Any, alone: bool) -> None:
    """Refuse a leaf that was surely meant as a parameter. It is `alone` if the tree holds no distribution."""
    is_class, kind = isinstance(leaf, type), type(leaf).__name__
    if (
        not isinstance(leaf, bool | np.bool_ | str)
        and not is_class
        and (np.isscalar(leaf) or hasattr(leaf, "__array__"))
    ):
        raise TypeError(
            f"The prior of {name} is a bare number or array. Give a NumPyro distribution, "
            "or fix the parameter with numpyro.distributions.Delta(value)."
        )
    if alone or isinstance(leaf, Prior | Chart) or any(hasattr(leaf, method) for method in DISTRIBUTION_METHODS):
        raise TypeError(
            f"The prior of {name} is {f'the class {leaf.__name__}' if is_class else f'a {kind}'}. "
            "Give a NumPyro distribution, such as Normal(0.0, 1.0). A prior transform goes in Prior.from_unit_cube."
        )


class Cube(Independent):
    """The chart of a `UnitCube`, which is unconstrained like any other uniform prior.

    z is a list of up to two arrays: the bounded axes, and then the periodic ones. The coordinate of an axis in
    `normal_axes` is instead the normal quantile of u.
    """

    def __init__(self, cube: UnitCube) -> None:
        bounded = [axis for axis in range(cube.ndim) if axis not in cube.periodic]
        self.transform, self.normal = cube.transform, np.isin(bounded, cube.normal_axes)
        self.order = np.argsort(bounded + list(cube.periodic))
        parts = (dist.Uniform, len(bounded)), (Periodic, len(cube.periodic))
        super().__init__([family(jnp.zeros(size), 1.0) for family, size in parts if size])

    def draw(self, key: Array) -> PyTree:
        z = super().draw(key)
        if self.normal.any():
            z[0] = jnp.where(self.normal, jax.random.normal(substream(key, len(z)), z[0].shape), z[0])
        return z

    def decode(self, z: PyTree) -> tuple[PyTree, Array]:
        u, log_density = self.in_cube(z)
        return self.transform(u), log_density

    def in_cube(self, z: PyTree) -> tuple[Array, Array]:
        """Give the point u of the cube at z, and the log density of z, without calling the user's transform."""
        parts, log_density = super().decode(z)
        if self.normal.any():
            parts[0] = jnp.where(self.normal, strictly_between(jax.scipy.special.ndtr(z[0]), 0.0, 1.0), parts[0])
            log_density += jnp.where(self.normal, jax.scipy.stats.norm.logpdf(z[0]) - Ramp.log_density(z[0]), 0).sum()
        return jnp.concatenate(parts)[self.order], log_density


@dataclass
class Walled(Chart):
    """The chart of a `Prior`, whose coordinates are the user's own parameters and whose constraints are walls."""

    prior: Prior

    def __post_init__(self) -> None:
        self.example = jax.eval_shape(lambda key: self.prior.sample(key), jax.random.key(0))

    def kinds(self) -> PyTree:
        return jax.tree.map(
            lambda leaf: Kind.REAL if jnp.issubdtype(leaf.dtype, jnp.floating) else Kind.DISCRETE,
            self.example,
        )

    def draw(self, key: Array) -> PyTree:
        leaves, structure = jax.tree.flatten(self.kinds())
        key, *cell_keys = jax.random.split(key, len(leaves) + 1)
        return jax.tree.map(
            lambda value, kind, k: sites.spread(k, value) if kind is Kind.DISCRETE else value,
            self.prior.sample(key),
            self.kinds(),
            jax.tree.unflatten(structure, cell_keys),
        )

    def _values(self, z: PyTree) -> PyTree:
        """Give the parameters at z, by rounding each discrete coordinate down to its integer."""
        return jax.tree.map(lambda x, kind: jnp.floor(x).astype(int) if kind is Kind.DISCRETE else x, z, self.kinds())

    def decode(self, z: PyTree) -> tuple[PyTree, Array]:
        values = self._values(z)
        log_density = jnp.asarray(self.prior.log_density(values))
        if log_density.shape:
            raise ValueError(f"The prior's log_density has shape {log_density.shape}. Sum it to a scalar.")
        return values, log_density

    def walls(self, z: PyTree) -> Array | None:
        if self.prior.constraint is None:
            return None
        return as_walls(self.prior.constraint(self._values(z)))

    def normals(self, z: PyTree) -> PyTree | None:
        return None if self.prior.normal is None else self.prior.normal(self._values(z))


def as_walls(value: PyTree) -> Array:
    """Flatten what a user's constraint returned into one vector. Refuse booleans, which have no gradient."""
    walls = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(value)])
    if walls.dtype == bool:
        raise TypeError("constraint returned booleans. Return numbers that are >= 0 where a point is allowed.")
    return walls.astype(float)


def as_normals(value: PyTree, num_walls: int) -> Array:
    """Flatten what a user's `normal` returned into shape (walls, dim)."""
    return jnp.hstack([jnp.reshape(leaf, (num_walls, -1)) for leaf in jax.tree.leaves(value)]).astype(float)


def chart_of(prior: Any) -> Chart:
    """Give the chart for anything that a user may pass as a prior."""
    if isinstance(prior, Chart):
        return prior
    if isinstance(prior, UnitCube):
        return Cube(prior)
    return Walled(prior) if isinstance(prior, Prior) else Independent(prior)
