"""Take in a model that is one log density on unbounded coordinates, in JAX or in plain NumPy.

`evidence_from_draws` calls `as_model` if it is given no prior, and so do the functions that go on from its result.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from chmc_ns.adapters.numpy_calls import Functions
from chmc_ns.adapters.words import from_words, to_words, words_of_shape
from chmc_ns.core.failures import remembered
from chmc_ns.intake.opening import opened
from chmc_ns.model.model import LogLikelihood
from chmc_ns.priors.flat import Flat
from chmc_ns.priors.prior import PyTree


def as_model(log_density: LogLikelihood, samples: PyTree, args: Any) -> tuple[LogLikelihood, Flat, Any]:
    """Give a likelihood, a prior and args whose evidence is the integral of the density.

    `samples` are points of it, along a leading axis. The entries of a dictionary that the density does not read are
    left out, since its integral over those has no end.
    """
    samples = jax.tree.map(lambda x: np.asarray(x, float), samples)
    prior = Flat(*(jax.tree.map(lambda x, moment=moment: moment(x, 0), samples) for moment in (np.mean, np.std)))
    try:
        with opened(log_density, prior, args, True) as (model, _):
            function = model.program.functions["log_likelihood"]
    except Exception:
        if not callable(log_density) or not isinstance(args, tuple | list):
            raise
        # If NumPy fails too, the error is the user's own.
        in_numpy = _InNumPy(Functions(log_density, np.asarray, vectorized=False), tuple(args))
        in_numpy.at(jax.tree.map(lambda x: x[0], samples))
        return in_numpy, prior, ()
    if isinstance(samples, dict):
        read = jax.tree.unflatten(jax.tree.structure(samples), np.isin(function.arguments, function.reads()))
        names = [name for name in samples if any(jax.tree.leaves(read[name]))] or list(samples)
        prior = Flat(*({name: own[name] for name in names} for own in (prior.centre, prior.scale)))
    return log_density, prior, args


@dataclass(frozen=True, eq=False)
class _InNumPy:
    """A log density in NumPy, as a function that JAX can trace. Under `vmap`, a whole batch is one callback."""

    functions: Functions
    args: tuple[Any, ...]

    def __call__(self, parameters: PyTree) -> Array:
        ranks, words = jax.tree.map(np.ndim, parameters), jax.tree.map(to_words, parameters)
        answer = partial(self._answer, ranks)
        return from_words(jax.pure_callback(answer, words_of_shape(()), parameters, words, vmap_method="broadcast_all"))

    def at(self, point: PyTree) -> float:
        return self.functions.log_likelihood(self.args, point).levels.item()

    def _answer(self, ranks: PyTree, _: PyTree, words: PyTree) -> np.ndarray:
        points = jax.tree.map(lambda x: from_words(np.asarray(x)), words)
        first, rank = jax.tree.leaves(points)[0], jax.tree.leaves(ranks)[0]
        levels = np.empty(first.shape[: first.ndim - rank], first.dtype)
        with remembered():
            for index in np.ndindex(levels.shape):
                levels[index] = self.at(jax.tree.map(lambda x, index=index: x[index].astype(float), points))
        return to_words(levels)
