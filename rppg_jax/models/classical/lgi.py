"""LGI (Pilz et al., 2018): project out the colour's leading singular vector."""

import jax.numpy as jnp

from rppg_jax.models.classical import base


class Lgi(base.ClassicalMethod):
    """LGI (Pilz et al., 2018): projects out the colour signal's leading singular vector."""

    def pulse(self, colour: base.Colour) -> base.Wave:
        # Power iteration: the mean colour is all but that vector already, and unlike an SVD's,
        # its gradient is finite on a flat clip.
        direction = colour.mean(axis=0)
        for _ in range(3):
            direction = (colour @ (direction / jnp.linalg.norm(direction))) @ colour
        return base.green_without(colour, direction)
