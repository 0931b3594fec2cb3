"""First values of kernels."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, PRNGKeyArray

# Of a standard normal cut off at 2.
TRUNCATED_DEVIATION = 0.87962566103423978
FEWEST_DRAWS = 1 << 14


def lecun_normal(
    key: PRNGKeyArray, shape: Sequence[int], dtype: DTypeLike = jnp.float32
) -> Float[Array, "*shape"]:
    """A LeCun normal initialiser, like Flax's but faster to compile.

    It slices a flat draw of one of a few lengths. Drawn in its own shape, each 5D kernel would take
    two seconds to compile.
    """
    count, length = math.prod(shape), FEWEST_DRAWS
    while length < count:
        length *= 4
    draws = jax.random.truncated_normal(key, -2, 2, (length,), dtype)[:count].reshape(shape)
    variance = jnp.array(1 / math.prod(shape[:-1]), dtype)
    return draws * (jnp.sqrt(variance) / jnp.array(TRUNCATED_DEVIATION, dtype))
