"""From a video to a pulse: what `rppg predict` does."""

from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float64

from rppg_jax.console import progress
from rppg_jax.errors import InputError
from rppg_jax.eval.quality import MIN_RELIABLE_S
from rppg_jax.inference.predictor import Predictor, load
from rppg_jax.inference.trust import FaceVitals, face_vitals
from rppg_jax.inference.waveform import Waveform, read_waveform
from rppg_jax.models.spec import CHANNELS
from rppg_jax.video.crops import FaceCrops, face_crops
from rppg_jax.video.decode import VideoSource
from rppg_jax.video.detectors import resolve_detector
from rppg_jax.video.frames import FrameBlock, face_runs
from rppg_jax.video.pairing import with_nir
from rppg_jax.weights import DEFAULT_MODEL

# Under two frames a beat at 180 bpm, a pulse cannot be told from its aliases.
MIN_FPS = 6.0


@dataclass(frozen=True, kw_only=True)
class Measurement(FaceVitals):
    """Vitals, and the waveform behind them: one value a frame, NaN where there was no face."""

    fps: float
    model: str
    detector: str
    times_s: Float64[np.ndarray, "time"] = field(repr=False, compare=False)
    bvp: Float64[np.ndarray, "time"] = field(repr=False, compare=False)

    def summary(self) -> dict[str, Any]:
        """Everything but the waveform."""
        return {each.name: getattr(self, each.name) for each in fields(self) if each.repr}


def measure(
    video: VideoSource,
    model: str | Path | Callable | Predictor = DEFAULT_MODEL,
    *,
    nir: VideoSource | None = None,
    detector: str = "auto",
    fps: float | None = None,
) -> Measurement:
    """Read the pulse of the face in a video. Check `reliable` before you use the numbers.

    Args:
        video: A file, a folder of images, or an iterable of RGB frames.
        model: Anything that `load` takes.
        nir: The near-infrared video, for a model that takes both. It starts with `video`.
        detector: `auto`, `mediapipe`, `haar`, or `none` if the frames are face crops already.
        fps: The frame rate, where the source has none or a wrong one.

    Raises:
        InputError: The video cannot be read, or shows a face for under 8 s.
    """
    predictor, detector = load(model), resolve_detector(detector)
    spec = predictor.spec
    if (nir is not None) != (len(spec.modalities) > 1):
        cause = "takes one video; leave out --nir" if nir is not None else "needs --nir VIDEO too"
        raise InputError(predictor.name, cause)
    streams = [
        face_crops(
            source, spec.height, spec.width, detector=detector, fps=fps, channels=CHANNELS[m]
        )
        for source, m in zip([video] if nir is None else [video, nir], spec.modalities, strict=True)
    ]
    blocks = _with_progress(streams[0])
    waveform = read_waveform(
        predictor, with_nir(blocks, streams[1].frames()) if streams[1:] else blocks
    )
    name = str(video) if isinstance(video, str | Path) else "the frames"
    true_fps = _require_usable(name, waveform)
    return Measurement(
        **asdict(face_vitals(predictor, waveform)),
        fps=true_fps,
        model=predictor.name,
        detector=detector,
        times_s=waveform.times_s,
        bvp=waveform.wave,
    )


def _with_progress(crops: FaceCrops) -> Iterator[FrameBlock]:
    with progress(label="reading", unit="frame", total=crops.facts.declared_frames) as bar:
        for block in crops:
            yield block
            bar.update(len(block.times_s))


def _require_usable(name: str, waveform: Waveform) -> float:
    """The true frame rate, if there is enough of a face to read a pulse from."""
    times_s, needed = waveform.times_s, f"a pulse needs {MIN_RELIABLE_S:g} s"
    if not waveform.has_face.any():
        raise InputError(name, "no face found; if it is a face crop already, pass --detector none")
    frame_s = float(np.median(np.diff(times_s))) if len(times_s) > 1 else 0.0
    if frame_s > 1 / MIN_FPS:
        cause = f"{1 / frame_s:.1f} frames a second are too few for a pulse"
        raise InputError(name, f"{cause}; if that rate is wrong, pass --fps")
    least_s = MIN_RELIABLE_S - frame_s / 2
    if (whole_s := times_s[-1] - times_s[0] + frame_s) < least_s:
        raise InputError(name, f"too short: it lasts {whole_s:.1f} s, and {needed}")
    runs = [times_s[run] for run in face_runs(times_s, np.isfinite(waveform.wave))]
    spans_s = sum(run[-1] - run[0] for run in runs)
    if (face_s := spans_s + len(runs) * frame_s) < least_s:
        raise InputError(name, f"a usable face is in view for only {face_s:.1f} s, and {needed}")
    return float(sum(len(run) - 1 for run in runs) / spans_s)
