"""From a model's waveform to vitals, with reasons to doubt them.

A network can draw a convincing pulse from pure noise, so a periodic wave is not proof enough.
"""

from dataclasses import asdict, dataclass, replace

import numpy as np

from rppg_jax.eval import RateSeries, Reading, Vitals, measure_rate
from rppg_jax.eval.series import Watch, in_windows
from rppg_jax.eval.vitals import IRREGULAR, MIN_RELIABLE_S, Figures, with_doubt, with_hrv
from rppg_jax.inference.causes import Footage, likely_causes
from rppg_jax.inference.flicker import MAX_FACE_GAIN, find_flicker
from rppg_jax.inference.predictor import Predictor
from rppg_jax.inference.skin import (
    SAME_RATE_BPM,
    SkinResponse,
    rate_chance,
    skin_response,
    skin_score,
)
from rppg_jax.inference.waveform import Waveform

MIN_FACE_COVERAGE = 0.95
# The thresholds lie above simulated, encoded clips without a pulse, and nearly every wrong answer.
# The standard deviation of a calibrated model's wave estimates its correlation with the true pulse.
# Noise, movement and key frames can come near `SURE_DEVIATION`, and pass it for a few beats. Below
# it, the skin must make up the score.
SURE_DEVIATION, MIN_DEVIATION, MIN_BEATS = 0.97, 0.5, 7
SKIN_WEIGHT, SURE_SCORE = 1 / 8, 1.05
# The score at which half of the answers are wrong, and the fall in log odds for each 1 above it.
EVEN_SCORE, RISK_SLOPE = 0.45, 4.0
# A less sure model draws its beats too evenly. A far less sure one knows no more than the skin.
MIN_HRV_DEVIATION, BLIND_DEVIATION = 0.85, 0.2
# Any other model may draw a perfect wave from noise, so the skin alone must reach this score. A
# wave whose amplitude varies as that of noise does needs more.
MIN_SKIN_SCORE, MIN_SKIN_CHANCE = 4.5, 0.05
VARIATION_WEIGHT, STEADY_SKIN_SCORE = 3.0, 11.0
UNCONFIRMED_RISK = 0.7
RARE_BPM, HALVED_RISK = 45.0, 0.1  # On an unsteady crop, a network may draw half the rate.

FLICKER = "the background shows the same rhythm, as a flickering lamp does; use steady light"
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
        fields = waveform._asdict().values()
        window = Waveform._make(None if values is None else values[part] for values in fields)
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
    risk, flickers = 0.0, False
    if np.isfinite(vitals.hr_bpm):
        skin = skin_response(waveform)
        risk = _pulse_risk(waveform, reading, skin, calibrated)
        flickers = _is_flicker(waveform, reading, skin)
        if calibrated and np.nanstd(waveform.wave) < BLIND_DEVIATION:
            plain = measure_rate(waveform.times_s, skin_response(waveform, keep_steps=True).trace)[
                1
            ]
            reading = replace(plain, beats=()) if np.isfinite(plain.hr_bpm) else reading
        if _is_halved(waveform, reading, skin):
            halved_bpm, risk = reading.hr_bpm, max(risk, HALVED_RISK)
            reading = replace(reading, hr_bpm=2 * halved_bpm, alternatives_bpm=(halved_bpm,))
        reading = replace(reading, risk=max(reading.risk, risk, flickers * UNCONFIRMED_RISK))
        vitals = replace(vitals, hr_bpm=reading.hr_bpm, hr_interval_bpm=reading.interval_bpm)
    doubt: str | None
    if (coverage := _coverage(waveform)) < MIN_FACE_COVERAGE:
        doubt = f"no face in {1 - coverage:.0%} of the frames; keep the face in view"
    elif too_short(vitals) or np.isnan(vitals.hr_bpm):
        is_constant = not (frozen or np.nan_to_num(waveform.wave).any())
        doubt = too_short(vitals) or (CONSTANT if is_constant else FLAT)
    elif flickers:
        doubt = FLICKER
    elif risk or vitals.doubt not in (None, IRREGULAR):
        finding = (
            (FAINT if calibrated else UNCONFIRMED) if risk else str(vitals.doubt).split(";")[0]
        )
        doubt = f"{finding}; {likely_causes(waveform, footage, vitals.duration_s)}"
    else:
        doubt = vitals.doubt
    return with_doubt(vitals, reading, doubt), reading


def _pulse_risk(
    waveform: Waveform, reading: Reading, skin: SkinResponse, calibrated: bool
) -> float:
    """The chance that the model drew its wave from noise; 0 if that is ruled out."""
    chance = rate_chance(waveform.times_s, skin.trace, reading.hr_bpm)
    support = skin_score(skin, chance)
    if not calibrated:
        variation = reading.evidence.amplitude_variation if reading.evidence else -2.0
        steady = support - VARIATION_WEIGHT * variation >= STEADY_SKIN_SCORE
        confirmed = steady and support >= MIN_SKIN_SCORE and chance >= MIN_SKIN_CHANCE
        return 0.0 if confirmed else UNCONFIRMED_RISK
    deviation = float(np.nanstd(waveform.wave))
    score = deviation + SKIN_WEIGHT * support
    sure = deviation >= SURE_DEVIATION or (deviation >= MIN_DEVIATION and score >= SURE_SCORE)
    if sure and reading.hr_bpm / 60 * reading.seconds >= MIN_BEATS:
        return 0.0
    return float(1 / (1 + np.exp(RISK_SLOPE * (score - EVEN_SCORE))))


def _is_halved(waveform: Waveform, reading: Reading, skin: SkinResponse) -> bool:
    """Whether a rare, slow rate is less likely by the skin than its double."""
    if reading.hr_bpm >= RARE_BPM:
        return False
    own, double = (rate_chance(waveform.times_s, skin.trace, k * reading.hr_bpm) for k in (1, 2))
    return double > own


def _is_flicker(waveform: Waveform, reading: Reading, skin: SkinResponse) -> bool:
    """Whether the background has this rate or half of it, and strongly enough to be its source."""
    flicker = find_flicker(waveform.times_s, waveform.background)
    if not flicker or MAX_FACE_GAIN * flicker.depth < np.abs(skin.depth).max():
        return False
    return any(abs(k * flicker.rate_bpm - reading.hr_bpm) < SAME_RATE_BPM for k in (1, 2))
