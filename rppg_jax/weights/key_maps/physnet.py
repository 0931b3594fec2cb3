"""PhysNet: rPPG-Toolbox's checkpoints, and open-rppg's files."""

from pathlib import Path
from typing import Any

from rppg_jax.weights.input_statistics import trained_input
from rppg_jax.weights.key_map import (
    TOOLBOX_SETTINGS,
    Arrays,
    KeyMap,
    keras_arrays,
    keras_block,
    torch_arrays,
    torch_block,
    with_transposed,
)

TRANSPOSED = r"decode_\d"
# No standardised colour has a mean of this.
RAW_FROM = 10


def _common(ours: Arrays) -> Arrays:
    readout = "params.readout.kernel"
    return with_transposed(ours, TRANSPOSED) | {readout: ours[readout][None, None]}


def _torch(ours: Arrays) -> Arrays:
    layers = {"readout": "ConvBlock10"}
    for index in range(9):
        layers |= torch_block(f"encode_{index}", f"ConvBlock{index + 1}")
    layers |= torch_block("decode_0", "upsample") | torch_block("decode_1", "upsample2")
    return torch_arrays(_common(ours), layers)


def _options(state: Arrays, path: Path) -> dict[str, Any]:
    """The Toolbox can also feed it pixels, which leaves a trace in the first norm."""
    seen = trained_input(state, "ConvBlock1")
    if seen is None or seen.is_centred:
        return {}
    return {"preprocessing": "raw" if seen.mean.mean() > RAW_FROM else "standardized"}


def _keras(ours: Arrays) -> Arrays:
    layers = {"readout": "convBlock10"}
    for index in range(9):
        layers |= keras_block(f"encode_{index}", f"ConvBlock{index + 1}")
    for index in range(2):
        layers |= keras_block(
            f"decode_{index}", f"layers/sequential_{9 + index}", "conv3d_transpose"
        )
    return keras_arrays(_common(ours), layers)


KEY_MAPS = (
    KeyMap("physnet", "torch", ("toolbox",), _torch, _options, TOOLBOX_SETTINGS),
    KeyMap("physnet", "keras", ("open-rppg",), _keras),
)
