"""What the built-in networks have in common."""

from typing import Literal, TypeVar

import flax.linen as nn

from rppg_jax.layers import Seed, dropout_seed

Block = TypeVar("Block", bound=type[nn.Module])


class Network(nn.Module):
    """A model is any Linen module with a `spec` and `__call__(clip, train)`; its fields are its
    options. This base adds the two that trade accuracy and time for memory.
    """

    dtype: Literal["float32", "bfloat16"] = "float32"
    # Compute each block again in the backward pass, in place of keeping its activations.
    remat: bool = False

    @nn.nowrap
    def block(self, kind: Block) -> Block:
        """The layer class `kind`, rematerialised if `remat` is on."""
        return nn.remat(kind) if self.remat else kind

    @nn.nowrap
    def dropout_seed(self, train: bool) -> Seed | None:
        """The seed for `layers.dropout`: None outside training."""
        return dropout_seed(self, train)


def require_multiple(step: int, **sizes: int) -> None:
    """Raise a ValueError that names the first of `sizes` that is no positive multiple of `step`."""
    for name, size in sizes.items():
        if size < step or size % step:
            raise ValueError(f"{name} must be a multiple of {step}, not {size}")
