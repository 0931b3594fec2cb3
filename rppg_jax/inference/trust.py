"""From a model's waveform to vitals, with reasons to doubt them.

A network can draw a convincing pulse from pure noise, so a periodic wave is not proof enough.
"""

from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rppg_jax.eval import Vitals, bandpass, measure_vitals
from rppg_jax.eval.quality import MIN_RELIABLE_S
from rppg_jax.inference.predictor import Predictor
from rppg_jax.inference.waveform import Waveform

BAND_HZ = (0.6, 4.0)
MIN_FACE_COVERAGE = 0.95
# A calibrated model's deviation estimates its correlation with the true pulse.
# Noise alone can come near the first bar, so a lower one needs time and a plain change of colour.
SURE_DEVIATION = 0.9
FAIR_DEVIATION, FAIR_DURATION_S, FAIR_GREEN_OVER_RED = 0.6, 15.0, 5e-4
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


def too_short(vitals: Vitals) -> str | None:
    """The doubt, if there is too little of a face for any rate."""
    enough = vitals.duration_s >= MIN_RELIABLE_S - 0.01
    return None if enough else f"under {MIN_RELIABLE_S:g} s of face"


def _doubt(predictor: Predictor, waveform: Waveform, vitals: Vitals, coverage: float) -> str | None:
    if coverage < MIN_FACE_COVERAGE:
        return f"no face in {1 - coverage:.0%} of the frames"
    if not vitals.reliable:
        return too_short(vitals) or "the wave has no steady beat"
    skin = _skin_response(waveform)
    if predictor.trained and predictor.trained.calibrated:
        return None if _tall_enough(waveform, vitals, skin) else "the pulse is too faint to be sure"
    return None if _skin_agrees(waveform, vitals, skin) else "the skin's colour shows no such pulse"


class _Skin(NamedTuple):
    # The share by which each colour dims with one deviation of the wave.
    depth: Float[np.ndarray, "channel"]
    # The fixed mix of the colours that is nearest the wave.
    trace: Float[np.ndarray, "time"]


def _skin_response(waveform: Waveform) -> _Skin:
    seen, fps = np.isfinite(waveform.wave), 1 / float(np.median(np.diff(waveform.times_s)))
    dimming = 1 - waveform.skin[:, :3].T / (waveform.skin[seen, :3].mean(axis=0)[:, None] + 1e-3)
    traces = bandpass(np.where(seen, dimming, np.nan), fps, *BAND_HZ)
    wave = bandpass(waveform.wave, fps, *BAND_HZ)[seen]
    mix = np.linalg.lstsq(traces[:, seen].T, wave, rcond=None)[0]
    return _Skin(traces[:, seen] @ wave / (len(wave) * wave.std()), mix @ traces)


def _tall_enough(waveform: Waveform, vitals: Vitals, skin: _Skin) -> bool:
    deviation = np.nanstd(waveform.wave)
    coloured = len(skin.depth) == 3 and skin.depth[1] - skin.depth[0] >= FAIR_GREEN_OVER_RED
    fair = deviation >= FAIR_DEVIATION and round(vitals.duration_s) >= FAIR_DURATION_S and coloured
    return bool(deviation >= SURE_DEVIATION or fair)


def _skin_agrees(waveform: Waveform, vitals: Vitals, skin: _Skin) -> bool:
    """Whether a plain mix of the skin's colours beats at that rate, and has the colour of blood."""
    if len(skin.depth) == 3 and skin.depth[1] < max(MIN_GREEN_DEPTH, skin.depth[0] / MAX_RED_SHARE):
        return False
    plain = measure_vitals(waveform.times_s, skin.trace)
    return plain.quality >= MIN_SKIN_QUALITY and abs(plain.hr_bpm - vitals.hr_bpm) <= SAME_RATE_BPM
