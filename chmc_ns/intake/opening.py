"""From the user's functions to the model that a call works on, and the precision that it works in.

Users write their constants and hold their data in float64. With JAX's default of float32 those overflow, underflow and
round, and the model becomes another. So outside a trace we compute in float64 whatever JAX's setting, for the length of
the call alone.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax

from chmc_ns.adapters.numpy_binding import Binding, bound, leaves_of
from chmc_ns.core.devices import is_traced
from chmc_ns.core.settings import tried_in_float64
from chmc_ns.model.model import LogLikelihood, Model
from chmc_ns.model.program import CALLBACKS
from chmc_ns.model.tracing import build_model


@contextmanager
def opened(
    log_likelihood: LogLikelihood, prior: Any, args: Any, wide: bool, *inputs: Any, **options: Any
) -> Iterator[tuple[Model, Binding | None]]:
    """Trace the model, and hold JAX at the precision of that trace during the block.

    Args:
        wide: Whether float64 is wanted. It is not for a stored run that began in float32.
        inputs: The other arguments of the call. If any is traced, JAX's own precision holds.
        options: Those of `build_model`.

    Yields:
        The model, and the binding of its functions if they are in NumPy.
    """
    with bound(log_likelihood, prior, args, wide, *inputs) as binding:

        def build() -> Model:
            return build_model(log_likelihood, prior, (binding.ticket,) if binding else args, **options)

        model = widened(build) if wide and not is_traced(leaves_of(args), inputs) else None
        with jax.enable_x64(model is not None or jax.enable_x64.value):
            yield model or build(), binding


def widened(build: Callable[[], Model]) -> Model | None:
    """Build the model in float64 while JAX is set to float32. Give None if that cannot be done, or need not be.

    It cannot be done for a model that fixes float32 itself, as the carry of a loop may. Nor for one with a callback
    that is to return 64 bits, since JAX calls that in a thread which keeps the global setting. Nor for a likelihood
    that draws random numbers from a key of its own, since those would be others.
    """
    model = None if jax.enable_x64.value else tried_in_float64(build)
    for name, function in model.program.functions.items() if model else ():
        barred = (*CALLBACKS, "random_bits") if name == "log_likelihood" else CALLBACKS
        outputs = (
            x for equation in function.equations() if equation.primitive.name in barred for x in equation.outvars
        )
        if any(x.aval.dtype.name.endswith(("64", "128")) for x in outputs):  # type: ignore[attr-defined]
            return None
    return model
