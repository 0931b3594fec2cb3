"""The temporal difference transformer block, over tokens that keep their place in the video."""

import functools
from dataclasses import dataclass

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.layers.blocks import ConvBlock
from rppg_jax.layers.conv import Conv, Kernel
from rppg_jax.layers.dropout import branch, dropout, dropout_seed
from rppg_jax.layers.norm import TORCH_EPSILON, batch_norm, layer_norm
from rppg_jax.utils.seeds import Seed

Tokens = Float[Array, "time height width channel"]

POINT, CUBE = (1, 1, 1), (3, 3, 3)


@dataclass(frozen=True)
class BlockConfig:
    """The sizes and switches of a `TransformerBlock`. The defaults are PhysFormer's."""

    heads: int = 4
    feed_forward: int = 144
    theta: float = 0.7
    dropout: float = 0.1
    # What attention scores are divided by.
    temperature: float = 2.0
    attention: bool = True
    # Off, queries and keys are pointwise projections.
    tdc: bool = True
    # Off, the feed-forward has no depthwise convolution.
    spatiotemporal: bool = True
    last_activation: bool = False
    # Of the batch norms.
    epsilon: float = TORCH_EPSILON


def fold_temporal_difference(kernel: Kernel, theta: float) -> Kernel:
    """The 3x3x3 kernel that does a temporal difference convolution (TDC) in one pass.

    TDC subtracts theta times the centre value times the sum of the outer time slices.
    """
    outer = (kernel[0] + kernel[2]).sum(axis=(0, 1))
    centre = (jnp.arange(27) == 13).reshape(*CUBE, 1, 1)
    return kernel - theta * centre * outer[None, None, None]


def _seed_or_own(layer: nn.Module, seed: Seed | None) -> Seed | None:
    return dropout_seed(layer, layer.train and layer.has_rng("dropout")) if seed is None else seed


class Attention(nn.Module):
    """Attention among all tokens, with queries and keys by TDC. It sows its weights."""

    config: BlockConfig = BlockConfig()
    train: bool = False

    @nn.compact
    def __call__(self, x: Tokens, seed: Seed | None = None) -> Tokens:
        config, width, seed = self.config, x.shape[-1], _seed_or_own(self, seed)
        if width % config.heads:
            raise ValueError(f"{config.heads} heads do not divide {width} channels")
        fold = functools.partial(fold_temporal_difference, theta=config.theta)
        kernel_size, folded = (CUBE, fold) if config.tdc else (POINT, None)
        query, key = (
            batch_norm(
                Conv(width, kernel_size, use_bias=False, fold=folded, name=name)(x),
                self.train,
                f"{name}_norm",
                config.epsilon,
            )
            for name in ("query", "key")
        )
        value = Conv(width, POINT, use_bias=False, name="value")(x)
        query, key, value = (
            part.reshape(-1, config.heads, width // config.heads).swapaxes(0, 1)
            for part in (query / config.temperature, key, value)
        )
        weights = jax.nn.softmax((query @ key.swapaxes(1, 2)).astype(jnp.float32))
        self.sow("intermediates", "attention", weights)
        mixed = dropout(weights.astype(x.dtype), config.dropout, seed) @ value
        return Conv(width, POINT, name="output")(mixed.swapaxes(0, 1).reshape(x.shape))


class FeedForward(nn.Module):
    """Pointwise, depthwise 3x3x3 and pointwise convolutions, each with batch norm."""

    config: BlockConfig = BlockConfig()
    train: bool = False

    @nn.compact
    def __call__(self, x: Tokens) -> Tokens:
        config, width = self.config, x.shape[-1]
        stage = functools.partial(
            ConvBlock, train=self.train, use_bias=False, activation=nn.elu, epsilon=config.epsilon
        )
        x = stage(config.feed_forward, POINT, name="expand")(x)
        if config.spatiotemporal:
            x = stage(config.feed_forward, CUBE, depthwise=True, name="mix")(x)
        last = nn.elu if config.last_activation else None
        return stage(width, POINT, activation=last, name="reduce")(x)


class TransformerBlock(nn.Module):
    """PhysFormer's block: attention, then feed-forward, each pre-norm and with a residual.

    Dropout draws from `seed`; without one, in training, from the "dropout" key if there is one.
    """

    config: BlockConfig = BlockConfig()
    train: bool = False

    @nn.compact
    def __call__(self, x: Tokens, seed: Seed | None = None) -> Tokens:
        config, seed = self.config, _seed_or_own(self, seed)
        if config.attention:
            attention = Attention(config, self.train, name="attention")
            attended = attention(layer_norm(x, "attention_norm"), branch(seed, 0))
            x += dropout(attended, config.dropout, branch(seed, 1))
        fed = FeedForward(config, self.train, name="feed_forward")(
            layer_norm(x, "feed_forward_norm")
        )
        return x + dropout(fed, config.dropout, branch(seed, 2))
