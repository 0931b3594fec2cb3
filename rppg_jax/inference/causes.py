"""What in a video most likely spoiled its pulse, and what to do about it."""

from dataclasses import dataclass

import numpy as np

from rppg_jax.eval import bandpass
from rppg_jax.inference.waveform import Waveform

# Where each starts to cost accuracy. They explain an unreliable result, never cause one.
FEW_BITS_PER_PIXEL = 0.2
SMALL_FACE_PX = 80.0
MUCH_MOVEMENT = 0.2  # face widths a second
DARK_SKIN_LEVEL, CLIPPED_SKIN_LEVEL = 0.18, 0.95
MUCH_FLICKER = 0.006  # of the skin's brightness, in the pulse band; a pulse is about 0.002
FEW_FPS = 14.0
SHORT_S = 14.5
MAX_CAUSES = 2
NO_CAUSE = "the skin may be covered, or show no pulse; film bare skin in bright, steady light"


@dataclass(frozen=True)
class Footage:
    """What the decoder and the tracker saw; None for what is not known.

    Attributes:
        bits_per_pixel: Of a lossy file, for each pixel of each frame.
        face_px: The face's width in the video.
        movement: The face's mean speed, in face widths a second.
    """

    bits_per_pixel: float | None = None
    face_px: float | None = None
    movement: float | None = None


def likely_causes(waveform: Waveform, footage: Footage, duration_s: float) -> str:
    """The worst faults of a video whose heart rate is unreliable, each with its fix."""
    faults = sorted(_faults(waveform, footage), reverse=True)
    named = [text for severity, text in faults[:MAX_CAUSES] if severity > 1]
    if len(named) < MAX_CAUSES and duration_s < SHORT_S:
        named.append("a short clip (record 20 s or more)")
    return f"likely {' and '.join(named)}" if named else NO_CAUSE


def _faults(waveform: Waveform, footage: Footage) -> list[tuple[float, str]]:
    """Each possible fault, after how many times its threshold it is."""
    fps = 1 / float(np.median(np.diff(waveform.times_s)))
    colours = waveform.skin[:, :3]
    brightness = np.where(waveform.has_face, colours.mean(axis=1), np.nan)
    level = float(np.nanmean(brightness)) + 1e-6
    flicker = float(np.nanstd(bandpass(brightness, fps, 0.6, 4.0))) / level if fps > 2 else 0.0
    brightest = float(colours[waveform.has_face].mean(axis=0).max())
    faults = [
        (DARK_SKIN_LEVEL / level, "too little light (light the face from the front)"),
        ((brightest / CLIPPED_SKIN_LEVEL) ** 20, "overexposure (lower the exposure)"),
        ((FEW_FPS / fps) ** 2, f"a low frame rate ({fps:.0f} fps; record at 30)"),
    ]
    if footage.bits_per_pixel:
        text = f"compression ({footage.bits_per_pixel:.2g} bits a pixel; record at CRF 18 or lower)"
        faults.append(((FEW_BITS_PER_PIXEL / footage.bits_per_pixel) ** 0.5, text))
    if footage.face_px:
        text = f"a small face ({footage.face_px:.0f} px wide; move closer)"
        faults.append(((SMALL_FACE_PX / footage.face_px) ** 2, text))
    if (footage.movement or 0) > MUCH_MOVEMENT:  # It changes the skin's brightness too.
        moving = max((footage.movement or 0) / MUCH_MOVEMENT, flicker / MUCH_FLICKER)
        return [*faults, (moving, "movement (keep the head and the camera still)")]
    return [*faults, (flicker / MUCH_FLICKER, "changing light or movement (keep both steady)")]
