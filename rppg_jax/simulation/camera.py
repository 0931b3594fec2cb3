"""Sensor noise, compression-like artefacts and quantisation."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from rppg_jax.simulation.conditions import Conditions
from rppg_jax.simulation.draws import Scalar, log_level, uniforms
from rppg_jax.utils.seeds import Seed, as_normal, as_uniform, fold_in, split

# The face is this many sensor pixels wide. A smaller picture averages their noise away.
SENSOR_PX = 128
BLOCKS_ACROSS = 8
LUMA = (0.299, 0.587, 0.114)
# Red, green and blue from Y, Cb and Cr. The infrared stream is not compressed.
FROM_YCBCR = ((1.0, 0.0, 1.402), (1.0, -0.344, -0.714), (1.0, 1.772, 0.0), (0.0, 0.0, 0.0))

Field = Float[Array, "time pixel"]


class Camera(NamedTuple):
    """Simulated sensor noise and codec artefacts. Levels are grey levels, out of 255."""

    noise_seed: Seed
    codec_seed: Seed
    noise_levels: Float[Array, "4"]
    # The share of the noise's variance that the colours have in common.
    grey_noise: Scalar
    block_error_levels: Float[Array, "3"]
    # The share of the pulse's colour that survives the codec; its brightness always does.
    chroma_kept: Scalar
    longest_hold_frames: Scalar
    keyframe_interval: Scalar
    keyframe_step_levels: Float[Array, "3"]


def draw_camera(seed: Seed, conditions: Conditions) -> Camera:
    noise_seed, codec_seed, make_seed = split(seed, 3)
    make = uniforms(
        make_seed,
        noise=(0.6, 1.6),
        red_noise=(0.9, 1.5),
        blue_noise=(1.0, 1.8),
        grey_noise=(0.1, 0.8),
        chroma_error=(0.2, 0.8),
        chroma_loss=(0.0, 0.9),
        hold=(1.0, 8.0),
        keyframes=(0.0, 1.0),
        step_y=(-0.3, 0.3),
        step_cb=(-0.1, 0.1),
        step_cr=(-0.1, 0.1),
    )
    visible = make["noise"] * log_level(conditions.dimness, 1.5, 5.0)
    squeeze = conditions.compression**2
    return Camera(
        noise_seed=noise_seed,
        codec_seed=codec_seed,
        noise_levels=jnp.stack(
            [visible * make["red_noise"], visible, visible * make["blue_noise"], 2 * make["noise"]]
        ),
        grey_noise=make["grey_noise"],
        block_error_levels=0.4 * squeeze * jnp.stack([1.0, *[make["chroma_error"]] * 2]),
        chroma_kept=1 - squeeze * make["chroma_loss"],
        longest_hold_frames=1 + squeeze * make["hold"],
        keyframe_interval=jnp.round(10 * 25 ** make["keyframes"]),
        keyframe_step_levels=squeeze * jnp.stack([make[f"step_{c}"] for c in ("y", "cb", "cr")]),
    )


def coded_pulse_depth(camera: Camera, depth: Float[Array, "4"]) -> Float[Array, "4"]:
    """The pulse's colour after a codec, which spends few bits on chroma."""
    grey = (jnp.array(LUMA) * depth[:3]).sum()
    return depth + (1 - camera.chroma_kept) * (grey - depth) * jnp.array([1, 1, 1, 0])


def held_frame(
    camera: Camera, frame: Int[Array, "time 1"], block: Int[Array, "1 pixel"]
) -> Int[Array, "time pixel"]:
    """The frame whose pulse each block shows: a codec leaves a block alone while little changes.

    It is the middle frame of the block's stay, so that the label stays in step.
    """
    chance, offset = (as_uniform(fold_in(camera.codec_seed, 2 * block + i)) for i in range(2))
    hold = jnp.floor(1 + chance * camera.longest_hold_frames)
    start = jnp.floor(offset * hold)
    stay = jnp.floor((frame + start + 0.5) / hold)
    return jnp.floor(stay * hold - start + (hold - 1) / 2 + offset).astype(jnp.int32)


def codec_error_levels(
    camera: Camera, frame: Int[Array, "time 1"], block: Int[Array, "1 pixel"]
) -> list[Field]:
    """Each block's error in Y, Cb and Cr: new with each stay, and at each keyframe."""
    groups = frame / camera.keyframe_interval + as_uniform(camera.codec_seed)
    group, stay = jnp.floor(groups), held_frame(camera, frame, block)
    planes = []
    for plane in range(3):
        place = fold_in(camera.codec_seed, (2 + plane) * BLOCKS_ACROSS**2 + block)
        error = as_normal(fold_in(place, stay)) + as_normal(fold_in(~place, group.astype(int)))
        creep = camera.keyframe_step_levels[plane] * (groups - group)
        planes.append(camera.block_error_levels[plane] * 0.5**0.5 * error + creep)
    return planes


def record(
    camera: Camera,
    picture: Field,
    channel: Int[Array, ""],
    frame: Int[Array, "time 1"],
    codec_error: Sequence[Field],
) -> Field:
    """One channel in 0..1 as stored: noisy, coded, clipped, and rounded at the sensor's size."""
    pixels = picture.shape[1]
    frame_seed, pixel = fold_in(camera.noise_seed, frame), jnp.arange(pixels)[None]
    own, grey = (as_normal(fold_in(frame_seed, 5 * pixel + i)) for i in (channel, 4))
    shared = camera.grey_noise * (channel < 3)
    noise = jnp.sqrt(shared) * grey + jnp.sqrt(1 - shared) * own
    averaged = SENSOR_PX**2 / pixels
    # Noise dithers the sensor's rounding, which then adds a twelfth of a level squared.
    variance = camera.noise_levels[channel] ** 2 + (1 / 12 if averaged > 1 else 0)
    levels = 255 * picture + jnp.sqrt(variance / averaged) * noise
    for share, plane in zip(jnp.array(FROM_YCBCR)[channel], codec_error, strict=True):
        levels += share * plane
    return jnp.clip(levels if averaged > 1 else jnp.round(levels), 0, 255) / 255
