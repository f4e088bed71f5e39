"""Estimate what one evaluation of a likelihood costs, from its traced operations.

A clock would be more exact, but then the same key would not give the same answer. `Program` keeps the price, and the
plan of a run reads it to choose the emulator, and the values that the search for missed modes can afford.
"""

import math
from collections.abc import Iterable

from jax.extend.core import JaxprEqn, jaxprs_in_params

# A price is in elementwise operations. The weights are rough ratios of times on a CPU, for a batch of points.
TRANSCENDENTAL = 8
MULTIPLY_ADD = 0.2  # within a product or a factorisation of matrices
PASSES = 50  # A loop whose length depends on the data is taken to make so many passes, as an ODE solver might.

_TRANSCENDENTALS = "exp expm1 log log1p logistic pow sin cos tan tanh sinh cosh asinh atan2 erf erfc erf_inv lgamma"
_FACTORISATIONS = {"cholesky": 1, "lu": 2, "qr": 4, "eigh": 20, "svd": 40, "eig": 60}  # times n^3 / 6 multiply-adds


def price_of(equations: Iterable[JaxprEqn]) -> float:
    """Add up the prices of these operations, and of all that they hold. Code outside JAX has an infinite price."""
    return sum(map(_price, equations), 0.0)


def _price(equation: JaxprEqn) -> float:
    name, params = equation.primitive.name, equation.params
    if "callback" in name or name == "ffi_call":
        return math.inf
    if inner := [price_of(jaxpr.eqns) for jaxpr in jaxprs_in_params(params)]:
        return max(inner) if name == "cond" else sum(inner) * (PASSES if name == "while" else params.get("length", 1))

    inputs: list[tuple[int, ...]]
    inputs, outputs = ([getattr(x.aval, "shape", ()) for x in side] for side in (equation.invars, equation.outvars))
    size = max(map(math.prod, outputs), default=0)
    if name == "dot_general":
        return MULTIPLY_ADD * size * math.prod(inputs[0][axis] for axis in params["dimension_numbers"][0][0])
    if name == "conv_general_dilated":
        return MULTIPLY_ADD * size * math.prod(inputs[1]) / inputs[1][params["dimension_numbers"].rhs_spec[0]]
    if name == "triangular_solve":
        return MULTIPLY_ADD * size * inputs[0][-1]
    if name in _FACTORISATIONS:
        return MULTIPLY_ADD * _FACTORISATIONS[name] * math.prod(inputs[0]) * min(inputs[0][-2:]) / 6
    if name in ("fft", "sort"):
        return size * TRANSCENDENTAL * math.log2(size + 1)
    if name.startswith("reduce"):
        return math.prod(inputs[0])
    return size * (TRANSCENDENTAL if name in _TRANSCENDENTALS.split() else 1)
