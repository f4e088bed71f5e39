"""Floats as 32-bit words, along a last axis. A callback may run in a thread where JAX would round 64 bits."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def to_words(x: Any) -> Any:
    """Pass a callback the floats themselves too, so that JAX sees that there is no derivative."""
    return (np.ascontiguousarray(x[..., None]) if isinstance(x, np.ndarray) else x[..., None]).view(np.uint32)


def from_words(words: Any) -> Any:
    words = np.ascontiguousarray(words) if isinstance(words, np.ndarray) else words
    return words.view(f"f{4 * words.shape[-1]}")[..., 0]


def words_of_shape(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((*shape, jnp.result_type(float).itemsize // 4), np.uint32)
