"""Tapes of simulated faces that went through a real encoder before they were cropped."""

import functools
import io
from collections.abc import Iterator
from pathlib import Path

import av
import cv2
import h5py
import jax
import jax.numpy as jnp
import numpy as np

from experiments.encoders import Encoder, encode, h264, hevc, mjpg, vp9
from rppg_jax.cli import progress
from rppg_jax.simulation import (
    ConditionRanges,
    Scene,
    draw_conditions,
    draw_scene,
    render,
    seed_from,
)
from rppg_jax.video import Box, area_crop, retime_frames

# Milder than the simulator's whole range, of which a codec would leave little to learn from.
WORLD = ConditionRanges(
    hr_bpm=(42, 180),
    pulse_percent=(0.15, 0.8),
    dimness=(0, 0.6),
    motion=(0, 0.7),
    expression=(0, 0.85),
    compression=(0, 0),
    pulseless_share=0.1,
)
SECONDS = 17
FRAMES, SIZE, FPS = 450, 8, 30.0
# The simulator's soft shapes need few pixels. Fine detail is added at the video's size.
DRAWN_PX, DECODED_PX = 32, 16
# Encoding is the cost, so each video gives this many clips, at other places and speeds.
CLIPS_PER_VIDEO = 4
FROM_YCBCR = np.array([[1, 0, 1.402], [1, -0.344136, -0.714136], [1, 1.772, 0]], np.float32)


@functools.partial(jax.jit, static_argnums=1)
def _draw(key: jax.Array, fps: int) -> tuple[Scene, jax.Array]:
    conditions_seed, scene_seed = map(seed_from, jax.random.split(key))
    scene = draw_scene(scene_seed, draw_conditions(conditions_seed, WORLD), SECONDS * fps, fps)
    scene = scene._replace(
        camera=scene.camera._replace(noise_levels=jnp.zeros(4)),
        movement=scene.movement._replace(zoom=0.9 * scene.movement.zoom),  # Room to crop.
    )
    return scene, render(scene, jnp.arange(SECONDS * fps), DRAWN_PX, DRAWN_PX)


def _grain(rng: np.random.Generator, shape: tuple[int, ...], blur_px: float) -> np.ndarray:
    blurred = cv2.GaussianBlur(rng.standard_normal(shape, np.float32), (0, 0), blur_px)
    return blurred / blurred.std()


def _filmed(
    rng: np.random.Generator, scene: Scene, drawn: np.ndarray, side: int
) -> Iterator[np.ndarray]:
    """Large uint8 frames, with sensor noise, and with a texture that moves with the head."""
    grey = cv2.resize(np.log(drawn.mean(axis=(0, 3)) + 0.05), (side, side))
    edges = np.minimum(np.hypot(*np.gradient(grey)) * side / DRAWN_PX, 0.3)
    pores = rng.uniform(0.005, 0.04) * _grain(rng, (side, side), rng.uniform(0.7, 1.5))
    features = rng.uniform(0.2, 1.0) * edges * _grain(rng, (side, side), rng.uniform(1, 2.5))
    texture = (255 * np.exp(pores + features)).astype(np.float32)

    tall, blur_px, shared = (12 * side, side), rng.uniform(0.2, 0.9), rng.uniform(0.1, 0.95)
    noise = (1 - shared) ** 0.5 * _grain(rng, (*tall, 3), blur_px)
    noise += shared**0.5 * _grain(rng, tall, blur_px)[..., None]
    noise = (noise * np.exp(rng.uniform(np.log(0.5), np.log(4.5)))).astype(np.float32).ravel()

    head = scene.movement
    shift = head.shift + 0.5 * head.turn
    shift_px = (shift - shift.mean(axis=1, keepdims=True)).T * side / 2
    roll_degrees, zoom = np.degrees(head.roll_rad.mean() - head.roll_rad), head.zoom / head.zoom[0]
    for number, small in enumerate(drawn):
        move = cv2.getRotationMatrix2D(
            (side / 2, side / 2), float(roll_degrees[number]), float(zoom[number])
        )
        move[:, 2] += shift_px[number]
        detail = cv2.warpAffine(texture, move, (side, side), borderMode=cv2.BORDER_REFLECT)
        frame = cv2.multiply(cv2.resize(small, (side, side)), cv2.merge([detail] * 3))
        start = 3 * rng.integers((len(noise) - frame.size) // 3)
        grain = noise[start : start + frame.size].reshape(frame.shape)
        yield cv2.add(frame, grain, dtype=cv2.CV_8U)


def _draw_encoder(rng: np.random.Generator, fps: int) -> Encoder:
    crf = round(rng.triangular(14, 27, 31))
    keyframes = int(rng.choice([fps, 2 * fps, 250, 250, int(rng.integers(10, 120))]))
    shares_and_encoders = [
        (0.32, h264(crf, keyframes, "veryfast")),
        (0.40, h264(crf, keyframes, "medium")),
        (0.05, h264(crf, keyframes, "ultrafast")),
        (0.10, h264(crf, keyframes, "veryfast", tune="zerolatency")),
        (0.05, hevc(crf, keyframes)),
        (0.06, vp9(2 * crf - 20, keyframes)),
        (0.02, mjpg(max(crf - 14, 2))),
    ]
    shares, encoders = zip(*shares_and_encoders, strict=True)
    return encoders[rng.choice(len(shares), p=shares)]


def _decoded(video: bytes) -> np.ndarray:
    """Small RGB frames in 0..1. The planes are averaged first, as floats, as `predict` does."""
    small = []
    with av.open(io.BytesIO(video), "r") as container:
        for frame in container.decode(video=0):
            side, stored = frame.width, frame.to_ndarray().astype(np.float32)
            planes = (stored[:side], *stored[side:].reshape(2, side // 2, side // 2))
            size = (DECODED_PX, DECODED_PX)
            small.append([cv2.resize(each, size, interpolation=cv2.INTER_AREA) for each in planes])
    full_range = frame.format.name.startswith("yuvj") or frame.color_range == 2
    zero, span = ((0, 128, 128), 255) if full_range else ((16, 128, 128), (219, 224, 224))
    levels = np.moveaxis(np.array(small, np.float32), 1, -1)
    return ((levels - np.array(zero, np.float32)) / np.array(span, np.float32)) @ FROM_YCBCR.T


def encoded_clips(number: int) -> Iterator[dict[str, np.ndarray]]:
    """A tape's rows for one subject. The wave is zero if the skin shows no pulse."""
    rng = np.random.default_rng(number)
    fps = int(rng.choice([15, 24, 30], p=[0.1, 0.25, 0.65]))
    side = int(rng.choice([64, 96, 128, 160, 224], p=[0.08, 0.38, 0.36, 0.14, 0.04]))
    scene, drawn = jax.device_get(_draw(jax.random.key(number), fps))
    video = io.BytesIO()
    encode(_filmed(rng, scene, drawn, side), fps, _draw_encoder(rng, fps), video)
    pixels, times_s = _decoded(video.getvalue()), np.arange(len(drawn)) / fps
    wave = scene.pulse.finger * (scene.conditions.pulse_percent > 0)
    for clip in range(CLIPS_PER_VIDEO):
        speed = rng.uniform(0.8, 1.12) if clip % 2 else 1.0
        spare_frames = int((times_s[-1] - speed * FRAMES / FPS) * fps)
        at_s = rng.integers(spare_frames + 1) / fps + speed * np.arange(FRAMES) / FPS
        width = DECODED_PX * rng.uniform(0.8, 1)
        x, y = width / 2 + rng.uniform(0, DECODED_PX - width, 2)
        box = Box.square(x, y, width)
        label = retime_frames(times_s, wave, at_s)
        yield {
            "vid": retime_frames(times_s, area_crop(pixels.clip(0, 1), box, SIZE, SIZE), at_s),
            "bvp": label,
            "bvp_normalized": (label - label.mean()) / (label.std() + 1e-6),
            "hr_bpm": np.array(speed * scene.conditions.hr_bpm, np.float32),
        }


def encoded_tape(folder: Path, subjects: range) -> Path:
    """The tape of these subjects, which is made unless it is there already."""
    path = folder / f"encoded-{subjects.start}-{subjects.stop}.h5"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        numbers = progress(subjects, label=path.name, unit="video")
        rows = [row for number in numbers for row in encoded_clips(number)]
        partial = path.with_suffix(".partial")
        with h5py.File(partial, "w") as file:
            for name in rows[0]:
                file[name] = np.stack([row[name] for row in rows]).astype(np.float32)
            file["index"] = np.arange(len(rows))
        partial.replace(path)
    return path
