"""Split the data of a catalogue into what its objects share and what each has of its own.

`run_batch` makes a `Catalogue` from its arguments. The model is traced once, and `chunks` fills in each object's data.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from types import FunctionType, MethodType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from chmc_ns.core import xp
from chmc_ns.core.devices import POINTS_PER_CORE
from chmc_ns.core.keys import THREEFRY
from chmc_ns.core.weights import evenly
from chmc_ns.intake.opening import widened
from chmc_ns.model.arguments import WrappedIntegers, check_integers
from chmc_ns.model.likelihood import Likelihood
from chmc_ns.model.model import LogLikelihood, Model
from chmc_ns.model.overruns import extreme_rows
from chmc_ns.model.tracing import build_model
from chmc_ns.nested.state import MARKER
from chmc_ns.priors.charts import is_distribution
from chmc_ns.storage.same_model import gap

COMPARED_OBJECTS = 3  # chosen: one may have no data, and each costs two traces
PADDING = "Data of unequal length must be padded to one length, with a mask."


class Problem(NamedTuple):
    """What `run` would be given for one object."""

    log_likelihood: LogLikelihood
    prior: Any
    args: tuple[Any, ...]


class Template(NamedTuple):
    """The model of every object."""

    shared: Model  # with None for the data that differ between objects
    own_data: Callable[[list[np.ndarray]], dict[int, Array]]  # from the rows of some objects, to those data by place


@dataclass(frozen=True)
class Catalogue:
    log_likelihood: LogLikelihood | None
    prior: Any
    structure: Any  # of args
    leaves: list[Any]  # of args, with None for those that are columns
    columns: dict[int, np.ndarray]  # by place among the leaves, each with a leading axis of objects

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def rows(self, objects: np.ndarray | int) -> list[np.ndarray]:
        """Give the data of these objects in native byte order, since JAX refuses the big-endian numbers of FITS."""
        return [np.asarray(column[objects], column.dtype.newbyteorder("=")) for column in self.columns.values()]

    def problem(self, row: list[Any]) -> Problem:
        """Give the likelihood, the prior and the args of the object that has this row of data."""
        own = dict(zip(self.columns, row, strict=True))
        args = self.structure.unflatten([own.get(place, leaf) for place, leaf in enumerate(self.leaves)])
        prior = self.prior(*args) if isinstance(self.prior, FunctionType | MethodType | partial) else self.prior
        if self.log_likelihood is not None:
            return Problem(self.log_likelihood, prior, args)
        if not (isinstance(prior, tuple) and len(prior) == 2):
            raise TypeError(
                "With a log_likelihood of None, prior must be a function of one object's args that returns "
                "(log_likelihood, prior), such as functools.partial(chmc_ns.from_numpyro, model)."
            )
        return Problem(prior[0], prior[1], ())

    def model(self, number: int) -> Model:
        """Trace the model of one object, with its data known."""
        return build_model(*self.problem(self.rows(number)))

    def outermost(self) -> set[int]:
        """List the first object, and those that hold the lowest and the highest of each array of integers."""
        labels = [column for column in self.columns.values() if column.dtype.kind in "iu" and column.size]
        return {0, *extreme_rows(labels)}

    def needs_float64(self) -> bool:
        """Tell whether float32 would make another model of it, to judge by draws of the prior for a few objects."""
        for number in np.unique(evenly(COMPARED_OBJECTS, len(self))).tolist():
            if (wide := widened(partial(self.model, number))) is None:
                return False
            try:
                narrow = Likelihood(model := self.model(number), model.batch_size(None))
            except WrappedIntegers:
                return True
            with xp.host():
                # The key is fixed, so that the precision follows from the model alone.
                draws = narrow.draw(jax.random.key(0, impl=THREEFRY), 0, POINTS_PER_CORE)
                rough = narrow.values(draws).log_likelihood
                with jax.enable_x64(True):
                    exact = Likelihood(wide, wide.batch_size(None)).values(draws).log_likelihood
                if gap(np.fmax(exact, MARKER), np.fmax(rough, MARKER)):
                    return True
        return False

    def template(self) -> Template:
        """Trace the user's functions once, for no object in particular."""
        shared = []
        for column in self.columns.values():
            check_integers(column)

        @jax.jit
        def own_data(row: list[Array]) -> dict[int, Any]:
            model = build_model(*self.problem(row))
            own = {place: x for place, x in enumerate(model.data) if isinstance(x, jax.core.Tracer)}
            rest: list[Any] = [None if place in own else x for place, x in enumerate(model.data)]
            shared.append(model.with_data(rest))
            return own

        jax.eval_shape(own_data, self.rows(0))
        return Template(shared[0], jax.jit(jax.vmap(own_data)))


def of_object(shared: Model, own: dict[int, Array]) -> Model:
    """Give the model of one object, from the data that all share and those that are its own."""
    data = [own.get(place, x) for place, x in enumerate(shared.data)]
    return replace(shared, data=data, derived=shared.program.derive(data))


def catalogue_of(log_likelihood: LogLikelihood | None, prior: Any, args: Any, in_axes: Any) -> Catalogue:
    """Check the arguments of `run_batch`, and set apart the arrays that have a row for each object."""
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple. For one argument write args=(data,).")
    named, structure = jax.tree.flatten_with_path(tuple(args), is_leaf=is_distribution)
    leaves, columns, sizes = [leaf for _, leaf in named], dict[int, np.ndarray](), dict[int, str]()
    for place, axis in enumerate(_axes(in_axes, tuple(args))):
        if axis is not None:
            name = "args" + jax.tree_util.keystr(named[place][0])
            columns[place], leaves[place] = _column(name, leaves[place], axis), None
            sizes.setdefault(len(columns[place]), name)
    if len(sizes) > 1:
        found = " and ".join(f"{name} has {size:,}" for size, name in list(sizes.items())[:2])
        raise ValueError(
            f"Each array needs one row for each object, but {found}. "
            f"Give None in in_axes for an argument that all objects share. {PADDING}"
        )
    if not any(sizes):
        raise ValueError("There are no objects. Give args with a row for each, and an in_axes that is not all None.")
    return Catalogue(log_likelihood, prior, structure, leaves, columns)


def _axes(in_axes: Any, args: tuple[Any, ...]) -> list[Any]:
    """Give an axis or None for each leaf of args, as `jax.vmap` would read `in_axes`."""

    def spread(axis: Any, part: Any) -> list[Any]:
        return [axis] * len(jax.tree.leaves(part, is_distribution))

    in_axes = tuple(in_axes) if isinstance(in_axes, list) else in_axes
    if not all(isinstance(axis, int | np.integer) for axis in jax.tree.leaves(in_axes)):
        raise TypeError(f"in_axes is {in_axes!r:.60}. Give whole numbers, and None for what all objects share.")
    try:
        return jax.tree.leaves(jax.tree.map(spread, in_axes, args, is_leaf=_is_none), _is_none)
    except ValueError:
        raise ValueError(
            f"in_axes is {in_axes!r:.60}, which does not match the {len(args)} args. "
            "Give one axis for all, or a tuple with an axis or None for each."
        ) from None


def _is_none(node: Any) -> bool:
    return node is None


def _column(name: str, leaf: Any, axis: int) -> np.ndarray:
    """Give an argument with its objects on the first axis. It is no copy, so the data may stay in a memory map."""
    if np.ma.is_masked(leaf):
        raise ValueError(f"{name} is a masked array, and JAX would ignore the mask. Give its data and its mask apart.")
    if hasattr(leaf, "columns") or getattr(getattr(leaf, "dtype", None), "names", None):
        raise TypeError(f"{name} is a table. Give a dictionary of its columns.")
    column = np.asarray(leaf)
    if column.dtype.kind not in "biufc" or not -column.ndim <= axis < column.ndim:
        raise ValueError(
            f"{name} is not an array of numbers with an axis {axis}. "
            f"If all objects share it, give None for it in in_axes. {PADDING}"
        )
    return np.moveaxis(column, axis, 0)
