"""jax.numpy under a trace, and NumPy on the host.

What a run does only once takes far longer to compile than to do. Written with this module, the same source is part
of the one program under `jit`, and needs no compilation outside it. Any name not defined here is that of the library.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy
import numpy as np
import scipy.linalg
import scipy.special
from jax import Array, lax
from threadpoolctl import ThreadpoolController

from chmc_ns.core import devices, lanes
from chmc_ns.core.keys import fast_key, generator, substream

NEGLIGIBLE = 50  # a difference of logs beyond which the smaller adds nothing
BLOCK_NUMBERS = 2**20  # the numbers in a block of `in_blocks`, chosen to take a few megabytes
ALIGNMENT = 64  # bytes: XLA wants an array to begin at a multiple of this

Carry = TypeVar("Carry")
Either = Any  # an array that is NumPy's on the host, and is handed to code that is annotated for JAX

_host = ContextVar("host", default=False)


def __getattr__(name: str) -> Any:
    return getattr(np if _host.get() else jnp, name)


def on_host() -> bool:
    """Tell whether the library in use is NumPy, as it is inside `host`."""
    return _host.get()


@contextmanager
def host(wanted: bool = True) -> Iterator[None]:
    """Use NumPy in this block, where `float` is always float64. As in JAX, NaN and infinity raise no warning."""
    token = _host.set(wanted)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _host.reset(token)


def one_thread(wanted: bool = True) -> AbstractContextManager[Any]:
    """Limit BLAS to one thread in a block. On a busy machine, threads make our small products tens of times slower."""
    return _thread_pools().limit(limits=1, user_api="blas") if wanted else nullcontext()


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def fetch(tree: Any) -> Any:
    """Turn the leaves into arrays of the library in use."""
    return jax.tree.map(np.asarray if on_host() else jnp.asarray, tree)


def choose(flag: Any, first: Carry, second: Carry) -> Carry:
    """Give the first pytree if the flag holds, and else the second.

    On a CPU it is a branch, which leaves nothing to compile for each leaf. A branch would stop any other device.
    """
    if on_host() or isinstance(flag, bool):
        return first if flag else second
    kinds = jax.tree.map(jnp.result_type, first, second)
    first, second = (jax.tree.map(lambda x, kind: jnp.asarray(x, kind), tree, kinds) for tree in (first, second))
    if not devices.is_serial():
        return jax.tree.map(partial(lax.select, jnp.asarray(flag, bool)), first, second)
    return lax.cond(flag, lambda: first, lambda: second)


def choose_rows(flags: Any, first: Carry, second: Carry) -> Carry:
    """Choose between two pytrees as `where` does, with flags for the leading axes of each leaf."""
    library = np if on_host() else jnp
    return jax.tree.map(
        lambda a, b: library.where(library.expand_dims(flags, tuple(range(flags.ndim, a.ndim))), a, b), first, second
    )


def when(flag: Any, work: Callable[[], Carry], otherwise: Carry) -> Carry:
    """Give `work()` if the flag holds, and else `otherwise`.

    Under vmap the work is skipped if no lane wants it, where a plain `lax.cond` would always do it.
    """
    if on_host() or isinstance(flag, bool):
        return work() if flag else otherwise
    flag = lanes.and_wanted(flag)
    with lanes.only_if(lambda: flag):
        return lax.cond(devices.any_lane(flag), lambda: choose(flag, work(), otherwise), lambda: otherwise)


def each(function: Callable[[Any], Any], rows: Any) -> Any:
    """Apply the function to each row, and stack the results. Under a trace it is compiled once."""
    if on_host():
        return jax.tree.map(lambda *parts: np.stack(parts), *map(function, rows))
    return jax.vmap(function)(rows)


def in_blocks(function: Callable[[Any], Any], rows: Any) -> Any:
    """Give `function(rows)`, for a function that treats each row alone.

    On the host it takes a block of rows at a time, or NumPy would hold every intermediate array for all rows at once.
    """
    if not on_host():
        return function(rows)
    blocks = np.array_split(rows, -(-rows.size // BLOCK_NUMBERS))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *map(function, blocks))


def while_loop(going: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry) -> Carry:
    def step(carry: Carry) -> Carry:
        with lanes.only_if(lambda: going(carry)):
            return body(carry)

    if not on_host():
        return lax.while_loop(lambda carry: lanes.and_wanted(going(carry)), step, carry)
    while going(carry):
        carry = body(carry)
    return carry


def fori_loop(first: Any, stop: Any, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
    def step(index: Array, carry: Carry) -> Carry:
        with lanes.only_if(lambda: index < stop):
            return body(index, carry)

    if not on_host():
        return lax.fori_loop(first, stop, step, carry)
    for index in range(first, stop):
        carry = body(index, carry)
    return carry


def put(table: Any, index: Any, values: Any) -> Any:
    """Give a copy of the table, with these values at this index."""
    if not on_host():
        return jnp.asarray(table).at[index].set(values)
    table = np.array(table)
    table[index] = values
    return table


def row(table: Any, index: Any, axis: int = 0) -> Any:
    """Give `table[index]` along an axis, for one index that is not negative, which leaves far less to compile."""
    if on_host():
        return np.moveaxis(table, axis, 0)[index] if axis else table[index]
    return lax.dynamic_index_in_dim(table, index, axis, keepdims=False, allow_negative_indices=False)


def take(table: Any, rows: Any) -> Any:
    """Give `table[rows]`, for rows that are not negative. Fractions are dropped, and a row past the end is the last."""
    if on_host():
        return np.take(table, np.asarray(rows).astype(np.intp), axis=0, mode="clip")
    rows = rows if jnp.issubdtype(rows.dtype, np.integer) else rows.astype(np.int32)
    return jnp.asarray(table).at[rows].get(mode="clip", wrap_negative_indices=False)


def with_row(table: Any, index: Any, values: Any) -> Any:
    """Do as `put` does, for one index that is not negative, which leaves less to compile."""
    if on_host():
        return put(table, index, values)
    return lax.dynamic_update_index_in_dim(
        table, jnp.asarray(values, table.dtype), index, 0, allow_negative_indices=False
    )


def diagonal(matrix: Any) -> Any:
    """Give the diagonal of a square matrix. JAX's own is some thirty operations, since it differs between devices."""
    return (
        matrix.ravel()[:: len(matrix) + 1]
        if on_host()
        else lax.slice(matrix.ravel(), [0], [matrix.size], [len(matrix) + 1])
    )


def divmod(count: Any, divisor: Any) -> tuple[Any, Any]:
    """Give the quotient and the remainder of whole numbers that are not negative, with no tests of their signs."""
    if on_host():
        return np.divmod(count, divisor)
    divisor = jnp.asarray(divisor, count.dtype)
    return lax.div(count, divisor), lax.rem(count, divisor)


def sum_by(labels: Array, values: Array, size: int) -> Array:
    """Sum the values that have each label from 0 to size - 1."""
    if on_host():
        return np.bincount(labels.ravel(), np.broadcast_to(values, labels.shape).ravel(), size)  # type: ignore[return-value]
    return jnp.zeros(size, values.dtype).at[labels].add(values)


def running_max(values: Any, reverse: bool = False) -> Any:
    """Give the cumulative maximum along the last axis, from its end if `reverse`."""
    if not on_host():
        return lax.cummax(values, values.ndim - 1, reverse)
    order = slice(None, None, -1 if reverse else 1)
    return np.maximum.accumulate(values[..., order], -1)[..., order]


def logsumexp(values: Any, axis: int | None = None) -> Any:
    library = np if on_host() else jnp
    peak = library.max(values, axis, keepdims=True)
    peak = library.where(library.isfinite(peak), peak, 0)
    return library.log(library.exp(values - peak).sum(axis)) + library.squeeze(peak, axis)


def add_logs(first: Any, second: Any) -> Any:
    """Give `logaddexp` of the two. NumPy's own is several times slower, and JAX's has more to compile."""
    library = np if on_host() else jnp
    gap = abs(first - second)
    return library.maximum(first, second) + library.log1p(
        library.exp(-library.where(gap < NEGLIGIBLE, gap, NEGLIGIBLE))
    )


def special(name: str) -> Callable[..., Any]:
    """Give the function of this name from scipy.special, or under a trace from jax.scipy.special."""
    return getattr(scipy.special if on_host() else jax.scipy.special, name)


def cholesky_solve(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Give the lower Cholesky factor L and L^-1 right, by LAPACK, or NaN if the matrix is not positive definite."""
    if not on_host():
        root = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return root, jax.scipy.linalg.solve_triangular(root, right, lower=True)
    try:
        factor: Any = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.nan * matrix, np.nan * right
    return factor, scipy.linalg.solve_triangular(factor, right, lower=True, check_finite=False)


def empty_aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Allocate a NumPy array that JAX can take over on a CPU without a copy. A run's samples can be a gigabyte."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.empty(size + ALIGNMENT, np.uint8)
    skip = -raw.ctypes.data % ALIGNMENT
    return raw[skip : skip + size].view(dtype).reshape(shape)


def take_and_append(table: Any, rows: Any, more: Any) -> Any:
    """Give these rows of the table, followed by `more`, without a second copy of either."""
    if not on_host():
        return table[jnp.append(rows, jnp.zeros(len(more), rows.dtype))].at[len(rows) :].set(more)
    joined = empty_aligned((len(rows) + len(more), *more.shape[1:]), more.dtype)
    np.take(table, rows, axis=0, out=joined[: len(rows)], mode="clip")
    joined[len(rows) :] = more
    return joined


def normal(key: Array, stream: Any, shape: tuple[int, ...]) -> Any:
    """Draw standard normal numbers from one of the streams of a key from `standard_key`.

    The host and a trace use different generators, so they give different numbers.
    """
    if on_host():
        return generator(key, stream).standard_normal(shape)
    return jax.random.normal(fast_key(substream(key, stream)), shape, jnp.float32).astype(float)
