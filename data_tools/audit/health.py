"""A recording's faults other than its offset: of its frames, its face and its reference."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from data_tools.prepare.reference import clipped_share
from rppg_jax.data.dataset import Recording
from rppg_jax.eval.sampling import Wave, stuck_samples
from rppg_jax.video.frames import frame_rate_hz, frames_duration_s

# A frame that was only stamped late is caught up with in this many.
CATCH_UP_FRAMES = 4
LEAST_DROP_FRAMES = 0.7

# What is worth naming as a problem.
FPS_TOLERANCE = 0.02
LEAST_COVERAGE = 0.9
MOST_REPEATED_SHARE = 0.01
MOST_CLIPPED_SHARE = 0.05


@dataclass(frozen=True)
class Health:
    """None stands for what the file does not say, and shares run from 0 to 1."""

    frames: int
    duration_s: float
    fps: float
    declared_fps: float | None
    declared_frames: int | None
    dropped_frames: int
    missed_frames: int | None
    repeated_frames: int | None
    face_coverage: float
    reference_coverage: float
    reference_hz: float | None
    reference_flat_share: float
    reference_clipped_share: float
    codec: str | None
    lossy: bool | None


def measure_health(recording: Recording, skin: Float[np.ndarray, "time channel"] | None) -> Health:
    """`skin` is each frame's mean colour, if the frames were read."""
    times_s, bvp, has_face = recording.times_s, recording.bvp, recording.has_face
    stated = recording.attributes
    flat = stuck_samples(times_s, bvp)
    clipped = _stated(stated, "reference_clipped_share", float)
    if clipped is None:
        moving = np.where(flat, np.nan, bvp)
        clipped = clipped_share(moving) if np.isfinite(moving).any() else 0.0
    repeated = None if skin is None else (skin[1:] == skin[:-1]).all(axis=1) & has_face[1:]
    return Health(
        frames=len(times_s),
        duration_s=frames_duration_s(times_s),
        fps=frame_rate_hz(times_s),
        declared_fps=_stated(stated, "declared_fps", float),
        declared_frames=_stated(stated, "declared_frames", int),
        dropped_frames=count_dropped(times_s),
        missed_frames=_stated(stated, "missed_frames", int),
        repeated_frames=None if repeated is None else int(repeated.sum()),
        face_coverage=float(has_face.mean()),
        reference_coverage=float(np.isfinite(bvp).mean()),
        reference_hz=_stated(stated, "reference_hz", float),
        reference_flat_share=float(flat.mean()),
        reference_clipped_share=clipped,
        codec=str(stated["codec"]) if "codec" in stated else None,
        lossy=_stated(stated, "lossy", bool),
    )


def _stated(attributes: dict[str, Any], key: str, kind: type) -> Any:
    """A number from the attributes; a user's own column of that name may hold anything."""
    value = attributes.get(key)
    return kind(value) if isinstance(value, int | float) and np.isfinite(value) else None


def count_dropped(times_s: Wave) -> int:
    """The frames that would fill the holes in `times_s`, at its usual rate."""
    if len(times_s) < 3:
        return 0
    behind = (times_s - times_s[0]) / np.median(np.diff(times_s)) - np.arange(len(times_s))
    padded = np.pad(behind, (0, CATCH_UP_FRAMES), mode="edge")
    losses = np.diff(sliding_window_view(padded, CATCH_UP_FRAMES + 1).min(axis=1))
    return int(np.round(losses[losses > LEAST_DROP_FRAMES]).sum())


def health_problems(health: Health) -> list[str]:
    """Each fault in a few words."""
    found = []
    if health.declared_fps and abs(health.fps / health.declared_fps - 1) > FPS_TOLERANCE:
        found.append(f"runs at {health.fps:.2f} fps, but declares {health.declared_fps:g}")
    if health.declared_frames and health.declared_frames != health.frames:
        found.append(f"has {health.frames} frames, but declares {health.declared_frames}")
    if health.dropped_frames:
        found.append(f"dropped frames: {health.dropped_frames}")
    if health.missed_frames:
        found.append(f"frames missed by the recorder: {health.missed_frames}")
    if (health.repeated_frames or 0) > MOST_REPEATED_SHARE * health.frames:
        found.append(f"duplicate frames: {health.repeated_frames}")
    if health.face_coverage < LEAST_COVERAGE:
        found.append(f"no face in {1 - health.face_coverage:.0%} of frames")
    if health.reference_coverage < LEAST_COVERAGE:
        found.append(f"no reference in {1 - health.reference_coverage:.0%} of frames")
    if health.reference_flat_share:
        found.append(f"the reference is flat in {health.reference_flat_share:.1%} of frames")
    if health.reference_clipped_share > MOST_CLIPPED_SHARE:
        found.append(f"the reference is clipped in {health.reference_clipped_share:.0%} of samples")
    if health.lossy:
        found.append(f"lossy codec {health.codec or ''}".strip())
    return found
