"""POS (Wang et al., 2017): the plane orthogonal to the skin's tone."""

import numpy as np

from rppg_jax.models.classical import base


class Pos(base.ClassicalMethod):
    """POS (Wang et al., 2017): projection onto the plane orthogonal to the skin tone."""

    def pulse(self, colour: base.Colour) -> base.Wave:
        indices = base.window_indices(len(colour), round(base.WINDOW_S * self.fps), hop=1)
        red, green, blue = base.relative(colour[indices]).transpose(2, 0, 1)
        first, second = green - blue, green + blue - 2 * red
        tuned = first + base.deviation(first) / base.deviation(second) * second
        # Both axes fall as blood comes in.
        return -base.overlap_add(tuned, indices, np.ones(indices.shape[1]))
