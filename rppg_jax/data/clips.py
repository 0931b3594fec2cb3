"""Cutting a recording into training clips: planned from its labels, then cut in one pass."""

import zlib
from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float32, Float64

from rppg_jax.data.config import TapeConfig
from rppg_jax.data.labels import norm_bvp, standardize, standardize_video
from rppg_jax.data.recording import Recording
from rppg_jax.eval import detrend, fft_rate_bpm
from rppg_jax.eval.protocols import listed_rate_bpm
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


class Cutting:
    """One recording's clips, but for their pixels.

    Attributes:
        times_s: From its first frame.
        pulse: The label without drift.
        target: The label that training gets, if not `pulse`.
        listed_bpm: Its rate, if not that of `pulse`.
        runs: The segments that are fit for clips.
        left_out: The other frames, by cause.
        extras: The other arrays to cut.
    """

    def __init__(
        self,
        times_s: Series,
        bvp: Series,
        has_face: Bool[np.ndarray, "time"],
        spec: ModelSpec,
        config: TapeConfig,
        name: str = "",
        listed_bpm: float | None = None,
    ) -> None:
        self.spec, self.config, self.listed_bpm = spec, config, listed_bpm
        self.name_seed = zlib.crc32(name.encode())
        self.extras: dict[str, Float64[np.ndarray, "time ..."]] = {}
        self._span_s = (spec.frames - 1) / spec.fps
        times_s = times_s - times_s[0]
        if config.unlabelled:
            bvp, stuck = np.zeros(len(times_s)), np.zeros(len(times_s), bool)
        else:
            stuck = stuck_samples(times_s, bvp)
        self.times_s, self.bvp = times_s, bvp
        labelled = has_face & np.isfinite(bvp)
        usable = labelled & ~stuck
        self.runs = [run for run in face_runs(times_s, usable) if self._room_s(run) >= 0]
        self.pulse = np.full(len(bvp), np.nan)
        for run in self.runs:
            self.pulse[run] = 0 if config.unlabelled else _without_drift(times_s[run], bvp[run])
        self.target = self._target(np.where(stuck, np.nan, bvp)) if self.runs else None
        left_out = {
            "no face": ~has_face,
            "no valid label": has_face & ~labelled,
            "a flat label": labelled & ~usable,
            "too short a segment for a clip": usable & np.isnan(self.pulse),
        }
        self.left_out = Counter({why: int(x.sum()) for why, x in left_out.items() if x.any()})
        if config.random_offsets:  # No offset would give a rate to a run whose label tells none.
            firsts = [self._plan(run, times_s[run.start]) for run in self.runs]
            self.left_out = self.left_out_by(_in_cutting_order(firsts))
            self.runs = [run for run, at in zip(self.runs, firsts, strict=True) if at.hr_bpm > 0]

    @classmethod
    def of(
        cls,
        cohort: str,
        recording: Recording,
        spec: ModelSpec,
        config: TapeConfig,
        extras: Iterable[str],
    ) -> "Cutting":
        """`extras` names the other arrays to cut, where the recording has them."""
        listed_bpm = listed_rate_bpm(recording.attributes) if config.listed_rate else None
        series = recording.times_s, recording.bvp, recording.has_face
        # Seeded by name, so that a recording's clips do not depend on what else is chosen.
        # A cohort may be a digest of the labels, of which unlabelled clips must show nothing.
        name = recording.name if config.unlabelled else f"{cohort}/{recording.name}"
        made = cls(*series, spec, config, name, listed_bpm)
        made.extras = {key: recording.extra(key) for key in extras if key in recording.extra_shapes}
        return made

    @property
    def draws(self) -> int:
        """How many clips an epoch draws at random offsets."""
        return sum(map(self._count_starts, self.runs)) * (1 + self.config.copies)

    def draw(self, number: int, epoch: int = 0, seed: int = 0) -> ClipPlan:
        """Clip `number`, at a random frame. Its rate is NaN if the label has none there.

        There are as many as at a fixed stride, each within its own share of its run, so that an
        epoch covers the recording evenly.
        """
        rng = np.random.default_rng([self.name_seed, number, epoch, self.config.seed, seed % 2**64])
        place, copy = divmod(number, 1 + self.config.copies)
        counts = [self._count_starts(run) for run in self.runs]
        at = int(np.searchsorted(np.cumsum(counts), place, side="right"))
        run, share = self.runs[at], (place - sum(counts[:at]) + rng.random()) / counts[at]
        times_s = self.times_s[run]
        starts = np.searchsorted(times_s, times_s[0] + self._room_s(run), side="right")
        plain = self._plan(run, times_s[int(share * starts)])
        copies = self._copies(plain, run, rng, 1) if copy else []
        return copies[0] if copies and np.isfinite(copies[0].hr_bpm) else plain

    def plans(self) -> list[ClipPlan]:
        """The clips on a tape. With random offsets, those of the first epoch at seed 0."""
        if self.config.random_offsets:
            return _in_cutting_order(map(self.draw, range(self.draws)))
        rng = np.random.default_rng([self.config.seed, self.name_seed])
        plans, stride_s = [], self.config.stride_for(self.spec)
        for run in self.runs:
            for step in range(self._count_starts(run)):
                plain = self._plan(run, self.times_s[run.start] + step * stride_s)
                plans += [plain, *self._copies(plain, run, rng, self.config.copies)]
        return _in_cutting_order(plans)

    def left_out_by(self, plans: Sequence[ClipPlan]) -> Counter[str]:
        """Frames by cause, with those of the segments in which no clip had a rate."""
        starts = [plan.frames.start for plan in plans]
        unrated = sum(
            run.stop - run.start
            for run in self.runs
            if bisect_left(starts, run.start) == bisect_left(starts, run.stop)
        )
        cause = "too little label to estimate a heart rate"
        cause = cause if self.listed_bpm is None else "no listed heart rate"
        return self.left_out + Counter({cause: unrated})

    def cut(
        self, blocks: Iterable[FrameBlock], plans: Sequence[ClipPlan]
    ) -> Iterator[Float32[np.ndarray, "time height width channel"]]:
        """The planned clips' pixels, holding only the blocks that the current one lies in."""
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
            yield blend(np.concatenate(parts), self.positions(plan))

    def positions(self, plan: ClipPlan) -> Float64[np.ndarray, "subframe time"]:
        """Where among `plan.frames` each frame of the clip lies."""
        at_s = plan.start_s + np.arange(self.spec.frames) * plan.speed / self.spec.fps
        return frame_positions(self.times_s[plan.frames], at_s)

    def labels(
        self, plan: ClipPlan, positions: Float64[np.ndarray, "subframe time"]
    ) -> tuple[Float32[np.ndarray, "time"], Float32[np.ndarray, "time"], dict[str, np.ndarray]]:
        """A clip's label in its own units and as training gets it, and its other arrays."""
        target = self.pulse if self.target is None else self.target
        bvp, wave = (blend(each[plan.frames], positions) for each in (self.bvp, target))
        extras = {name: blend(each[plan.frames], positions) for name, each in self.extras.items()}
        return bvp, wave if self.config.labels == "video" else standardize(wave), extras

    def _target(self, bvp: Series) -> Series | None:
        if self.config.labels == "beat":
            return norm_bvp(bvp)
        if self.config.labels == "video":
            step = frame_rate_hz(self.times_s) / self.spec.fps
            by_differences = self.spec.output == "derivative" and step > 0
            return standardize_video(bvp, step if by_differences else None)
        return None

    def _room_s(self, run: slice) -> float:
        """How far a clip can slide in a segment. It may overhang by half a frame: times jitter."""
        times_s = self.times_s[run]
        return times_s[-1] - times_s[0] - self._span_s + 0.5 / self.spec.fps

    def _count_starts(self, run: slice) -> int:
        """How many clips fit in a run, a stride apart."""
        return int(self._room_s(run) / self.config.stride_for(self.spec)) + 1

    def _plan(self, run: slice, start_s: float, speed: float = 1.0) -> ClipPlan:
        """The clip that starts at `start_s`, within `run`."""
        times_s = self.times_s[run]
        span_s, margin_s = speed * self._span_s, 0.5 * speed / self.spec.fps
        first, last = np.searchsorted(times_s, [start_s - margin_s, start_s + span_s + margin_s])
        frames = slice(run.start + max(int(first) - 1, 0), min(run.start + int(last) + 1, run.stop))
        if self.config.unlabelled:
            return ClipPlan(frames, float(start_s), speed, STAND_IN_BPM)
        if self.listed_bpm is not None:
            return ClipPlan(frames, float(start_s), speed, speed * self.listed_bpm)
        window_s = min(max(span_s, _RATE_WINDOW_S), times_s[-1] - times_s[0])
        from_s = max(times_s[0], min(start_s + (span_s - window_s) / 2, times_s[-1] - window_s))
        _, wave = _evenly(times_s, self.pulse[run], from_s, from_s + window_s)
        return ClipPlan(frames, float(start_s), speed, speed * fft_rate_bpm(wave, _LABEL_HZ))

    def _copies(
        self, plain: ClipPlan, run: slice, rng: np.random.Generator, count: int
    ) -> list[ClipPlan]:
        """The clip at speeds drawn from the range, as far as its run is long enough for them."""
        first_s, last_s = self.times_s[[run.start, run.stop - 1]]
        by_rate = tuple(rate / plain.hr_bpm for rate in self.config.expand_bpm)
        slowest, quickest = self.config.speed_range if self.config.unlabelled else by_rate
        quickest = min(quickest, (last_s - first_s) / max(self._span_s, 1 / self.spec.fps))
        copies = []
        for speed in rng.uniform(slowest, quickest, count).tolist() if slowest <= quickest else []:
            # A quicker copy plays more of the recording, so it may have to start earlier.
            latest_s = max(first_s, last_s - speed * self._span_s)
            copies.append(self._plan(run, min(plain.start_s, latest_s), speed))
        return copies


def _in_cutting_order(plans: Iterable[ClipPlan]) -> list[ClipPlan]:
    """Those that have a rate, in the order of their first frames."""
    rated = [plan for plan in plans if np.isfinite(plan.hr_bpm)]
    return sorted(rated, key=lambda plan: plan.frames.start)


def blend_into(
    clip: np.ndarray,
    frames: Callable[[slice], Float32[np.ndarray, "some height width channel"]],
    positions: Float64[np.ndarray, "subframe time"],
) -> None:
    """Fill `clip` as `Cutting.cut` would, asking for a few of the plan's frames at a time."""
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


def _evenly(times_s: Series, wave: Series, from_s: float, to_s: float) -> tuple[Series, Series]:
    at_s = from_s + np.arange(int((to_s - from_s) * _LABEL_HZ + 1e-6) + 1) / _LABEL_HZ
    return at_s, np.interp(at_s, times_s, wave)


def _without_drift(times_s: Series, bvp: Series) -> Series:
    at_s, even = _evenly(times_s, bvp, times_s[0], times_s[-1])
    drift = np.nan_to_num(even - detrend(even, _LABEL_HZ), nan=even.mean())
    return bvp - np.interp(times_s, at_s, drift)
