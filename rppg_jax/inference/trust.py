"""From a model's waveform to vitals, with reasons to doubt them.

A network can draw a convincing pulse from pure noise, so a periodic wave is not proof enough.
"""

from dataclasses import asdict, dataclass, replace

import numpy as np

from rppg_jax.eval import RateSeries, Reading, Vitals, measure_rate
from rppg_jax.eval.series import Watch, in_windows
from rppg_jax.eval.vitals import IRREGULAR, MIN_RELIABLE_S, Figures, with_doubt, with_hrv
from rppg_jax.inference.causes import Footage, likely_causes
from rppg_jax.inference.predictor import Predictor
from rppg_jax.inference.skin import BAND_HZ as BAND_HZ
from rppg_jax.inference.skin import skin_response, without_steps
from rppg_jax.inference.waveform import Waveform

MIN_FACE_COVERAGE = 0.95
# The standard deviation of a calibrated model's wave estimates its correlation with the true pulse.
# Noise, movement and key frames can come near `SURE_DEVIATION`, and pass it for a few beats. Below
# it, the skin's colour and a steady height must make up the score. The thresholds lie above every
# simulated or planted clip without a pulse, and nearly every wrong answer.
SURE_DEVIATION, MIN_DEVIATION, MIN_BEATS, SURE_SCORE = 0.97, 0.5, 7, 1.46
BLUSH_WEIGHT, MAX_BLUSH = 0.1, 7.0
HUE_WEIGHT, MAX_HUE_DEPTH = 300.0, 1.2e-3
FLUTTER_WEIGHT, USUAL_FLUTTER, LEAST_FLUTTER = 0.2, -2.0, -2.8
# The score at which half of the answers are wrong, and the fall in log odds for each 1 above it.
EVEN_SCORE, RISK_SLOPE = 0.9, 5.0
# Not used here, but released: programs may import them.
FAIR_DEVIATION, FAIR_DURATION_S, FAIR_GREEN_OVER_RED = 0.6, 15.0, 5e-4
# A less sure model draws its beats too evenly.
MIN_HRV_DEVIATION = 0.85
# For other models, the skin's own colour must bear the rate out.
SAME_RATE_BPM = 5.0
MIN_SKIN_QUALITY = 0.2
UNCONFIRMED_RISK = 0.7
# Their wave is made of those same colours, so it must be steadier than a sensor's has to be.
MAX_UNCALIBRATED_RISK = 0.02
# Blood dims green by at least this share, and red by less. Lamps and codecs dim them alike.
MIN_GREEN_DEPTH = 1e-4
MAX_RED_SHARE = 0.85

FAINT = "the pulse is too faint to be sure"
UNCONFIRMED = "the skin's colour shows no such pulse"
FLAT = "the waveform is flat; check that the picture is neither frozen nor black"
CONSTANT = "the model's output is constant, so it gives no heart rate; train it again"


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
    calibrated = predictor.calibrated
    vitals = with_hrv(*_face_rate(waveform, calibrated, footage or Footage()))
    if vitals.hrv_reliable and calibrated and np.nanstd(waveform.wave) < MIN_HRV_DEVIATION:
        vitals = replace(vitals, hrv_reliable=False)
    return FaceVitals(**asdict(vitals), face_coverage=_coverage(waveform))


def face_rates(
    waveform: Waveform, calibrated: bool, window_s: float, step_s: float, watch: Watch
) -> RateSeries:
    """The rate over time, with each window judged as a whole video is."""

    def measure(part: slice) -> Vitals:
        window = Waveform(*(values[part] for values in waveform))
        return _face_rate(window, calibrated, Footage())[0]

    return in_windows(waveform.times_s, measure, window_s, step_s, watch)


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
    risk = 0.0
    if np.isfinite(vitals.hr_bpm):
        risk = _faintness_risk(waveform, reading) if calibrated else _colour_risk(waveform, reading)
        reading = replace(reading, risk=max(reading.risk, risk))
        vitals = replace(vitals, hr_interval_bpm=reading.interval_bpm)
    doubt: str | None
    if (coverage := _coverage(waveform)) < MIN_FACE_COVERAGE:
        doubt = f"no face in {1 - coverage:.0%} of the frames; keep the face in view"
    elif too_short(vitals) or np.isnan(vitals.hr_bpm):
        is_constant = not (frozen or np.nan_to_num(waveform.wave).any())
        doubt = too_short(vitals) or (CONSTANT if is_constant else FLAT)
    elif risk or vitals.doubt not in (None, IRREGULAR):
        finding = (
            (FAINT if calibrated else UNCONFIRMED) if risk else str(vitals.doubt).split(";")[0]
        )
        doubt = f"{finding}; {likely_causes(waveform, footage, vitals.duration_s)}"
    else:
        doubt = vitals.doubt
    return with_doubt(vitals, reading, doubt), reading


def _faintness_risk(waveform: Waveform, reading: Reading) -> float:
    """The chance that a calibrated model drew its wave from noise; 0 if that is ruled out."""
    deviation, skin = float(np.nanstd(waveform.wave)), skin_response(waveform)
    flutter = USUAL_FLUTTER
    if found := reading.evidence:
        flutter = found.features[7] / found.features[0]
    score = (
        deviation
        + BLUSH_WEIGHT * np.clip(skin.blush, 0, MAX_BLUSH)
        + HUE_WEIGHT * np.clip(skin.hue_depth, 0, MAX_HUE_DEPTH)
        + FLUTTER_WEIGHT * (USUAL_FLUTTER - max(flutter, LEAST_FLUTTER))
    )
    sure = deviation >= SURE_DEVIATION or (deviation >= MIN_DEVIATION and score >= SURE_SCORE)
    if sure and reading.hr_bpm / 60 * reading.seconds >= MIN_BEATS:
        return 0.0
    return float(1 / (1 + np.exp(RISK_SLOPE * (score - EVEN_SCORE))))


def _colour_risk(waveform: Waveform, reading: Reading) -> float:
    """0 if a plain mix of the skin's colours beats at that rate, and has the colour of blood."""
    depth, trace, _ = skin_response(waveform._replace(skin=without_steps(waveform.skin)))
    if len(depth) == 3 and depth[1] < max(MIN_GREEN_DEPTH, depth[0] / MAX_RED_SHARE):
        return UNCONFIRMED_RISK
    plain = measure_rate(waveform.times_s, trace)[0]
    agrees = (
        plain.quality >= MIN_SKIN_QUALITY and abs(plain.hr_bpm - reading.hr_bpm) <= SAME_RATE_BPM
    )
    if not agrees:
        return UNCONFIRMED_RISK
    return reading.risk if reading.risk > MAX_UNCALIBRATED_RISK else 0.0
