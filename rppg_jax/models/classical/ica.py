"""ICA (Poh et al., 2011): three independent sources by JADE, of which one is the pulse."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rppg_jax.layers import standardize
from rppg_jax.models.classical import base

BAND_HZ = (0.65, 4.0)
SWEEPS = 8

Matrix = Float[Array, "3 3"]


def _cumulant_matrices(white: Float[Array, "time 3"]) -> Float[Array, "9 3 3"]:
    moments = jnp.einsum("ti,tj,tk,tl->ijkl", white, white, white, white) / len(white)
    pairs = np.einsum("ij,kl->ijkl", np.eye(3), np.eye(3))
    gaussian = pairs + pairs.transpose(0, 2, 1, 3) + pairs.transpose(0, 2, 3, 1)
    return (moments - gaussian).reshape(9, 3, 3)


def _best_rotation(matrices: Float[Array, "9 3 3"], p: int, q: int) -> Matrix:
    """The turn in one plane that leaves all the matrices most nearly diagonal."""
    on, off = matrices[:, p, p] - matrices[:, q, q], matrices[:, p, q] + matrices[:, q, p]
    angle = jnp.arctan2(2 * on @ off, on @ on - off @ off) / 4
    cos, sin = jnp.cos(angle), jnp.sin(angle)
    return jnp.eye(3).at[(p, p, q, q), (p, q, p, q)].set(jnp.stack([cos, -sin, sin, cos]))


def jade(mixed: Float[Array, "time 3"]) -> Matrix:
    """The matrix that unmixes centred signals into sources of unit variance."""
    whitening = jnp.linalg.inv(jnp.linalg.cholesky(base.covariance(mixed))).T

    def sweep(_: int, state: tuple[Array, Matrix]) -> tuple[Array, Matrix]:
        matrices, unmixing = state
        for p, q in itertools.combinations(range(3), 2):
            turn = _best_rotation(matrices, p, q)
            matrices, unmixing = turn.T @ matrices @ turn, unmixing @ turn
        return matrices, unmixing

    start = (_cumulant_matrices(mixed @ whitening), whitening)
    return jax.lax.fori_loop(0, SWEEPS, sweep, start)[1]


class Ica(base.ClassicalMethod):
    """ICA (Poh et al., 2011): independent component analysis of the colour channels, by JADE."""

    def pulse(self, colour: base.Colour) -> base.Wave:
        mixed = standardize(base.detrend(base.relative(colour), self.fps), axis=0)
        # The angles have no gradient on a flat clip, so the unmixing counts as a constant.
        sources = mixed @ jade(jax.lax.stop_gradient(mixed))
        frequencies_hz = np.fft.rfftfreq(4 * len(colour), 1 / self.fps)
        in_band = (frequencies_hz >= BAND_HZ[0]) & (frequencies_hz <= BAND_HZ[1])
        peaks = jnp.abs(jnp.fft.rfft(sources, 4 * len(colour), axis=0))[in_band].max(axis=0)
        source = sources[:, jnp.argmax(peaks)]
        # ICA leaves the sign open; blood darkens green.
        return source * jnp.where(source @ mixed[:, 1] > 0, -1, 1)
