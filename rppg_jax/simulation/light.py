"""The light on the face, as the camera's exposure and white balance leave it."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.simulation.conditions import Conditions
from rppg_jax.simulation.draws import Scalar, log_level, uniforms, wander
from rppg_jax.utils.seeds import Seed, split

# A lamp that surrounds the lens casts no shadow that the lens can see, and the brightness of skin
# that faces it hardly changes with a tilt. This is the share of the room's shading that is left.
NIR_SHADE = 0.15


class Light(NamedTuple):
    """Simulated lighting and exposure. Colours are red, green, blue and near infrared."""

    gain: Float[Array, "4 time"]
    # The change of brightness across the face, in x and y, from a lamp to one side.
    slope: Float[Array, "2"]
    # Shade and highlights have their own colours, so a moving face changes hue as well.
    shade_tint: Float[Array, "4"]
    gloss_tint: Float[Array, "4"]
    # What the camera's tone curve takes off each colour, to deepen contrast and colour.
    black: Scalar
    # A mains lamp beats against the frame rate, and a rolling shutter draws that as bands.
    flicker_depth: Scalar
    flicker_rad: Float[Array, "time"]
    flicker_bands_rad: Scalar


def draw_light(
    seed: Seed, conditions: Conditions, skin_green: Scalar, frames: int, fps: float
) -> Light:
    """Drift, a screen's changing colours, flicker, and the steps of automatic exposure."""
    room_seed, track_seed = split(seed, 2)
    room = uniforms(
        room_seed,
        warmth=(-0.15, 0.15),
        tint=(-0.05, 0.05),
        exposure=(0.75, 1.1),
        slope_x=(-0.4, 0.4),
        slope_y=(-0.2, 0.1),
        drift_hz=(0.03, 0.3),
        screen_hz=(0.1, 1.5),
        screen=(0.0, 1.0),
        steps=(-1.0, 1.0),  # Below zero: none. So too for the flicker.
        flicker=(-1.5, 1.0),
        flicker_pace=(0.0, 1.0),
        flicker_bands_rad=(-2.0, 2.0),
        shutter_noise=(0.0, 1.0),
        shade_red=(0.65, 1.15),
        shade_blue=(0.75, 1.35),
        gloss_warmth=(-0.35, 0.15),
        contrast=(-0.1, 0.3),
    )
    cutoffs_hz = jnp.stack([room["drift_hz"], *[room["screen_hz"]] * 4, 0.05, 0.03, 0.03, fps])
    tracks = wander(track_seed, cutoffs_hz, frames, fps)
    drift, screen, screen_colour, metering, balance, shutter = jnp.split(tracks, [1, 2, 5, 6, 8])
    change = log_level(conditions.light_change, 0.03, 1.0)
    steps = jnp.maximum(room["steps"], 0)
    brightness = change * (
        0.04 * drift + 0.008 * room["screen"] * screen + 0.02 * steps * jnp.round(2 * metering)
    )
    brightness += log_level(room["shutter_noise"], 0.00005, 0.001) * shutter
    colour = 0.003 * room["screen"] * screen_colour
    colour = change * colour.at[::2].add(0.005 * steps * jnp.round(balance))

    # The camera lifts a dark face only part of the way to mid-grey.
    exposure = room["exposure"] * (0.72 / skin_green) ** 0.3 * (1 - 0.6 * conditions.dimness**2)
    cast = jnp.stack([room["warmth"] - 0.05, room["tint"], -room["warmth"]])
    visible = (
        (0.9 + 0.5 * room["contrast"]) * exposure * jnp.exp(cast[:, None] + brightness + colour)
    )
    # The NIR camera has its own lamp, behind a filter that passes only a little daylight. Screens
    # give none, and a dim room has no daylight.
    daylight = 0.2 * (1 - conditions.dimness) * change * 0.04 * drift
    infrared = 0.8 * room["exposure"] * jnp.exp(daylight)
    flicker_hz = 0.3 * (fps / 2 / 0.3) ** room["flicker_pace"]
    return Light(
        gain=jnp.concatenate([visible, infrared]),
        slope=jnp.stack([room["slope_x"], room["slope_y"]]),
        shade_tint=jnp.stack([room["shade_red"], 1.0, room["shade_blue"], NIR_SHADE]),
        gloss_tint=1 + room["gloss_warmth"] * jnp.array([1.0, 0.0, -1.0, 0.0]),
        black=room["contrast"] * 0.7 * exposure * skin_green,
        flicker_depth=0.01 * change * jnp.maximum(room["flicker"], 0),
        flicker_rad=2 * jnp.pi * flicker_hz * jnp.arange(frames) / fps + 3 * metering[0],
        flicker_bands_rad=room["flicker_bands_rad"],
    )
