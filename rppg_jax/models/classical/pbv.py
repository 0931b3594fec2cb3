"""PBV (de Haan and van Leest, 2014): the least-noisy mix that keeps the pulse's own colour."""

import jax.numpy as jnp

from rppg_jax.models.classical import base

SIGNATURE = (0.33, 0.77, 0.53)


class Pbv(base.ClassicalMethod):
    """PBV (de Haan and van Leest, 2014): the least noisy channel mix with the pulse's signature."""

    def pulse(self, colour: base.Colour) -> base.Wave:
        # Detrended, so that the mix cancels noise near the pulse rather than slow drift.
        change = base.detrend(base.relative(colour), self.fps)
        signature = jnp.array(SIGNATURE)
        weights = jnp.linalg.solve(base.covariance(change), signature)
        return -change @ weights / (weights @ signature)
