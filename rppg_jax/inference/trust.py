"""From a model's waveform to vitals, with reasons to doubt them.

A network can draw a convincing pulse from pure noise, so a periodic wave is not proof enough.
"""

from dataclasses import asdict, dataclass, replace

import numpy as np
from jaxtyping import Float

from rppg_jax.eval import Vitals, bandpass, measure_vitals
from rppg_jax.eval.quality import MIN_RELIABLE_S
from rppg_jax.inference.predictor import Predictor
from rppg_jax.inference.waveform import Waveform

MIN_FACE_COVERAGE = 0.95
# A calibrated model's deviation estimates its correlation with the true pulse.
MIN_CALIBRATED_DEVIATION = 0.6
# For other models, the skin's own colour must bear the rate out.
SAME_RATE_BPM = 5.0
MIN_SKIN_QUALITY = 0.4
# Blood dims green by at least this share, and red by less. Lamps and codecs dim them alike.
MIN_GREEN_DEPTH = 1e-4
MAX_RED_SHARE = 0.85


@dataclass(frozen=True)
class FaceVitals(Vitals):
    """Vitals read from a face.

    Attributes:
        face_coverage: The share of frames that had a face.
        doubt: Why they are not reliable; None if they are.
    """

    face_coverage: float = 0.0
    doubt: str | None = None


def face_vitals(predictor: Predictor, waveform: Waveform) -> FaceVitals:
    """The path that `predict` and `live` share. Doubting a periodic wave halves its quality."""
    # From a frozen picture a network still draws its biases, which must not pass for a wave.
    frozen = not np.diff(waveform.skin[waveform.has_face], axis=0).any()
    vitals = measure_vitals(waveform.times_s, waveform.wave * (not frozen))
    coverage = float(waveform.has_face.mean()) if len(waveform.has_face) else 0.0
    doubt = _doubt(predictor, waveform, vitals, coverage)
    if doubt and vitals.reliable:
        vitals = replace(vitals, quality=vitals.quality / 2, reliable=False)
    return FaceVitals(**asdict(vitals), face_coverage=coverage, doubt=doubt)


def _doubt(predictor: Predictor, waveform: Waveform, vitals: Vitals, coverage: float) -> str | None:
    if coverage < MIN_FACE_COVERAGE:
        return f"no face in {1 - coverage:.0%} of the frames"
    if not vitals.reliable:
        too_short = vitals.duration_s < MIN_RELIABLE_S - 0.01
        return f"under {MIN_RELIABLE_S:g} s of face" if too_short else "the wave has no steady beat"
    if predictor.trained and predictor.trained.calibrated:
        sure = np.nanstd(waveform.wave) >= MIN_CALIBRATED_DEVIATION
        return None if sure else "the pulse is too faint to be sure of"
    return (
        None if _skin_agrees(waveform, vitals.hr_bpm) else "the skin's colour shows no such pulse"
    )


def _skin_agrees(waveform: Waveform, hr_bpm: float) -> bool:
    """Whether a plain mix of the skin's colours beats at that rate, and has the colour of blood."""
    times_s, seen = waveform.times_s, np.isfinite(waveform.wave)
    fps = 1 / float(np.median(np.diff(times_s)))
    dimming = 1 - waveform.skin[:, :3].T / (waveform.skin[seen, :3].mean(axis=0)[:, None] + 1e-3)
    traces: Float[np.ndarray, "channel time"] = bandpass(
        np.where(seen, dimming, np.nan), fps, 0.6, 4
    )
    wave = bandpass(waveform.wave, fps, 0.6, 4)[seen]
    depth = traces[:, seen] @ wave / (len(wave) * wave.std())
    if len(depth) == 3 and depth[1] < max(MIN_GREEN_DEPTH, depth[0] / MAX_RED_SHARE):
        return False
    mix = np.linalg.lstsq(traces[:, seen].T, wave, rcond=None)[0]
    plain = measure_vitals(times_s, mix @ traces)
    return plain.quality >= MIN_SKIN_QUALITY and abs(plain.hr_bpm - hr_bpm) <= SAME_RATE_BPM
