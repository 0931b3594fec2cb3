"""OMIT (Álvarez Casado and Bordallo López, 2023): project out the first frame's colour."""

from rppg_jax.models.classical import base


class Omit(base.ClassicalMethod):
    """OMIT (Álvarez Casado and Bordallo López, 2023): projects out the first frame's colour."""

    def pulse(self, colour: base.Colour) -> base.Wave:
        # The first column of the paper's QR factorisation is that colour, normalised.
        return base.green_without(colour, colour[0])
