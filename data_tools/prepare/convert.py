"""The one path from a described recording to a stored one: crop, align by time, write."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from data_tools.prepare.reference import clipped_share, wave_at
from data_tools.reader import Frames, Reference, Take
from rppg_jax.data.dataset import DatasetWriter
from rppg_jax.data.dataset_writer import RecordingWriter
from rppg_jax.eval.sampling import sample_rate_hz
from rppg_jax.utils.errors import InputError
from rppg_jax.video.container import CUT_OFF
from rppg_jax.video.crops import FaceCrops, face_crops
from rppg_jax.video.decode import UNTIMED, UntimedError, Video
from rppg_jax.video.framing import framing_of
from rppg_jax.video.pairing import FrameInterpolator

Tick = Callable[[int], None]  # Told of each block's number of frames.

_MIN_NIR_SHARE = 0.5  # Of the frames with a face. Under it, NIR would cost the RGB too much.
_FPS_TOLERANCE = 0.1
_WORTH_A_NOTICE_S = 1.0
_MEASURED_RATE_DIGITS = 3


@dataclass(frozen=True)
class Settings:
    """The preprocessing settings of `prepare_dataset`: face detection, crop and storage.

    Attributes:
        size_px: The height and width of the face crops, in pixels.
        detector: The face detector's name; `none` keeps the whole frame.
        compress: Compress the frames with gzip (lossless).
        fps: The frame rate of videos that do not store one, such as raw streams and folders of
            images.
        crop: The crop method: `face` is this toolkit's; others, such as `toolbox`, reproduce
            another toolkit's.
        margin: The factor by which the crop box is enlarged; by default the crop method's own.
        face: Which face to use if there are several, from 1 for the leftmost; by default the
            largest.
    """

    size_px: int = 128
    detector: str = "auto"
    compress: bool = False
    fps: float | None = None
    crop: str = "face"
    margin: float | None = None
    face: int | None = None


class _UnusableNir(Exception):
    """The RGB video may still be good."""


def with_rate(take: Take, fps: float | None) -> Take:
    """`take`, with `fps` for each of its videos that nothing else times."""
    if fps is None:
        return take
    video, nir = (
        dataclasses.replace(frames, fps=fps) if frames and _is_untimed(frames) else frames
        for frames in (take.video, take.nir)
    )
    unused = ["has its own frame rate, so --fps is ignored; a manifest's fps column overrides it"]
    notices = [*take.notices, *(unused if video is take.video and nir is take.nir else [])]
    return dataclasses.replace(take, video=video or take.video, nir=nir, notices=notices)


def _is_untimed(frames: Frames) -> bool:
    if frames.fps or frames.times_s is not None:
        return False
    if not isinstance(frames.source, str | Path):
        return True
    try:
        Video(frames.source, notify=lambda _: None)
    except InputError as error:  # Damage is reported when the frames are read.
        return isinstance(error, UntimedError)
    return False


def convert(
    dataset: DatasetWriter,
    name: str,
    take: Take,
    attributes: Mapping[str, Any],
    settings: Settings,
    tick: Tick,
) -> None:
    """Write one recording, or raise and leave nothing of it."""
    try:
        with dataset.recording(name, attributes) as recording:
            _write(recording, take, settings, tick)
    except _UnusableNir as error:
        if isinstance(take.video.source, Iterator):  # It cannot be read a second time.
            raise InputError(name, f"its NIR video is unusable: {error}") from None
        notices = [*take.notices, f"stored without NIR: {error}"]
        without = dataclasses.replace(take, nir=None, notices=notices)
        convert(dataset, name, without, attributes, settings, tick)


def _write(recording: RecordingWriter, take: Take, settings: Settings, tick: Tick) -> None:
    crops = _crops(take.video, recording.name, settings, channels=3)
    with _blaming_nir():
        nir_crops = _crops(take.nir, recording.name, settings, channels=1) if take.nir else None
        follower = FrameInterpolator(nir_crops.frames()) if nir_crops else None
    faces = paired = 0
    for block in crops:
        times_s, pixels, has_face = block[:3]
        faces += has_face.sum()
        nir = None
        if follower:
            with _blaming_nir():
                nir_pixels, seen = follower.at(times_s)
            nir, has_face = _to_bytes(nir_pixels), has_face & seen
        paired += has_face.sum()
        recording.append(times_s, _to_bytes(pixels), has_face=has_face, nir=nir)
        tick(len(times_s))
    if not faces:
        cause = crops.no_face_cause.replace("no face found", "no face was found")
        raise InputError(crops.video.name, cause)
    if paired < _MIN_NIR_SHARE * faces:
        raise _UnusableNir(f"it shows a face for only {paired} of {faces} frames")

    notices = [*take.notices, *crops.notices, *_count_notices(crops, recording, faces, paired)]
    notices += [f"NIR: {message}" for message in (nir_crops.notices if nir_crops else [])]
    times_s = recording.times_s
    if take.video.duration_s:
        times_s = _filling(take.video, crops, times_s, notices)
    notices += _label(recording, take, times_s)
    recording.set_times(times_s - times_s[0])
    recording.attributes = {**_facts(take, crops), **recording.attributes}
    for message in notices:
        recording.notice(message)


@contextmanager
def _blaming_nir() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise _UnusableNir(str(error)) from None


def _crops(frames: Frames, name: str, settings: Settings, channels: int) -> FaceCrops:
    fps, is_path = frames.fps, isinstance(frames.source, str | Path)
    if frames.duration_s and is_path:
        declared = Video(frames.source, fps=1).facts.declared_frames
        fps = declared / frames.duration_s if declared else fps
    try:
        return face_crops(
            frames.source,
            settings.size_px,
            settings.size_px,
            detector=settings.detector,
            channels=channels,
            fps=fps,
            times_s=frames.times_s,
            name=None if is_path else name,
            notify=lambda _: None,  # Its notices are collected at the end.
            crop=settings.crop,
            margin=settings.margin,
            face=settings.face,
        )
    except UntimedError as error:
        hint = "give fps in a column of the manifest, or in your reader's Frames"
        raise InputError(error.source, f"{UNTIMED}; {hint}") from None


def _to_bytes(pixels: np.ndarray) -> np.ndarray:
    scaled = pixels * np.float32(255)
    return np.rint(scaled, out=scaled).astype(np.uint8)


def _is_cut_off(crops: FaceCrops) -> bool:
    return any(message.startswith(CUT_OFF) for message in crops.notices)


def _count_notices(
    crops: FaceCrops, recording: RecordingWriter, faces: int, paired: int
) -> Iterator[str]:
    count, declared = len(recording.times_s), crops.facts.declared_frames
    if declared not in (None, count):
        yield f"{declared} frames are declared, but {count} could be decoded"
    if faces < count:
        yield f"{count - faces} of {count} frames show no face"
    if paired < faces:
        yield (
            f"{faces - paired} frames are marked as having no face because the NIR video shows none"
        )


def _filling(
    frames: Frames, crops: FaceCrops, times_s: np.ndarray, notices: list[str]
) -> np.ndarray:
    """Times that fill the stated duration. Of a cut-off file only the header knows the count."""
    if not (_is_cut_off(crops) and crops.facts.declared_frames):
        times_s = np.arange(len(times_s)) * (frames.duration_s or 0) / len(times_s)
    fps = 1 / np.median(np.diff(times_s))
    if frames.fps and abs(fps / frames.fps - 1) > _FPS_TOLERANCE:
        notices.append(
            f"its frame rate is estimated at {fps:.1f} fps, where {frames.fps:g} is usual"
        )
    return times_s


def _label(recording: RecordingWriter, take: Take, times_s: np.ndarray) -> list[str]:
    """Set the reference at each frame, and say what it leaves uncovered."""
    if take.reference is None:
        return ["has no reference pulse, so it cannot be used for supervised training or scoring"]
    pulse_s, wave = _samples(take.reference, recording.name)
    bvp = wave_at(pulse_s, wave, times_s)
    if take.video.times_s is not None:  # Frames past the last stated time have guessed ones.
        bvp[np.size(take.video.times_s) :] = np.nan
    if np.isnan(bvp).all():
        spans = [f"{np.nanmin(each):.2f} to {np.nanmax(each):.2f} s" for each in (pulse_s, times_s)]
        cause = "the reference ({}) covers none of the frames ({})".format(*spans)
        raise InputError(recording.name, f"{cause}; use the same clock and time unit for both")
    recording.set_bvp(bvp)
    recording.attributes |= {
        "reference_hz": round(sample_rate_hz(pulse_s), _MEASURED_RATE_DIGITS),
        "reference_clipped_share": clipped_share(wave),
    }
    bare = int(np.isnan(bvp).sum())
    if bare >= _WORTH_A_NOTICE_S * sample_rate_hz(times_s):
        return [f"{bare} of {len(bvp)} frames have no reference"]
    return []


def _samples(reference: Reference, name: str) -> tuple[np.ndarray, np.ndarray]:
    times_s, wave = (np.asarray(part, np.float64) for part in (reference.times_s, reference.values))
    if wave.ndim != 1 or wave.shape != times_s.shape:
        raise InputError(
            name, f"the reference has {times_s.shape} timestamps for {wave.shape} values"
        )
    if not np.isfinite(times_s + wave).any():
        raise InputError(name, "the reference holds no values")
    return times_s, wave


def _crop_name(crops: FaceCrops) -> str:
    """The face mesh's own box is PhysBench's crop."""
    return "physbench" if (crops.detector, crops.crop) == ("face-mesh", "face") else crops.crop


def _facts(take: Take, crops: FaceCrops) -> dict[str, Any]:
    facts, stated_s = crops.facts, take.video.times_s
    return {
        "declared_fps": facts.declared_fps or take.video.fps,
        "declared_frames": facts.declared_frames,
        "timed_frames": None if stated_s is None else np.size(stated_s),
        "codec": facts.codec,
        "lossy": facts.lossy,
        "detector": crops.detector,
        "crop": _crop_name(crops),
        "crop_margin": framing_of(crops.crop, crops.margin).margin,
        "faces": crops.faces,
        "has_nir": take.nir is not None,
    }
