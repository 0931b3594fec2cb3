"""What the built-in networks have in common."""

from typing import Literal, TypeVar

import flax.linen as nn

from rppg_jax.layers import Seed, dropout_seed

Block = TypeVar("Block", bound=type[nn.Module])


class Network(nn.Module):
    """An optional base class for models, with mixed precision and gradient checkpointing.

    A model is any Linen module with a `spec` and `__call__(clip, train)`; its fields are its
    options. This class adds two that trade accuracy or time for memory.

    Attributes:
        dtype: The compute precision.
        remat: Gradient checkpointing: recompute each block in the backward pass instead of storing
            its activations.
    """

    dtype: Literal["float32", "bfloat16"] = "float32"
    remat: bool = False

    @nn.nowrap
    def block(self, kind: Block) -> Block:
        """Return the layer class `kind`, with gradient checkpointing if `remat` is on."""
        return nn.remat(kind) if self.remat else kind

    @nn.nowrap
    def dropout_seed(self, train: bool) -> Seed | None:
        """The seed for `layers.dropout`: None outside training."""
        return dropout_seed(self, train)


def require_multiple(step: int, **sizes: int) -> None:
    """Raise a ValueError naming the first of `sizes` that is not a positive multiple of `step`."""
    for name, size in sizes.items():
        if size < step or size % step:
            raise ValueError(f"{name} must be a multiple of {step}, not {size}")
