"""From a model's waveform to vitals, with reasons to doubt them.

A network can draw a convincing pulse from pure noise, so a periodic wave is not proof enough.
"""

from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from rppg_jax.eval import RateSeries, Reading, Vitals, bandpass, measure_rate, measure_vitals
from rppg_jax.eval.quality import MIN_RELIABLE_S
from rppg_jax.eval.series import Watch, in_windows
from rppg_jax.eval.vitals import Figures, with_doubt, with_hrv
from rppg_jax.inference.causes import Footage, likely_causes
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
class _Covered(Figures):
    """Keeps `face_coverage` before `doubt` among the positional arguments of `FaceVitals`."""

    face_coverage: float = 0.0


@dataclass(frozen=True)
class FaceVitals(Vitals, _Covered):
    """Vitals read from a face.

    Attributes:
        face_coverage: The share of frames that had a face.
    """


def face_vitals(
    predictor: Predictor, waveform: Waveform, footage: Footage | None = None
) -> FaceVitals:
    """The path that `predict` and `live` share. `footage` helps to name the cause of a doubt."""
    vitals = with_hrv(*_face_rate(waveform, is_calibrated(predictor), footage or Footage()))
    return FaceVitals(**asdict(vitals), face_coverage=_coverage(waveform))


def face_rates(
    waveform: Waveform, calibrated: bool, window_s: float, step_s: float, watch: Watch
) -> RateSeries:
    """The rate over time, with each window judged as a whole video is."""

    def measure(part: slice) -> Vitals:
        window = Waveform(*(values[part] for values in waveform))
        return _face_rate(window, calibrated, Footage())[0]

    return in_windows(waveform.times_s, measure, window_s, step_s, watch)


def is_calibrated(predictor: Predictor) -> bool:
    """Whether the model's output shrinks as the pulse fades, so that its size is a confidence."""
    return bool(predictor.trained and predictor.trained.calibrated)


def too_short(vitals: Vitals) -> str | None:
    """The doubt, if there is too little of a face for any rate."""
    enough = vitals.duration_s >= MIN_RELIABLE_S - 0.01
    return None if enough else f"under {MIN_RELIABLE_S:g} s of face"


def _coverage(waveform: Waveform) -> float:
    return float(waveform.has_face.mean()) if len(waveform.has_face) else 0.0


def _face_rate(waveform: Waveform, calibrated: bool, footage: Footage) -> tuple[Vitals, Reading]:
    # From a frozen picture a network still draws its biases, which must not pass for a wave.
    frozen = not np.diff(waveform.skin[waveform.has_face], axis=0).any()
    vitals, reading = measure_rate(waveform.times_s, waveform.wave * (not frozen))
    finding = None
    if np.isfinite(vitals.hr_bpm):
        skin = _skin_response(waveform)
        if calibrated and not _tall_enough(waveform, vitals, skin):
            finding = "the pulse is too faint to be sure"
        elif not calibrated and not _skin_agrees(waveform, vitals, skin):
            finding = "the skin's colour shows no such pulse"
        if finding:
            reading = replace(reading, risk=max(reading.risk, 0.5))
        elif not vitals.reliable:
            finding = vitals.doubt.split(";")[0]
        vitals = replace(vitals, hr_interval_bpm=reading.interval_bpm)
    if (coverage := _coverage(waveform)) < MIN_FACE_COVERAGE:
        doubt = f"no face in {1 - coverage:.0%} of the frames; keep the face in view"
    elif short := too_short(vitals):
        doubt = short
    elif np.isnan(vitals.hr_bpm):
        doubt = "the wave is flat; check that the picture is neither frozen nor black"
    elif finding and finding.startswith("the rhythm"):
        doubt = vitals.doubt
    else:
        doubt = finding and f"{finding}; {likely_causes(waveform, footage, vitals.duration_s)}"
    return with_doubt(vitals, doubt), reading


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
