"""Outside a trace, the arguments of NumPy functions stay on the host, and JAX works in 64 bits for them."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from chmc_ns.adapters.numpy_calls import Functions, Workers
from chmc_ns.adapters.numpy_extras import Extras
from chmc_ns.core import xp
from chmc_ns.core.devices import is_traced
from chmc_ns.priors.prior import CubeLikelihood, PyTree, UnitCube

FEW_POINTS = 64  # chosen: so many are transformed without the pool, since a checkpoint must not wait for that

_numbers = itertools.count()


class Ticket(NamedTuple):
    """What compiled code is given in place of the arguments. Its callback finds them by the number."""

    number: Any  # ()


class Binding:
    """The user's functions, with their arguments and the settings that they were called under."""

    def __init__(self, functions: Functions, workers: Workers, args: tuple[Any, ...]) -> None:
        self.functions, self.workers, self.args = functions, workers, args
        self.ticket = Ticket(np.int32(next(_numbers)))
        self.x64, self.errors = jax.enable_x64.value, np.geterr()
        self.extras = Extras()
        self.answer: Callable[[np.ndarray], np.ndarray] = self.levels  # what a callback asks

    @contextmanager
    def users_settings(self) -> Iterator[None]:
        with jax.enable_x64(self.x64), xp.host(False), np.errstate(**self.errors):
            yield

    def replies(self, u: np.ndarray) -> Iterator[np.ndarray]:
        """log L at points of the cube, a few at a time."""
        u = np.asarray(u, float)
        for levels, extras in self.workers.map(partial(self.functions.both, self.args), u):
            own, u = np.split(u, [len(levels)])
            self.extras.add(own, extras, self.functions.vectorized)
            yield levels

    def levels(self, u: np.ndarray) -> np.ndarray:
        with self.users_settings():
            return np.concatenate(list(self.replies(u)))


BINDINGS: dict[int, Binding] = {}


def transformed(functions: Functions, workers: Workers, u: np.ndarray) -> PyTree:
    """The parameters at these points of the cube, as floats like theirs."""
    # Batches are filled up with repeats.
    distinct, place = np.unique(u.reshape(-1, u.shape[-1]).astype(float), axis=0, return_inverse=True)
    workers = workers if len(distinct) > FEW_POINTS else replace(workers, pool=None)
    join = np.concatenate if functions.vectorized else np.stack
    table = jax.tree.map(lambda *x: join(x), *workers.map(functions.transform, distinct))
    return jax.tree.map(lambda x: x[place.reshape(u.shape[:-1])].astype(u.dtype), table)


@contextmanager
def bound(log_likelihood: Any, prior: Any, args: Any, x64: bool, *inputs: Any) -> Iterator[Binding | None]:
    """None unless these two are a pair from `from_numpy`, and neither `args` nor the other inputs are traced."""
    paired = isinstance(log_likelihood, CubeLikelihood) and isinstance(prior, UnitCube)
    paired = paired and log_likelihood.transform is prior.transform
    if not paired or not isinstance(args, tuple | list) or is_traced(leaves_of(args), inputs):
        yield None
        return
    binding = log_likelihood.bind(tuple(args))
    BINDINGS[int(binding.ticket.number)] = binding
    try:
        with jax.enable_x64(x64 or binding.x64):
            yield binding
    finally:
        del BINDINGS[int(binding.ticket.number)]


def leaves_of(args: Any) -> Any:
    """The arguments, or none if JAX cannot even look into them, as into a dictionary with keys of unlike types."""
    try:
        jax.tree.leaves(args)
    except (TypeError, ValueError):
        return ()
    return args
