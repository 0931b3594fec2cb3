"""Cutting a recording into training clips: planned from its labels, then cut in one pass."""

from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Float32, Float64

from rppg_jax.errors import InputError
from rppg_jax.eval import detrend, fft_rate_bpm
from rppg_jax.eval.sampling import stuck_samples
from rppg_jax.models.spec import ModelSpec
from rppg_jax.video.frames import FrameBlock, face_runs
from rppg_jax.video.retime import retime

DEFAULT_STRIDE_S = 3.0  # PhysBench's, for Seq-rPPG.

_LABEL_HZ = 30.0
_RATE_WINDOW_S = 5.0  # A shorter clip takes its rate from this much label around it.
_RATE_LIMITS_BPM = (30.0, 240.0)

Series = Float64[np.ndarray, "time"]


@dataclass(frozen=True)
class TapeConfig:
    """Which recordings go on a tape, and how they are cut.

    Attributes:
        split: train, val or test; None for all recordings.
        where: KEY=VALUE and KEY!=VALUE conditions on the recordings' attributes.
        stride_s: From one clip's start to the next. None: 3 s, or the clip's length if shorter.
        expand: Copies of each clip, resampled in time to another heart rate. None: one, but none
            for the val and test splits.
        expand_bpm: The range from which those rates are drawn, evenly.
        keep_float: Store float32 even at 128 px and over, where uint8 is the default.
        seed: For the rates drawn.
    """

    split: str | None = None
    where: tuple[str, ...] = ()
    stride_s: float | None = None
    expand: int | None = None
    expand_bpm: tuple[float, float] = (40.0, 150.0)
    keep_float: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        (low, high), (lowest, highest) = self.expand_bpm, _RATE_LIMITS_BPM
        if self.stride_s is not None and not 0.01 <= self.stride_s < np.inf:
            raise InputError("--stride-s", f"must be 0.01 s or more, not {self.stride_s:g}")
        if not 0 <= self.copies <= 100:
            raise InputError("--expand", f"must be from 0 to 100, not {self.expand}")
        if not lowest <= low <= high <= highest:
            raise InputError("--expand-bpm", f"must be LOW HIGH, from {lowest:g} to {highest:g}")
        if self.seed < 0:
            raise InputError("--seed", f"must be 0 or more, not {self.seed}")

    @property
    def copies(self) -> int:
        return int(self.split not in ("val", "test")) if self.expand is None else self.expand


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


class Timeline(NamedTuple):
    """A recording without its pixels, timed from its first frame.

    `pulse` is the label without drift, and `runs` are the stretches fit for clips.
    """

    times_s: Series
    bvp: Series
    pulse: Series
    runs: list[slice]
    left_out: Counter[str]


def standardize(waves: Float[np.ndarray, "*batch time"]) -> Float32[np.ndarray, "*batch time"]:
    """Zero mean and unit deviation over time; zeros for a flat wave."""
    centred = waves - waves.mean(axis=-1, keepdims=True, dtype=np.float64)
    deviation = centred.std(axis=-1, keepdims=True)
    return (centred / np.where(deviation > 0, deviation, 1)).astype(np.float32)


def survey(
    times_s: Series, bvp: Series, has_face: Bool[np.ndarray, "time"], spec: ModelSpec
) -> Timeline:
    """Find what can be cut into clips, and count the other frames by cause."""
    times_s = times_s - times_s[0]
    labelled = has_face & np.isfinite(bvp)
    usable = labelled & ~stuck_samples(times_s, bvp)
    runs = [run for run in face_runs(times_s, usable) if _room_s(times_s[run], spec) >= 0]
    pulse = np.full(len(bvp), np.nan)
    for run in runs:
        pulse[run] = _without_drift(times_s[run], bvp[run])
    left_out = {
        "no face": ~has_face,
        "no valid label": has_face & ~labelled,
        "a flat label": labelled & ~usable,
        "too short a stretch for a clip": usable & np.isnan(pulse),
    }
    counts = Counter({cause: int(mask.sum()) for cause, mask in left_out.items() if mask.any()})
    return Timeline(times_s, bvp, pulse, runs, counts)


def plan_clips(
    timeline: Timeline, spec: ModelSpec, config: TapeConfig, rng: np.random.Generator
) -> list[ClipPlan]:
    """Every clip of a recording, in the order of their first frames."""
    stride_s = config.stride_s or min(DEFAULT_STRIDE_S, spec.frames / spec.fps)
    plans = []
    for run in timeline.runs:
        times_s = timeline.times_s[run]
        for step in range(int(_room_s(times_s, spec) / stride_s) + 1):
            plain = _plan(timeline, run, spec, times_s[0] + step * stride_s, speed=1.0)
            if not np.isfinite(plain.hr_bpm):
                continue
            plans.append(plain)
            for speed in _draw_speeds(plain.hr_bpm, times_s, spec, config, rng):
                # A quicker copy plays more of the recording, so it may have to start earlier.
                latest_s = max(times_s[0], times_s[-1] - speed * _span_s(spec))
                plans.append(_plan(timeline, run, spec, min(plain.start_s, latest_s), speed))
    rated = [plan for plan in plans if np.isfinite(plan.hr_bpm)]
    return sorted(rated, key=lambda plan: plan.frames.start)


def count_left_out(timeline: Timeline, plans: Sequence[ClipPlan]) -> Counter[str]:
    """Frames by cause, with those of the stretches in which no clip had a rate."""
    starts = [plan.frames.start for plan in plans]
    unrated = sum(
        run.stop - run.start
        for run in timeline.runs
        if bisect_left(starts, run.start) == bisect_left(starts, run.stop)
    )
    return timeline.left_out + Counter({"too little label to tell a heart rate": unrated})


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
        times_s = timeline.times_s[plan.frames]
        at_s = plan.start_s + np.arange(spec.frames) * plan.speed / spec.fps
        yield Clip(
            plan,
            retime(times_s, np.concatenate(parts), at_s),
            retime(times_s, timeline.bvp[plan.frames], at_s),
            standardize(retime(times_s, timeline.pulse[plan.frames], at_s)),
        )


def _span_s(spec: ModelSpec) -> float:
    return (spec.frames - 1) / spec.fps


def _room_s(times_s: Series, spec: ModelSpec) -> float:
    """How far a clip can slide in a stretch. It may overhang by half a frame: times jitter."""
    return times_s[-1] - times_s[0] - _span_s(spec) + 0.5 / spec.fps


def _evenly(times_s: Series, wave: Series, from_s: float, to_s: float) -> tuple[Series, Series]:
    at_s = from_s + np.arange(int((to_s - from_s) * _LABEL_HZ + 1e-6) + 1) / _LABEL_HZ
    return at_s, np.interp(at_s, times_s, wave)


def _without_drift(times_s: Series, bvp: Series) -> Series:
    at_s, even = _evenly(times_s, bvp, times_s[0], times_s[-1])
    drift = np.nan_to_num(even - detrend(even, _LABEL_HZ), nan=even.mean())
    return bvp - np.interp(times_s, at_s, drift)


def _plan(
    timeline: Timeline, run: slice, spec: ModelSpec, start_s: float, speed: float
) -> ClipPlan:
    times_s = timeline.times_s[run]
    span_s, margin_s = speed * _span_s(spec), 0.5 * speed / spec.fps
    first, last = np.searchsorted(times_s, [start_s - margin_s, start_s + span_s + margin_s])
    frames = slice(run.start + max(int(first) - 1, 0), min(run.start + int(last) + 1, run.stop))
    window_s = min(max(span_s, _RATE_WINDOW_S), times_s[-1] - times_s[0])
    from_s = max(times_s[0], min(start_s + (span_s - window_s) / 2, times_s[-1] - window_s))
    _, wave = _evenly(times_s, timeline.pulse[run], from_s, from_s + window_s)
    return ClipPlan(frames, float(start_s), speed, speed * fft_rate_bpm(wave, _LABEL_HZ))


def _draw_speeds(
    hr_bpm: float, times_s: Series, spec: ModelSpec, config: TapeConfig, rng: np.random.Generator
) -> list[float]:
    """Speeds that bring `hr_bpm` into the range, as far as the stretch is long enough for them."""
    slowest, quickest = (rate / hr_bpm for rate in config.expand_bpm)
    quickest = min(quickest, (times_s[-1] - times_s[0]) / max(_span_s(spec), 1 / spec.fps))
    return rng.uniform(slowest, quickest, config.copies).tolist() if slowest <= quickest else []
