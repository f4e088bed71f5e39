"""`jax.jit`, with a way to compile ahead of need.

Compilation is a large part of a short run. So the model, the drivers and the emulator wrap their programs in
`Compiled`, which can compile in another thread, and with options that make it quicker on a CPU.
"""

import math
import os
from collections.abc import Callable
from concurrent import futures
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jaxlib

from chmc_ns.core import xp
from chmc_ns.core.devices import default_device, is_traced, without_sharding_types

# On a CPU these cut compilation by a third, and the code runs as fast. Later XLA has only the new emitters.
CPU_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 1}
if jaxlib.__version__.startswith("0.10."):
    CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False


class Compiled:
    """A function under jit, with fixed keywords. With `donate`, its first argument is updated in place.

    Give `calls_out` if it may call back to Python.
    """

    def __init__(
        self, function: Callable[..., Any], donate: bool = False, calls_out: bool = False, **static: Any
    ) -> None:
        def traced(*args: Any) -> Any:
            with xp.host(False):
                return without_sharding_types(lambda *args: function(*args, **static), *args)

        traced.__name__ = function.__name__
        # An input that is not used may still say which devices to run on.
        self._inner = jax.jit(traced, keep_unused=True)
        self._outer = jax.jit(traced, keep_unused=True, donate_argnums=(0,) * donate, compiler_options=_options())
        self._calls_out = calls_out
        self._ahead: Future[Any] | None = None
        self.used = False  # whether it has run outside a trace

    def __call__(self, *args: Any) -> Any:
        if not xp.on_host() and is_traced(args):
            # An enclosing vmap over a sharded axis must see the types come off.
            return without_sharding_types(self._inner, *args)
        if self._ahead is not None:
            self._ahead.exception()  # only waits: the call will raise any error
        self.used = True
        return self._outer(*self._arrived(args, jax.enable_x64.value))

    def shapes(self, *args: Any) -> Any:
        """Give the shapes and dtypes of the result for these arguments, without running the function."""
        return self._outer.eval_shape(*args)

    def executable(self, *args: Any) -> Callable[..., Any]:
        """Compile for arguments like these. The result can be called in any thread, whatever JAX's settings there."""
        program, wide = self._outer.lower(*args).compile(), jax.enable_x64.value
        return lambda *args: program(*self._arrived(args, wide))

    def prepare(self, *args: Any) -> None:
        """Start to compile for arguments like these, in another thread. Only the first request is heeded."""
        if self._ahead is None and not self.used:
            pool = ThreadPoolExecutor(1)
            self._ahead = pool.submit(self._outer.lower(*args).compile)
            pool.shutdown(wait=False)

    def wait(self, seconds: float) -> bool:
        """Wait up to so many seconds for the compilation that `prepare` began, and tell whether it has ended."""
        return self._ahead is None or bool(
            futures.wait([self._ahead], None if seconds == math.inf else max(seconds, 0)).done
        )

    def _arrived(self, args: tuple[Any, ...], wide: bool) -> tuple[Any, ...]:
        """Wait for the arguments of a program that calls out to reach the device. `wide` says whether float64 is on.

        The program then runs in the caller's thread. Otherwise it takes one of XLA's, and its callback may wait for
        another to copy a large array. On one core there is no other, so it would wait for ever.
        """
        if not self._calls_out:
            return args
        with jax.enable_x64(wide):
            return jax.block_until_ready(jax.device_put(args))


def _options() -> dict[str, Any] | None:
    """Give the compiler options for a CPU, less those that the user has set in XLA_FLAGS, or None on another device."""
    if default_device().platform != "cpu":
        return None
    return {name: value for name, value in CPU_OPTIONS.items() if name not in os.environ.get("XLA_FLAGS", "")}
