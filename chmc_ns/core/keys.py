"""The caller's random key."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

THREEFRY = "threefry2x32"


def checked_key(key: Any) -> Array:
    """One typed key, from `jax.random.key` or the older `jax.random.PRNGKey`."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype == jnp.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(f"key is {key!r:.40}, not a JAX random key. Pass jax.random.key(seed) first.")
    if shape:
        raise ValueError(f"key has shape {shape}. Pass one key, and use jax.vmap for several.")
    return key


def standard_key(key: Array) -> Array:
    """A key of JAX's usual generator, which all of NumPyro's samplers accept, drawn from any key."""
    return jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl=THREEFRY)


def fast_key(key: Array) -> Array:
    """Philox is three times as fast on a CPU. But XLA fails to compile it for several devices."""
    if jax.device_count() > 1:
        return key
    return jax.random.wrap_key_data(jax.random.key_data(key)[:2], impl="philox4x32")
