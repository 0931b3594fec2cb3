"""CHROM (de Haan and Jeanne, 2013): the difference of two chrominance signals."""

import numpy as np

from rppg_jax.models.classical import base

# The paper's 40 to 240 bpm.
BAND_HZ = (40 / 60, 4.0)


class Chrom(base.ClassicalMethod):
    """CHROM (de Haan and Jeanne, 2013): the difference of two chrominance signals."""

    def pulse(self, colour: base.Colour) -> base.Wave:
        length = round(base.WINDOW_S * self.fps)
        indices = base.window_indices(len(colour), length, hop=max(length // 2, 1))
        # Filtered over the whole clip: one window is too short for the band's lower edge.
        passed = base.band_limit(colour - colour.mean(axis=0, keepdims=True), self.fps, *BAND_HZ)
        normalised = passed[indices] / colour[indices].mean(axis=1, keepdims=True)
        red, green, blue = normalised.transpose(2, 0, 1)
        x, y = 3 * red - 2 * green, 1.5 * red + green - 1.5 * blue
        tuned = x - base.deviation(x) / base.deviation(y) * y
        return base.overlap_add(tuned, indices, np.hanning(indices.shape[1] + 2)[1:-1])
