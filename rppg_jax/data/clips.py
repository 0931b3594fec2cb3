"""Cutting a recording into training clips: planned from its labels, then cut in one pass."""

from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float32, Float64

from rppg_jax.data.config import TapeConfig
from rppg_jax.data.labels import norm_bvp, standardize, standardize_video
from rppg_jax.eval import detrend, fft_rate_bpm
from rppg_jax.eval.sampling import stuck_samples
from rppg_jax.models.spec import ModelSpec
from rppg_jax.video.frames import FrameBlock, face_runs, frame_rate_hz
from rppg_jax.video.retime import blend, frame_positions

STAND_IN_BPM = 70.0  # For clips with no rate: a NaN would spoil even a weighted loss.

_LABEL_HZ = 30.0
_RATE_WINDOW_S = 5.0  # A shorter clip takes its rate from this much label around it.
_PIECE_VALUES = 1 << 18  # Large clips are blended in pieces that fit the processor's cache.

Series = Float64[np.ndarray, "time"]


class ClipPlan(NamedTuple):
    """A clip but for its pixels. It plays the recording's `frames` at `speed` times their pace."""

    frames: slice
    start_s: float
    speed: float
    hr_bpm: float


class Clip(NamedTuple):
    plan: ClipPlan
    pixels: Float32[np.ndarray, "time height width channel"]
    bvp: Float32[np.ndarray, "time"]
    bvp_normalized: Float32[np.ndarray, "time"]
    extras: dict[str, Float32[np.ndarray, "time ..."]]


class Timeline(NamedTuple):
    """A recording without its pixels, timed from its first frame.

    `pulse` is the label without drift, and `runs` are the segments fit for clips. `target` is
    the label that training gets, if not `pulse`; `listed_bpm` its rate, if not that of `pulse`.
    """

    times_s: Series
    bvp: Series
    pulse: Series
    runs: list[slice]
    left_out: Counter[str]
    target: Series | None = None
    listed_bpm: float | None = None
    config: TapeConfig = TapeConfig()
    extras: Mapping[str, Float64[np.ndarray, "time ..."]] = {}


def survey(
    times_s: Series,
    bvp: Series,
    has_face: Bool[np.ndarray, "time"],
    spec: ModelSpec,
    config: TapeConfig | None = None,
    listed_bpm: float | None = None,
) -> Timeline:
    """Find what can be cut into clips, and count the other frames by cause."""
    times_s, config = times_s - times_s[0], config or TapeConfig()
    if config.unlabelled:
        bvp, stuck = np.zeros(len(times_s)), np.zeros(len(times_s), bool)
    else:
        stuck = stuck_samples(times_s, bvp)
    labelled = has_face & np.isfinite(bvp)
    usable = labelled & ~stuck
    runs = [run for run in face_runs(times_s, usable) if _room_s(times_s[run], spec) >= 0]
    pulse = np.full(len(bvp), np.nan)
    for run in runs:
        pulse[run] = 0 if config.unlabelled else _without_drift(times_s[run], bvp[run])
    left_out = {
        "no face": ~has_face,
        "no valid label": has_face & ~labelled,
        "a flat label": labelled & ~usable,
        "too short a segment for a clip": usable & np.isnan(pulse),
    }
    counts = Counter({cause: int(mask.sum()) for cause, mask in left_out.items() if mask.any()})
    target = _target(times_s, np.where(stuck, np.nan, bvp), spec, config) if runs else None
    return Timeline(times_s, bvp, pulse, runs, counts, target, listed_bpm, config)


def _target(times_s: Series, bvp: Series, spec: ModelSpec, config: TapeConfig) -> Series | None:
    if config.labels == "beat":
        return norm_bvp(bvp)
    if config.labels == "video":
        step = frame_rate_hz(times_s) / spec.fps
        return standardize_video(bvp, step if spec.output == "derivative" and step > 0 else None)
    return None


def count_starts(timeline: Timeline, spec: ModelSpec, config: TapeConfig) -> list[int]:
    """For each run, how many clips fit in it a stride apart."""
    rooms_s = [_room_s(timeline.times_s[run], spec) for run in timeline.runs]
    return [int(room_s / config.stride_for(spec)) + 1 for room_s in rooms_s]


def plan_clips(
    timeline: Timeline, spec: ModelSpec, config: TapeConfig, rng: np.random.Generator
) -> list[ClipPlan]:
    """Every clip of a recording at the stride, in the order of their first frames."""
    plans, stride_s = [], config.stride_for(spec)
    for run, count in zip(timeline.runs, count_starts(timeline, spec, config), strict=True):
        for step in range(count):
            plain = plan_clip(timeline, run, spec, timeline.times_s[run.start] + step * stride_s)
            plans += [plain, *_copies(plain, timeline, run, spec, config, rng, config.copies)]
    return in_cutting_order(plans)


def draw_clip(
    timeline: Timeline, spec: ModelSpec, config: TapeConfig, number: int, rng: np.random.Generator
) -> ClipPlan:
    """A recording's clip `number`, at a random frame. Its rate is NaN if the label has none there.

    There are as many as `plan_clips` gives, each within its own share of its run, so that an
    epoch covers the recording evenly.
    """
    place, copy = divmod(number, 1 + config.copies)
    counts = count_starts(timeline, spec, config)
    at = int(np.searchsorted(np.cumsum(counts), place, side="right"))
    run, share = timeline.runs[at], (place - sum(counts[:at]) + rng.random()) / counts[at]
    times_s = timeline.times_s[run]
    starts = np.searchsorted(times_s, times_s[0] + _room_s(times_s, spec), side="right")
    plain = plan_clip(timeline, run, spec, times_s[int(share * starts)])
    copies = _copies(plain, timeline, run, spec, config, rng, 1) if copy else []
    return copies[0] if copies and np.isfinite(copies[0].hr_bpm) else plain


def in_cutting_order(plans: Iterable[ClipPlan]) -> list[ClipPlan]:
    """Those that have a rate, in the order of their first frames."""
    rated = [plan for plan in plans if np.isfinite(plan.hr_bpm)]
    return sorted(rated, key=lambda plan: plan.frames.start)


def count_left_out(timeline: Timeline, plans: Sequence[ClipPlan]) -> Counter[str]:
    """Frames by cause, with those of the segments in which no clip had a rate."""
    starts = [plan.frames.start for plan in plans]
    unrated = sum(
        run.stop - run.start
        for run in timeline.runs
        if bisect_left(starts, run.start) == bisect_left(starts, run.stop)
    )
    cause = "too little label to estimate a heart rate"
    return timeline.left_out + Counter(
        {cause if timeline.listed_bpm is None else "no listed heart rate": unrated}
    )


def cut_clips(
    blocks: Iterable[FrameBlock], timeline: Timeline, plans: Sequence[ClipPlan], spec: ModelSpec
) -> Iterator[Clip]:
    """The planned clips, holding only the blocks that the current one lies in."""
    upcoming = iter(blocks)
    held: deque[tuple[int, np.ndarray]] = deque()  # Each block's first frame, and its pixels.
    frames_read = 0
    for plan in plans:
        start, stop = plan.frames.start, plan.frames.stop
        while held and held[0][0] + len(held[0][1]) <= start:
            held.popleft()
        while frames_read < stop:
            pixels = next(upcoming).pixels
            if frames_read + len(pixels) > start:
                held.append((frames_read, pixels))
            frames_read += len(pixels)
        parts = [block[max(start - at, 0) : stop - at] for at, block in held if at < stop]
        positions = clip_positions(timeline, plan, spec)
        pixels = blend(np.concatenate(parts), positions)
        yield Clip(plan, pixels, *cut_labels(timeline, plan, positions))


def clip_positions(
    timeline: Timeline, plan: ClipPlan, spec: ModelSpec
) -> Float64[np.ndarray, "subframe time"]:
    """Where among `plan.frames` each frame of the clip lies."""
    at_s = plan.start_s + np.arange(spec.frames) * plan.speed / spec.fps
    return frame_positions(timeline.times_s[plan.frames], at_s)


def cut_labels(
    timeline: Timeline, plan: ClipPlan, positions: Float64[np.ndarray, "subframe time"]
) -> tuple[Float32[np.ndarray, "time"], Float32[np.ndarray, "time"], dict[str, np.ndarray]]:
    """A clip's label in its own units and as training gets it, and its other arrays."""
    target = timeline.pulse if timeline.target is None else timeline.target
    bvp, wave = (blend(each[plan.frames], positions) for each in (timeline.bvp, target))
    extras = {name: blend(each[plan.frames], positions) for name, each in timeline.extras.items()}
    return bvp, wave if timeline.config.labels == "video" else standardize(wave), extras


def blend_into(
    clip: np.ndarray,
    frames: Callable[[slice], Float32[np.ndarray, "some height width channel"]],
    positions: Float64[np.ndarray, "subframe time"],
) -> None:
    """Fill `clip` as `cut_clips` would, asking for a few of the plan's frames at a time."""
    step = max(4, _PIECE_VALUES // clip[0].size)
    for start in range(0, len(clip), step):
        piece = positions[:, start : start + step]
        first, stop = int(piece.min()), int(np.ceil(piece.max())) + 1
        pixels = blend(frames(slice(first, stop)), piece - first)
        clip[start : start + step] = as_stored(pixels, clip.dtype)


def as_stored(pixels: Float32[np.ndarray, "*shape"], dtype: np.dtype) -> np.ndarray:
    """Pixels in 0..1, ready to be cast to `dtype`."""
    if dtype != np.uint8:
        return pixels
    levels = pixels * 255
    return np.rint(levels, out=levels).clip(0, 255, out=levels)


def _span_s(spec: ModelSpec) -> float:
    return (spec.frames - 1) / spec.fps


def _room_s(times_s: Series, spec: ModelSpec) -> float:
    """How far a clip can slide in a segment. It may overhang by half a frame: times jitter."""
    return times_s[-1] - times_s[0] - _span_s(spec) + 0.5 / spec.fps


def _evenly(times_s: Series, wave: Series, from_s: float, to_s: float) -> tuple[Series, Series]:
    at_s = from_s + np.arange(int((to_s - from_s) * _LABEL_HZ + 1e-6) + 1) / _LABEL_HZ
    return at_s, np.interp(at_s, times_s, wave)


def _without_drift(times_s: Series, bvp: Series) -> Series:
    at_s, even = _evenly(times_s, bvp, times_s[0], times_s[-1])
    drift = np.nan_to_num(even - detrend(even, _LABEL_HZ), nan=even.mean())
    return bvp - np.interp(times_s, at_s, drift)


def plan_clip(
    timeline: Timeline, run: slice, spec: ModelSpec, start_s: float, speed: float = 1.0
) -> ClipPlan:
    """The clip that starts at `start_s`, within `run`."""
    times_s = timeline.times_s[run]
    span_s, margin_s = speed * _span_s(spec), 0.5 * speed / spec.fps
    first, last = np.searchsorted(times_s, [start_s - margin_s, start_s + span_s + margin_s])
    frames = slice(run.start + max(int(first) - 1, 0), min(run.start + int(last) + 1, run.stop))
    if timeline.config.unlabelled:
        return ClipPlan(frames, float(start_s), speed, STAND_IN_BPM)
    if timeline.listed_bpm is not None:
        return ClipPlan(frames, float(start_s), speed, speed * timeline.listed_bpm)
    window_s = min(max(span_s, _RATE_WINDOW_S), times_s[-1] - times_s[0])
    from_s = max(times_s[0], min(start_s + (span_s - window_s) / 2, times_s[-1] - window_s))
    _, wave = _evenly(times_s, timeline.pulse[run], from_s, from_s + window_s)
    return ClipPlan(frames, float(start_s), speed, speed * fft_rate_bpm(wave, _LABEL_HZ))


def _copies(
    plain: ClipPlan,
    timeline: Timeline,
    run: slice,
    spec: ModelSpec,
    config: TapeConfig,
    rng: np.random.Generator,
    count: int,
) -> list[ClipPlan]:
    """The clip at speeds drawn from the range, as far as its run is long enough for them."""
    first_s, last_s = timeline.times_s[[run.start, run.stop - 1]]
    by_rate = tuple(rate / plain.hr_bpm for rate in config.expand_bpm)
    slowest, quickest = config.speed_range if config.unlabelled else by_rate
    quickest = min(quickest, (last_s - first_s) / max(_span_s(spec), 1 / spec.fps))
    copies = []
    for speed in rng.uniform(slowest, quickest, count).tolist() if slowest <= quickest else []:
        # A quicker copy plays more of the recording, so it may have to start earlier.
        latest_s = max(first_s, last_s - speed * _span_s(spec))
        copies.append(plan_clip(timeline, run, spec, min(plain.start_s, latest_s), speed))
    return copies
