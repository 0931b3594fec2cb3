"""From a video to a pulse: what `rppg predict` does."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float64

from rppg_jax.eval import RateSeries, rate_over_time
from rppg_jax.eval.series import STEP_S, WINDOW_S
from rppg_jax.eval.vitals import MIN_RELIABLE_S
from rppg_jax.inference.causes import Footage
from rppg_jax.inference.colour import require_colour
from rppg_jax.inference.onnx_model import is_onnx, read_onnx, shipped_onnx
from rppg_jax.inference.predictor import Predictor
from rppg_jax.inference.rate_model import rate_series, rate_vitals
from rppg_jax.inference.trust import FaceVitals, face_rates, face_vitals
from rppg_jax.inference.waveform import Waveform, launch_waveform
from rppg_jax.inference.windows import Series
from rppg_jax.models.spec import CHANNELS, ModelSpec
from rppg_jax.utils.console import progress
from rppg_jax.utils.errors import InputError
from rppg_jax.video.crops import FaceCrops, face_crops
from rppg_jax.video.cutting import choose_detector
from rppg_jax.video.decode import VideoSource
from rppg_jax.video.detectors import better_detector
from rppg_jax.video.frames import FrameBlock, face_runs
from rppg_jax.video.framing import tracked
from rppg_jax.video.pairing import with_nir
from rppg_jax.weights import DEFAULT_MODEL

# Under two frames a beat at 180 bpm, a pulse is indistinguishable from its aliases.
MIN_FPS = 6.0


@dataclass(frozen=True, kw_only=True)
class Measurement(FaceVitals):
    """Vitals, and the waveform behind them: one value a frame, NaN where there was no face.

    Attributes:
        faces: The most faces that were in view together; 1 if no detector ran.
        face: Which of them was read, from 1 for the leftmost.
        extra_outputs: The model's other outputs than the pulse, by name, with one row a frame.
    """

    fps: float
    model: str
    detector: str
    times_s: Float64[np.ndarray, "time"] = field(repr=False, compare=False)
    bvp: Float64[np.ndarray, "time"] = field(repr=False, compare=False)
    faces: int = 1
    face: int = 1
    crop: str = "face"
    # What `rate_over_time` needs to judge each window.
    _waveform: Waveform | None = field(default=None, repr=False, compare=False)
    _calibrated: bool = field(default=False, repr=False, compare=False)
    extra_outputs: Series = field(default_factory=dict, repr=False, compare=False)

    def rate_over_time(self, window_s: float = WINDOW_S, step_s: float = STEP_S) -> RateSeries:
        """The heart rate in each window, with its 90% confidence interval and reliability."""
        watch = functools.partial(progress, label="rates", unit="window")
        if np.isnan(self.bvp).all() and "hr_bpm" in self.extra_outputs:
            return rate_series(self.times_s, self.extra_outputs["hr_bpm"], window_s, step_s)
        if self._waveform is None:
            return rate_over_time(self.times_s, self.bvp, window_s, step_s, watch=watch)
        return face_rates(self._waveform, self._calibrated, window_s, step_s, watch)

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
    face: int | None = None,
    crop: str | None = None,
    margin: float | None = None,
) -> Measurement:
    """Read the pulse of the face in a video. Check `reliable` and `hrv_reliable` before you use it.

    Args:
        video: A file, a folder of images, or RGB frames: an iterable of them, or an array of shape
            (time, height, width, 3). Frames are uint8 or float in 0..1, and need `fps`.
        model: Anything that `load` takes.
        nir: The near-infrared video, for a model that takes both. It starts with `video`.
        detector: `auto`, `mediapipe`, `face-mesh`, `haar`, or `none` for frames that are crops.
        fps: The frame rate, where the source has none or a wrong one.
        face: Which face to read, from 1 for the leftmost; by default the largest.
        crop: How to frame the face; by default as the model's spec says.
        margin: The factor by which the face box is enlarged.

    Raises:
        InputError: The video cannot be read, shows a face for under 8 s, or is grey where
            the model needs colour.
    """
    predictor = load_to_measure(model)
    spec = predictor.spec
    if not {"bvp", "hr_bpm"} & set(spec.targets):
        raise InputError(
            predictor.name, "outputs neither bvp nor hr_bpm, so it gives no heart rate"
        )
    crop, margin = model_crop(spec, detector, crop, margin)
    detector = choose_detector(detector, crop, margin, face)
    if (nir is not None) != (len(spec.modalities) > 1):
        cause = "takes one video; leave out --nir" if nir is not None else "needs --nir VIDEO too"
        raise InputError(predictor.name, cause)
    streams = [
        face_crops(
            source,
            spec.height,
            spec.width,
            detector=detector,
            fps=fps,
            channels=CHANNELS[m],
            crop=crop,
            margin=margin,
            face=face,
            resize=spec.resize,
        )
        for source, m in zip([video] if nir is None else [video, nir], spec.modalities, strict=True)
    ]
    blocks = _with_progress(streams[0])
    waveform, others = launch_waveform(
        predictor, with_nir(blocks, streams[1].frames()) if streams[1:] else blocks
    )()
    rates_bpm = None if "bvp" in spec.targets else others.get("hr_bpm", waveform.wave)
    name = str(video) if isinstance(video, str | Path) else "the frames"
    answered = waveform if rates_bpm is None else waveform._replace(wave=rates_bpm)
    true_fps = _require_usable(name, answered, streams)
    require_colour(predictor, waveform, name)
    if rates_bpm is None:
        vitals = face_vitals(predictor, waveform, _footage(streams[0]))
    else:
        vitals = rate_vitals(waveform, rates_bpm)
    return Measurement(
        **asdict(vitals),
        extra_outputs=others,
        fps=true_fps,
        model=predictor.name,
        detector=detector,
        times_s=waveform.times_s,
        bvp=waveform.wave,
        faces=streams[0].faces,
        face=streams[0].face or 1,
        crop=crop,
        _waveform=waveform,
        _calibrated=predictor.calibrated,
    )


def load_to_measure(model: str | Path | Callable | Predictor, **options: Any) -> Predictor:
    """As `load`, but shipped weights run from their ONNX export: JAX takes seconds to start."""
    if isinstance(model, Predictor) and not options:
        return model
    exported = read_onnx(str(model), options) if is_onnx(model) else None
    if isinstance(model, str) and not options and not Path(model).exists():
        exported = shipped_onnx(model)
    if exported:
        return Predictor(str(model), exported.spec, None, exported)
    from rppg_jax.inference.loading import load

    return load(model, **options)


def model_crop(
    spec: ModelSpec, detector: str, crop: str | None = None, margin: float | None = None
) -> tuple[str, float | None]:
    """The crop and margin to use: those given, or else the model's own, following the face."""
    if crop is not None or detector == "none":
        return "face" if crop is None else crop, margin
    return tracked(spec.crop), spec.crop_margin if margin is None else margin


def _footage(crops: FaceCrops) -> Footage:
    bits_per_pixel = crops.facts.bits_per_pixel if crops.facts.lossy else None
    return Footage(bits_per_pixel, crops.face_px, crops.movement)


def _with_progress(crops: FaceCrops) -> Iterator[FrameBlock]:
    with progress(label="reading", unit="frame", total=crops.facts.declared_frames) as bar:
        for block in crops:
            yield block
            bar.update(len(block.times_s))


def _require_usable(name: str, waveform: Waveform, streams: list[FaceCrops]) -> float:
    """The true frame rate, if there is enough of a face to read a pulse from."""
    times_s, needed = waveform.times_s, f"a pulse needs {MIN_RELIABLE_S:g} s"
    if not waveform.has_face.any():
        faceless = next((crops for crops in streams if not crops.face), streams[0])
        raise InputError(name, faceless.no_face_cause)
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
        cause = f"a usable face is in view for only {face_s:.1f} s, and {needed}"
        advice = "" if waveform.has_face.all() else better_detector(streams[0].detector)
        raise InputError(name, f"{cause}; {advice}".removesuffix("; "))
    return float(sum(len(run) - 1 for run in runs) / spans_s)
