"""A photograph made into a video: it sways, its light changes, and its skin has a known pulse."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import cv2
import numpy as np
from scipy.ndimage import gaussian_filter1d

from rppg_jax import InputError
from rppg_jax.video import face_crops

SECONDS = 20
# Blood's signature in a camera's red, green and blue (de Haan and van Leest, 2014).
PULSE_RGB = np.array([0.33, 0.77, 0.53], np.float32) / 0.77
FRAME_RATES = (15, 20, 24, 25, 25, 30, 30, 30, 30, 30, 30, 60)
FRAME_PER_FACE = 1.5


class Portrait(NamedTuple):
    name: str
    pixels: np.ndarray
    # The share of each pixel that is skin.
    skin: np.ndarray
    centre_px: tuple[float, float]
    face_px: float
    # The individual typology angle of the cheeks: the higher, the paler.
    ita_degrees: float


@dataclass(frozen=True)
class Take:
    """How one video of a portrait is filmed. Shares are standard deviations unless they say."""

    seed: tuple[int, ...]
    hr_bpm: float
    # From trough to peak, as a share of green.
    pulse_share: float
    fps: int
    face_px: int
    noise_levels: float
    # Of the face's width.
    sway_share: float
    light_share: float
    keyframe_interval: int
    preset: str

    @property
    def times_s(self) -> np.ndarray:
        return np.arange(SECONDS * self.fps) / self.fps


def read_portrait(path: Path, detector: str) -> Portrait:
    if (stored := cv2.imread(str(path))) is None:
        raise InputError(path, "is not a picture")
    pixels = np.ascontiguousarray(stored[..., ::-1])
    found = next(face_crops([pixels] * 10, 8, 8, detector=detector, fps=10).frames())
    if not found.has_face:
        raise InputError(path, "no face found")
    centre, side = found.box.centre, found.box.width
    row, column = np.indices(pixels.shape[:2])
    x, y = (column - centre[0]) / side, (row - centre[1]) / side
    lab = cv2.cvtColor(pixels.astype(np.float32) / 255, cv2.COLOR_RGB2Lab)
    cheek = np.median(lab[(abs(abs(x) - 0.24) < 0.08) & (abs(y - 0.05) < 0.07)], axis=0)
    # Skin is what has about the cheeks' colour, on the head or the neck.
    distance = np.linalg.norm((lab - cheek) / (0.45 * cheek[0], 9, 0.7 * cheek[2]), axis=-1)
    head = (x / 0.56) ** 2 + ((y - 0.1) / 0.85) ** 2 < 1
    skin = cv2.GaussianBlur((head * np.clip(3 - 2 * distance, 0, 1)).astype(np.float32), (0, 0), 2)
    ita_degrees = float(np.degrees(np.arctan2(cheek[0] - 50, cheek[2])))
    return Portrait(path.stem, pixels, skin, centre, side, ita_degrees)


def draw_take(*seed: int, pulseless: bool = False) -> Take:
    rng = np.random.default_rng([*seed, 0])

    def log_uniform(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    fps = int(rng.choice(FRAME_RATES))
    return Take(
        seed=seed,
        hr_bpm=log_uniform(48, 150),
        pulse_share=rng.uniform(0.005, 0.015) * (not pulseless),
        fps=fps,
        face_px=int(rng.choice([96, 128, 160, 192])),
        noise_levels=rng.uniform(1, 4),
        sway_share=log_uniform(0.002, 0.04),
        light_share=log_uniform(0.002, 0.03),
        # As cameras set it, or FFmpeg's default. At 1 s, key frames can pass for 60 bpm.
        keyframe_interval=int(rng.choice([fps, 2 * fps, 250])),
        preset=str(rng.choice(["veryfast", "medium"])),
    )


def pulse(take: Take) -> np.ndarray:
    """The planted wave at each frame: systole upward, and 1 from trough to peak."""
    rng, period_s = np.random.default_rng([*take.seed, 1]), 60 / take.hr_bpm
    nominal_s = np.arange(-4, SECONDS + 4, period_s)
    breathing = np.sin(2 * np.pi * (rng.uniform(0.15, 0.3) * nominal_s + rng.random()))
    swing = 0.03 * breathing + 0.02 * rng.standard_normal(len(nominal_s))
    since = (take.times_s[:, None] + 4 - np.cumsum(period_s * (1 + swing))) / np.sqrt(period_s)
    since = np.clip(since, -1, 6)
    upstroke = (0.5 + 0.5 * np.tanh(since / 0.06)) * np.exp(-since / (0.45 * np.sqrt(period_s)))
    reflection = rng.uniform(0.05, 0.3) * np.exp(-(((since - 0.36) / 0.1) ** 2))
    wave = (upstroke + reflection).sum(axis=1)
    return (wave - wave.mean()) / np.ptp(wave)


def _drifts(rng: np.random.Generator, count: int, take: Take) -> np.ndarray:
    """Tracks of unit variance: slow, with a tenth as much of a quicker tremor."""
    tracks = np.zeros((count, len(take.times_s)))
    for size, smoothing_s in ((1.0, rng.uniform(0.4, 1.2)), (0.1, 0.12)):
        smooth = gaussian_filter1d(rng.standard_normal(tracks.shape), smoothing_s * take.fps)
        tracks += size * (smooth - smooth.mean(1, keepdims=True)) / smooth.std(1, keepdims=True)
    return tracks


def film(portrait: Portrait, take: Take) -> Iterator[np.ndarray]:
    """Each uint8 RGB frame."""
    rng, scale = np.random.default_rng([*take.seed, 2]), take.face_px / portrait.face_px
    side = round(FRAME_PER_FACE * take.face_px)
    # Less contrast, so that nothing clips; a blur, or moving between pixels would change sharpness.
    whole = np.dstack([0.85 * portrait.pixels + 8, portrait.skin]).astype(np.float32)
    scaled = cv2.resize(whole, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
    layers = np.asarray(cv2.GaussianBlur(scaled, (0, 0), 0.6), np.float32)
    still = layers[..., :3].copy()
    blood = still * layers[..., 3:] * PULSE_RGB * np.float32(take.pulse_share)
    centre = scale * np.array(portrait.centre_px)
    across = (np.arange(still.shape[1], dtype=np.float32) - float(centre[0])) / take.face_px
    sidelight = still * np.tanh(2 * across)[:, None]
    sway, light = take.sway_share * _drifts(rng, 4, take), take.light_share * _drifts(rng, 3, take)
    grain = take.noise_levels * rng.standard_normal(16 * side * side * 3, np.float32)
    for beat, (x, y, roll, zoom), (gain, slope, warmth) in zip(
        pulse(take), sway.T, light.T, strict=True
    ):
        lit = cv2.scaleAdd(sidelight, slope + x, cv2.scaleAdd(blood, -beat, still))
        move = cv2.getRotationMatrix2D(tuple(centre), np.degrees(roll), 1 + 0.4 * zoom)
        move[:, 2] += side / 2 - centre + take.face_px * np.array([x, 0.5 * y])
        frame = cv2.warpAffine(lit, move, (side, side), borderMode=cv2.BORDER_REPLICATE)
        frame = cv2.transform(frame, np.diag(np.exp(gain + 0.2 * warmth * np.array([1, 0, -1]))))
        start = rng.integers(len(grain) - frame.size)
        noise = grain[start : start + frame.size].reshape(frame.shape)
        yield cv2.add(frame, noise, dtype=cv2.CV_8U)
