"""What a trained network's first batch norm remembers of its input."""

from typing import NamedTuple

import numpy as np

from rppg_jax.weights.key_map import Arrays

# In standard deviations of the layer's output. The released checkpoints that were trained on
# DiffNormalized frames lie under 0.001, and ones trained on pixels over 0.5.
CENTRED_WITHIN = 0.01
# Zero padding keeps the fit from being exact.
FITS_WITHIN = 0.15


class Input(NamedTuple):
    # The mean of each colour that the network was trained on.
    mean: np.ndarray
    is_centred: bool


def trained_input(state: Arrays, block: str) -> Input | None:
    """From PyTorch's `Sequential` of a convolution and a batch norm; None if it cannot tell.

    The norm's running mean is the bias, plus each colour's mean times the sum of its weights.
    """
    try:
        leaves = ("0.weight", "0.bias", "1.running_mean", "1.running_var")
        kernel, bias, mean, variance = (state[f"{block}.{leaf}"].astype(float) for leaf in leaves)
        if not (variance > 0).all() or (variance == 1).all():
            return None
        offsets = (mean - bias) / np.sqrt(variance)
        gains = kernel.sum(axis=(2, 3, 4)) / np.sqrt(variance)[:, None]
        colours = np.linalg.lstsq(np.asarray_chkfinite(gains), offsets, rcond=None)[0]
    except (KeyError, ValueError):  # The importer goes on to name the array at fault.
        return None
    is_centred = bool(offsets.std() + abs(offsets.mean()) < CENTRED_WITHIN)
    fits = np.linalg.norm(offsets - gains @ colours) < FITS_WITHIN * np.linalg.norm(offsets)
    return Input(colours, is_centred) if is_centred or fits else None
