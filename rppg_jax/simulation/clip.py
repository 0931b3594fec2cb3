"""A scene drawn whole from one key, and any of its frames rendered from that."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from rppg_jax.simulation import camera as cameras
from rppg_jax.simulation.camera import BLOCKS_ACROSS, Camera, draw_camera
from rppg_jax.simulation.conditions import ConditionRanges, Conditions
from rppg_jax.simulation.draws import uniforms
from rppg_jax.simulation.face import Face, draw_face, reflectance, surface
from rppg_jax.simulation.light import Light, draw_light
from rppg_jax.simulation.movement import CREASES, Movement, draw_movement
from rppg_jax.simulation.pulse import Pulse, draw_pulse
from rppg_jax.utils.seeds import Seed, as_uniform, seed_from, split


class Scene(NamedTuple):
    """The full description of a simulated recording, from which `render` draws its frames."""

    conditions: Conditions
    pulse: Pulse
    face: Face
    movement: Movement
    light: Light
    camera: Camera
    # Each crease is a ripple over the face: its wave numbers in x and y, and its phase.
    crease_ripples: Float[Array, "3 crease"]


class Clip(NamedTuple):
    """A simulated clip: frames in 0..1, the reference waveform and the conditions.

    `wave` is the finger's pulse with unit variance, or zeros if the skin shows no pulse.
    """

    pixels: Float[Array, "time height width channel"]
    wave: Float[Array, "time"]
    conditions: Conditions


def draw_conditions(seed: Seed, ranges: ConditionRanges) -> Conditions:
    """Sample one value from each range. `ranges` is static under `jit`."""
    named = {name: getattr(ranges, name) for name in Conditions._fields}
    drawn = uniforms(seed, **named, alive=(0, 1))
    drawn["pulse_percent"] *= drawn.pop("alive") >= ranges.pulseless_share
    # Rates are even on a log scale: resting ones are the most common.
    low, high = ranges.hr_bpm
    if high > low:
        drawn["hr_bpm"] = low * (high / low) ** ((drawn["hr_bpm"] - low) / (high - low))
    return Conditions(**drawn)


def draw_scene(seed: Seed, conditions: Conditions, frames: int, fps: float) -> Scene:
    """Sample a subject, lighting and camera. Only `frames` and `fps` are static under `jit`."""
    pulse_seed, face_seed, movement_seed, light_seed, camera_seed, crease_seed = split(seed, 6)
    pulse = draw_pulse(pulse_seed, conditions, frames, fps)
    face = draw_face(face_seed, conditions)
    recoil = pulse.face * (conditions.pulse_percent > 0)
    return Scene(
        conditions=conditions,
        pulse=pulse,
        face=face,
        movement=draw_movement(movement_seed, conditions, recoil, fps),
        light=draw_light(light_seed, conditions, face.skin[1], frames, fps),
        camera=draw_camera(camera_seed, conditions),
        crease_ripples=8 * as_uniform(split(crease_seed, 3 * CREASES)).reshape(3, -1) - 4,
    )


def _pixel_centres(height: int, width: int) -> tuple[Float[Array, "1 pixel"], ...]:
    y, x = jnp.meshgrid(
        *((jnp.arange(n) + 0.5) * 2 / n - 1 for n in (height, width)), indexing="ij"
    )
    return x.reshape(1, -1), y.reshape(1, -1)


def render(
    scene: Scene, frames: Int[Array, "time"], height: int, width: int, nir: bool = False
) -> Float[Array, "time height width channel"]:
    """Render the frames with the given indices, in 0..1: RGB, then NIR if requested.

    Each frame is rendered independently of the others.
    """
    frame = frames[:, None]
    now = jax.tree.map(lambda track: track[..., frame], scene.movement)
    light, (screen_x, screen_y) = scene.light, _pixel_centres(height, width)
    gain = light.gain[:, frame]
    across, down = (screen_x - now.shift[0]) / now.zoom, (screen_y - now.shift[1]) / now.zoom
    x = jnp.cos(now.roll_rad) * across + jnp.sin(now.roll_rad) * down
    y = jnp.cos(now.roll_rad) * down - jnp.sin(now.roll_rad) * across
    pixel_width = 2 / min(height, width) / scene.movement.zoom[0]
    seen = surface(scene.face, x, y, now.turn, now.gesture, pixel_width)

    along_x, along_y, phase = scene.crease_ripples[..., None]
    ripples = jnp.sin(along_x * screen_x + along_y * screen_y + phase)
    creases = sum(now.creases[i] * ripples[i][None] for i in range(CREASES))
    facing = light.slope[0] * (x + 2 * now.turn[0]) + light.slope[1] * (y + 2 * now.turn[1])
    shade = seen.skin * (jnp.clip(facing + seen.relief, -0.65, 0.65) + creases)
    angle, bands = light.flicker_rad[frame], light.flicker_bands_rad * screen_y
    flicker = jnp.sin(angle) * jnp.cos(bands) + jnp.cos(angle) * jnp.sin(bands)

    column, row = (((axis + 1) / 2 * BLOCKS_ACROSS).astype(int) for axis in (screen_x, screen_y))
    block = row * BLOCKS_ACROSS + column
    coded = jnp.take(scene.pulse.face, cameras.held_frame(scene.camera, frame, block), mode="clip")
    depth = cameras.coded_pulse_depth(scene.camera, scene.face.pulse_depth)
    codec_error = cameras.codec_error_levels(scene.camera, frame, block)

    def expose(channel: Int[Array, ""]) -> Float[Array, "time pixel"]:
        pulse = jnp.where(channel < 3, coded, scene.pulse.face[frame])  # NIR is not compressed.
        # The dichromatic model: diffuse light has been through the blood, and gloss has not.
        diffuse = reflectance(scene.face, seen, depth[channel] * pulse, channel)
        lamp = gain[channel] * (1 + (channel < 3) * light.flicker_depth * flicker)
        lit = diffuse * (1 + light.shade_tint[channel] * shade)
        picture = (lit + light.gloss_tint[channel] * seen.gloss) * lamp
        picture -= (channel < 3) * light.black
        return cameras.record(scene.camera, picture, channel, frame, codec_error)

    # A real loop: unrolled, XLA on CPU would redraw the face for each channel, unvectorised.
    channels = jax.lax.map(expose, jnp.arange(4 if nir else 3))
    return jnp.moveaxis(channels, 0, -1).reshape(len(frames), height, width, -1)


def simulate_clip(
    key: PRNGKeyArray,
    frames: int,
    height: int,
    width: int,
    *,
    fps: float = 30.0,
    nir: bool = False,
    ranges: ConditionRanges = ConditionRanges(),  # noqa: B008 (it is frozen)
) -> Clip:
    """Simulate one clip of a random subject and scene, with its pulse waveform.

    Batch it with `vmap` over keys; all other arguments are static.
    """
    conditions_seed, scene_seed = split(seed_from(key), 2)
    scene = draw_scene(scene_seed, draw_conditions(conditions_seed, ranges), frames, fps)
    pixels = render(scene, jnp.arange(frames), height, width, nir)
    wave = scene.pulse.finger * (scene.conditions.pulse_percent > 0)
    return Clip(pixels, wave, scene.conditions)
