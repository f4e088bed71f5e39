"""The prior of any other PyMC variable, from PyMC's own density, draws and transform.

Its draws ignore a transform that cuts the prior down, as `ordered` does. So those that it cannot map are rejected, and
the density is then known only up to a constant, which the second stage measures.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pymc as pm
import pytensor.tensor as pt
from jax import Array
from numpyro.distributions import constraints
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import CircularTransform

from chmc_ns.adapters.pymc_back_end import Refusal
from chmc_ns.adapters.pymc_graphs import Converter, Tensor, Values, family_of, is_discrete, shape_of
from chmc_ns.adapters.pymc_host import OnHost, in_numpy
from chmc_ns.adapters.pymc_laws import Law
from chmc_ns.core.keys import THREEFRY, substream

IMPROPER = "FlatRV", "HalfFlatRV", "ICARRV"
TRIAL_DRAWS = 4000  # chosen: they show a point mass or a cut of 0.1%, in about a second
FEWEST_KEPT = 4  # chosen: of those. With fewer, rejection takes longer than the run.
MOST_TRIES = 100 * TRIAL_DRAWS  # derived: a prior that passed the trial all but never needs so many


class Drawn(dist.Distribution):
    """Known by a function that draws it and by its density. All of its entries are one event."""

    def __init__(
        self, draw: Callable[[Array], Array], log_density: Callable[[Array], Array], example: np.ndarray
    ) -> None:
        self._draw, self._log_density = draw, log_density
        whole = example.dtype.kind != "f"
        self._support = constraints.integer_interval(-np.inf, np.inf) if whole else constraints.real
        super().__init__(event_shape=example.shape, validate_args=False)

    @property
    def support(self) -> Any:
        return self._support

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return self._log_density(value)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        assert not sample_shape
        return self._draw(key)


def general_law(
    variable: Tensor, transform: Any, converter: Converter, examples: list[Values]
) -> tuple[Callable[[Values], Law], bool]:
    """Its law, and whether that is known to be normalised. The examples are draws of the variables before it."""
    _check_family(variable, transform)
    inputs = variable.owner.inputs
    forward = variable if transform is None else transform.forward(variable, *inputs)
    trials = _trials(OnHost(forward, converter), examples)
    example, is_cut = trials[0], _checked_cut(trials, transform, converter.is_constant(variable))

    z = pt.tensor(dtype=forward.dtype, shape=example.shape)
    value = z if transform is None else pt.specify_shape(transform.backward(z, *inputs), shape_of(variable))
    jacobian = pt.zeros(()) if transform is None else transform.log_jac_det(z, *inputs).sum()
    try:
        density = pm.logp(variable, value).sum() + jacobian
    except NotImplementedError as error:
        raise Refusal("has no density in PyMC. Build it from standard families, as a pm.Deterministic.") from error
    log_density, join, log_jacobian = (converter.function([x], z) for x in (density, value, jacobian))
    propose = _sampler(forward, example.shape, converter, examples[0])

    def law(values: Values) -> Law:
        draw = partial(propose, jax.lax.stop_gradient(values))
        part = Drawn(partial(_by_rejection, draw) if is_cut else draw, lambda z: log_density(values, z)[0], example)
        return Law((part,), lambda z: join(values, z)[0], lambda z: log_jacobian(values, z)[0])

    return law, not is_cut and _has_its_constant(variable)


def _check_family(variable: Tensor, transform: Any) -> None:
    if family_of(variable) in IMPROPER:
        raise Refusal("has an improper prior, so there is no evidence. Use a proper one, such as a wide Normal.")
    if family_of(variable) == "CensoredRV":
        raise Refusal("is censored, which describes an observation and is not a density. Use pm.Truncated.")
    if is_discrete(variable) and variable.owner.op.ndim_supp:
        raise Refusal("is a vector of counts that are tied together. Write it with scalar discrete priors.")
    if isinstance(transform, CircularTransform):
        raise Refusal("has a circular transform, which only VonMises may have. Remove the transform.")


def _has_its_constant(variable: Tensor) -> bool:
    """People leave constants out of their own densities, and so do some of PyMC's multivariate ones, such as CAR."""
    op = type(variable.owner.op)
    if family_of(variable).startswith("CustomDist"):
        return _logprob.dispatch(op).__name__ != "custom_dist_logp"
    return op.__module__.startswith(("pymc.", "pytensor.")) and not op.__module__.endswith("multivariate")


def _trials(draws: OnHost, examples: list[Values]) -> np.ndarray:
    """Shape (draws, ...): coordinates, with NaN where the transform cannot map a draw."""
    found, failure = [], None
    with in_numpy():
        for seed in range(TRIAL_DRAWS):
            try:
                found.append(draws.evaluate(examples[seed % len(examples)], seed))
            except (NotImplementedError, ValueError) as error:  # or its parameters are invalid in this example
                failure = error
            if seed >= len(examples) and not found:
                raise Refusal(
                    f"cannot be drawn by PyMC ({str(failure).splitlines()[0]:.150}). Check its parameters. "
                    "A CustomDist that is a prior needs dist= or random=."
                ) from failure
    return np.stack(found)


def _checked_cut(trials: np.ndarray, transform: Any, is_constant: bool) -> bool:
    """Whether the transform cuts the prior down. Refuses draws that no density in these coordinates could give."""
    rows = trials.reshape(len(trials), -1).astype(float)
    is_cut = transform is not None and bool(np.isnan(rows).any())
    rows = rows[np.isfinite(rows).all(1)]
    if is_cut and (not is_constant or len(rows) < FEWEST_KEPT):
        why = "over 99.9% of its prior" if is_constant else "a share of its prior that depends on other variables"
        raise Refusal(
            f"has a transform ({type(transform).__name__}) that cuts away {why}. Use pm.Truncated for bounds. "
            "Give ordered entries all the same parameters, or build them as a cumulative sum of positive steps."
        )
    if trials.dtype.kind == "f":
        if (np.diff(np.sort(rows, 0), axis=0) == 0).sum(0).max() > FEWEST_KEPT:
            raise Refusal("has a point mass. Write it as a Bernoulli switch times a continuous variable.")
        size = rows.shape[1]
        if len(rows) > 2 * size and np.linalg.matrix_rank((rows - rows.mean(0)) / rows.std(0), rtol=1e-9) < size:
            raise Refusal("has entries that are tied together. Give it the transform for that, such as simplex.")
    return is_cut


def _sampler(
    output: Tensor, shape: tuple[int, ...], converter: Converter, example: Values
) -> Callable[[Values, Array], Array]:
    """In JAX if PyTensor can draw it there, and otherwise by PyMC's NumPy code."""
    in_jax = converter.sampler(output)
    try:
        jax.eval_shape(in_jax, example, jax.random.key(0, impl=THREEFRY))
    except Exception:  # PyTensor and JAX raise errors of many types
        return partial(OnHost(output, converter).traced, shape)
    return in_jax


def _by_rejection(propose: Callable[[Array], Array], key: Array) -> Array:
    def is_rejected(attempt: tuple[Array, Array]) -> Array:
        tries, z = attempt
        return jnp.isnan(z).any() & (tries < MOST_TRIES)

    def again(attempt: tuple[Array, Array]) -> tuple[Array, Array]:
        return attempt[0] + 1, propose(substream(key, attempt[0]))

    nothing = jnp.full_like(jax.eval_shape(propose, key), jnp.nan)
    return jax.lax.while_loop(is_rejected, again, (jnp.zeros((), int), nothing))[1]
