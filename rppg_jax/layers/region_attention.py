"""RhythmFormer's sparse attention."""

import functools
import math

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.layers.blocks import ConvBlock
from rppg_jax.layers.conv import Conv, split_into_patches
from rppg_jax.layers.transformer import CUBE, POINT, Tokens, fold_temporal_difference


class RegionAttention(nn.Module):
    """Sparse attention with bi-level routing, as in RhythmFormer.

    Each region of tokens attends only to the `top_k` regions whose mean key best matches its mean
    query. Queries and keys come from temporal difference convolutions (TDC).

    Attributes:
        region: A region's size in time, height and width, which must divide the input's.
        top_k: The number of regions that each attends to; all of them, if there are fewer.
    """

    region: tuple[int, int, int] = (1, 2, 2)
    top_k: int = 40
    heads: int = 4
    theta: float = 0.2
    train: bool = False

    @nn.compact
    def __call__(self, x: Tokens) -> Tokens:
        width = x.shape[-1]
        if width % self.heads:
            raise ValueError(f"{self.heads} heads do not divide {width} channels")
        if any(length % size for length, size in zip(x.shape, self.region, strict=False)):
            raise ValueError(f"regions of {self.region} do not divide tokens of {x.shape[:3]}")
        fold = functools.partial(fold_temporal_difference, theta=self.theta)
        tdc = functools.partial(ConvBlock, width, CUBE, self.train, None, use_bias=False, fold=fold)
        values = Conv(width, POINT, use_bias=False, name="value")(x)
        query, key, value = map(self._regions, (tdc(name="query")(x), tdc(name="key")(x), values))

        mean_query, mean_key = (part.astype(jnp.float32).mean(axis=1) for part in (query, key))
        match = jax.lax.stop_gradient(mean_query @ mean_key.T)
        _, routes = jax.lax.top_k(match, min(self.top_k, len(match)))
        query, key, value = (
            part.reshape(len(routes), -1, self.heads, width // self.heads)
            for part in (query / math.sqrt(width), key[routes], value[routes])
        )
        weights = jax.nn.softmax(jnp.einsum("rqhc,rkhc->rhqk", query, key).astype(jnp.float32))
        mixed = jnp.einsum("rhqk,rkhc->rqhc", weights.astype(x.dtype), value)

        counts = split_into_patches(x, self.region).shape[:6:2]
        mixed = mixed.reshape(*counts, *self.region, width).transpose(0, 3, 1, 4, 2, 5, 6)
        local = Conv(width, CUBE, depthwise=True, name="local")(values)
        return Conv(width, POINT, name="project")(mixed.reshape(x.shape) + local)

    @nn.nowrap
    def _regions(self, x: Tokens) -> Float[Array, "region token channel"]:
        grouped = split_into_patches(x, self.region).transpose(0, 2, 4, 1, 3, 5, 6)
        return grouped.reshape(-1, math.prod(self.region), x.shape[-1])
