"""Estimate how many likelihoods fit in memory at once.

The estimate comes from the arrays that one traced evaluation holds at the same time. `Program` keeps it as the batch
size of a run whose user gives none.
"""

import math
from typing import Any

from jax.extend.core import JaxprEqn, jaxprs_in_params

from chmc_ns.core import devices
from chmc_ns.model.graph import Function, Slot, slots_among

NO_LIMIT = 2**14  # Derived: no stage of a default run has so many points in a batch, so such a limit is dropped.


def batch_size_for(function: Function, shared: set[Slot]) -> int | None:
    """Give the number of evaluations of a function that fit on the device, or None if any batch fits.

    The `shared` values are held once for the whole batch, and are not counted. XLA fuses operations, so the size errs
    low.
    """
    needed: dict[Slot, int] = {}  # the bytes of each value that a later operation reads
    sizes = {
        slot: _bytes(variable)
        for operation in function.operations
        for slot, variable in zip(operation.outputs, operation.equation.outvars, strict=True)
        if slot not in shared
    }
    held, peak = 0, 1
    for operation in reversed(function.operations):
        if shared.issuperset(operation.outputs):
            continue
        for slot in slots_among([*operation.inputs, *operation.outputs]):
            if slot not in needed:
                needed[slot] = sizes.get(slot, 0)
                held += needed[slot]
        peak = max(peak, held + _inner_bytes(operation.equation))
        held -= sum(needed.pop(slot) for slot in operation.outputs)
    size = max(devices.working_bytes() // peak, 1)
    return size if size < NO_LIMIT else None


def _inner_bytes(equation: JaxprEqn) -> int:
    """Estimate the bytes of the largest step inside a loop, a branch or a function with its own derivative."""
    steps = (step for inner in jaxprs_in_params(equation.params) for step in inner.eqns)
    return max((2 * sum(map(_bytes, step.outvars)) + _inner_bytes(step) for step in steps), default=0)


def _bytes(variable: Any) -> int:
    kind = variable.aval
    return math.prod(kind.shape) * kind.dtype.itemsize if hasattr(kind, "dtype") else 0
