"""A face drawn from soft shapes, at any size.

Coordinates run from -1 to 1 across a typical face box, x rightward and y downward. Every edge is
as soft as a pixel is wide, so a small picture is close to the area average of a large one.
Colours are as a camera encodes them, in 0..1: red, green, blue and near infrared.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from rppg_jax.simulation.conditions import Conditions
from rppg_jax.simulation.draws import Scalar, uniforms
from rppg_jax.utils.seeds import Seed, as_uniform, split

Colour = Float[Array, "4"]
Field = Float[Array, "time pixel"]

# Melanin absorbs blue most and infrared least (Beer-Lambert). The ends span Fitzpatrick I to VI.
PALEST_SKIN = (0.94, 0.79, 0.71, 0.80)
MELANIN_ABSORBANCE = (1.15, 1.42, 1.52, 0.35)
LIP_TINT = (0.92, 0.68, 0.72, 1.0)
# How much of the pulse the darkest skin hides: its surface reflects as much as any, but less light
# returns from the blood beneath.
MELANIN_PULSE_LOSS = (0.6, 0.7, 0.75, 0.15)


class Face(NamedTuple):
    """The appearance of a simulated subject and the background."""

    skin: Colour
    hair: Colour
    backdrops: Float[Array, "2 4"]
    # The relative darkening of each channel by one deviation of the pulse.
    pulse_depth: Colour
    shape: dict[str, Scalar]


class Surface(NamedTuple):
    """The share of each pixel that each material covers, from the back to the front."""

    backdrop_mix: Field
    skin: Field
    lips: Field
    hair: Field
    # Eyes, nostrils, an open mouth and spectacles darken whatever is under them.
    shadow: Field
    perfusion: Field
    gloss: Field
    # The relative light and shade of the face's form, and where its skin is redder.
    relief: Field
    redness: Field


def draw_face(seed: Seed, conditions: Conditions) -> Face:
    shape_seed, colour_seed = split(seed, 2)
    shape = uniforms(
        shape_seed,
        half_width=(0.85, 1.05),
        chin=(0.95, 1.15),
        hairline=(-1.5, -0.55),
        parting=(-0.35, 0.35),
        side_hair=(0.7, 1.3),
        eye_x=(0.36, 0.46),
        brows=(0.3, 1.0),
        beard=(-3.0, 1.0),  # Below zero: none. So too for the spectacles.
        spectacles=(-1.5, 1.0),
        gloss=(0.02, 0.3),
        forehead_blood=(0.6, 1.4),
        cheek_blood=(0.7, 1.4),
        blood_tilt=(-0.3, 0.3),
        backdrop_edge=(-1.2, 1.2),
        backdrop_slant=(-1.0, 1.0),
        hair_lightness=(0.0, 1.0),
        # Cameras and lamps differ; the textbook signature is 0.43 and 0.69 of green.
        red_pulse=(0.1, 0.7),
        blue_pulse=(0.4, 0.95),
        nir_pulse=(0.15, 0.35),
        relief=(0.03, 0.3),
        mottle=(0.0, 0.08),
        ripple_x=(0.4, 1.3),
        ripple_y=(0.3, 1.1),
        ripple_phase=(0.0, 1.0),
    )
    tints = as_uniform(split(colour_seed, 20)).reshape(5, 4)
    melanin = conditions.melanin
    skin = jnp.array(PALEST_SKIN) * jnp.exp(-melanin * jnp.array(MELANIN_ABSORBANCE))
    hair = (0.08 + 0.55 * shape["hair_lightness"] ** 3) * jnp.array([1.0, 0.85, 0.75, 1.3])
    signature = jnp.stack([shape["red_pulse"], 1.0, shape["blue_pulse"], shape["nir_pulse"]])
    visible = 1 - melanin * jnp.array(MELANIN_PULSE_LOSS)
    return Face(
        skin=skin * (0.96 + 0.08 * tints[0]),
        hair=hair * (0.9 + 0.2 * tints[1]),
        backdrops=(0.1 + 0.9 * tints[2, :2, None]) * (0.65 + 0.35 * tints[3:]),
        pulse_depth=conditions.pulse_percent / 100 * signature * visible,
        shape=shape,
    )


def _inside(depth: Field, softness: Scalar) -> Field:
    """0 outside an edge and 1 inside, given the distance in from it."""
    ramp = jnp.clip(0.5 + depth / (3 * softness), 0, 1)
    return ramp * ramp * (3 - 2 * ramp)


def _patch(x: Field, y: Field, half_x: float, half_y: float | Field, softness: Scalar) -> Field:
    """An oval at the origin, spread by the pixel's width and paled by as much."""
    spread_x, spread_y = (jnp.sqrt(half**2 + 3 * softness**2) for half in (half_x, half_y))
    bump = jnp.maximum(1 - (x * (1 / spread_x)) ** 2 - (y * (1 / spread_y)) ** 2, 0) ** 2
    return bump * (half_x * half_y / (spread_x * spread_y))


def _ripple(cycles: Field) -> Field:
    """All but a sine, at a fraction of its cost."""
    phase = cycles - jnp.floor(cycles) - 0.5
    return 16 * phase * (0.5 - jnp.abs(phase))


def surface(
    face: Face,
    x: Field,
    y: Field,
    turn: Float[Array, "2 time 1"],
    gesture: Float[Array, "3 time 1"],
    pixel_width: Scalar,
) -> Surface:
    """What lies at each point of a head with this `turn` (yaw, pitch) and `gesture`.

    The gestures, each in 0..1, are a blink, an open mouth and raised brows.
    """
    shape, (blink, mouth, brows) = face.shape, gesture
    soft = jnp.sqrt(0.02**2 + (pixel_width / 2) ** 2)
    height = shape["chin"] + 0.25 + 0.08 * mouth
    radius_squared = (x / shape["half_width"]) ** 2 + ((y + 0.25) / height) ** 2
    head = _inside((1 - radius_squared) / 2, soft)
    neck = _inside(0.55 - jnp.abs(x), soft) * _inside(y, soft) * (1 - head)
    # The features stand in front of the outline, so a turn moves them further.
    bulge = jnp.maximum(1 - radius_squared, 0)
    front_x, front_y = x - turn[0] * bulge, y - turn[1] * bulge
    across, eye_y = jnp.abs(front_x), front_y + 0.34
    eye_x = across - shape["eye_x"]

    fringe = _inside(shape["hairline"] + shape["parting"] * x + 0.3 * x**2 - y, soft)
    sides = _inside(jnp.abs(x) - shape["side_hair"], soft) * _inside(0.3 - y, soft)
    scalp = jnp.maximum(fringe, sides) * _inside((1.5 - radius_squared) / 2, soft)
    eyebrows = 1.3 * shape["brows"] * _patch(eye_x, eye_y + 0.23 + 0.08 * brows, 0.3, 0.08, soft)
    beard = jnp.maximum(shape["beard"], 0) * _inside(front_y - 0.3 + 0.2 * across, 0.05 + soft)
    eyes = 1.2 * (1 - 0.7 * blink) * _patch(eye_x, eye_y, 0.22, 0.1, soft)
    nostrils = 0.6 * _patch(across - 0.1, front_y - 0.2, 0.12, 0.07, soft)
    gap = 0.9 * _patch(front_x, front_y - 0.52, 0.33, 0.03 + 0.13 * mouth, soft)
    lens = _patch(eye_x, eye_y, 0.45, 0.33, soft)
    spectacles = jnp.maximum(shape["spectacles"], 0)
    rims = spectacles * (lens - _patch(eye_x, eye_y, 0.38, 0.26, soft)) * 2

    forehead = _patch(front_x, front_y + 0.85, 1.0, 0.55, soft)
    cheeks = _patch(across - 0.45, front_y - 0.1, 0.6, 0.5, soft)
    blood = 0.45 + 0.8 * (shape["forehead_blood"] * forehead + shape["cheek_blood"] * cheeks)
    # Highlights stay where the lamp puts them while the face turns under them.
    highlight = _patch(x + 2 * turn[0], y + 2 * turn[1] + 0.3, 0.5, 1.0, soft)
    u = shape["ripple_x"] * front_x + shape["ripple_phase"]
    v = shape["ripple_y"] * front_y + 7 * shape["ripple_phase"]
    return Surface(
        backdrop_mix=_inside(x + shape["backdrop_slant"] * y - shape["backdrop_edge"], 0.1 + soft),
        skin=head + 0.8 * neck,
        lips=jnp.minimum(1.5 * _patch(front_x, front_y - 0.52, 0.42, 0.2, soft), 1),
        hair=jnp.minimum(scalp + (eyebrows + beard) * head, 1),
        shadow=jnp.minimum(eyes + nostrils + gap + rims + 0.3 * head * (1 - bulge) ** 2, 0.9),
        perfusion=blood * (1 + shape["blood_tilt"] * x) * (1 - 0.5 * neck),
        gloss=shape["gloss"] * highlight * head + spectacles * lens * (0.2 + 1.2 * turn[1]) ** 2,
        relief=shape["relief"] * _ripple(u + 0.3 * v) * _ripple(v),
        redness=shape["mottle"] * _ripple(0.8 * u - v) * _ripple(1.1 * u + 0.25),
    )


def reflectance(face: Face, seen: Surface, blood: Field, channel: Int[Array, ""]) -> Field:
    """The diffuse reflection in one channel. More blood makes skin darker."""
    near, far = face.backdrops[:, channel]
    backdrop = near + (far - near) * seen.backdrop_mix
    skin = face.skin[channel] * (
        1 + (jnp.array(LIP_TINT)[channel] - 1) * (seen.lips + 3 * seen.redness)
    )
    skin *= 1 - blood * seen.perfusion
    bare = backdrop + (skin - backdrop) * seen.skin
    return (bare + (face.hair[channel] - bare) * seen.hair) * (1 - seen.shadow)
