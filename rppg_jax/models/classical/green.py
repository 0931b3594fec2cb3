"""GREEN (Verkruysse et al., 2008): haemoglobin absorbs green most."""

from typing import ClassVar

from rppg_jax.models.classical import base


class Green(base.ClassicalMethod):
    """GREEN (Verkruysse et al., 2008): the mean green channel of the skin."""

    needs_colour: ClassVar[bool] = False

    def pulse(self, colour: base.Colour) -> base.Wave:
        return -base.detrend(base.relative(colour)[:, 1], self.fps)
