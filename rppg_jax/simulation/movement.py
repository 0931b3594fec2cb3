"""How the head and face move within the box that tracks them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.simulation.conditions import Conditions
from rppg_jax.simulation.draws import log_level, uniforms, wander
from rppg_jax.utils.seeds import Seed, split

CREASES = 4


class Movement(NamedTuple):
    """Simulated head motion and facial expression. Lengths are in half widths of the face box."""

    shift: Float[Array, "2 time"]
    zoom: Float[Array, "time"]
    roll_rad: Float[Array, "time"]
    # Yaw and pitch, as how far they move the nose.
    turn: Float[Array, "2 time"]
    # A blink, an open mouth and raised brows, each in 0..1.
    gesture: Float[Array, "3 time"]
    # Relative changes of shading in patches of skin, as muscles move under them.
    creases: Float[Array, "crease time"]


def draw_movement(
    seed: Seed, conditions: Conditions, pulse: Float[Array, "time"], fps: float
) -> Movement:
    """Sway in bursts, a rhythmic nod, tracker jitter, and the head's recoil from each beat."""
    habit_seed, track_seed = split(seed, 2)
    habit = uniforms(
        habit_seed,
        x=(-0.15, 0.15),
        y=(-0.18, 0.18),
        zoom=(0.75, 1.25),
        roll_rad=(-0.12, 0.12),
        yaw=(-0.15, 0.15),
        pitch=(-0.1, 0.1),
        sway_hz=(0.1, 0.9),
        nod_hz=(0.2, 2.5),
        nod=(-1.0, 0.5),  # Below zero: none.
        jitter=(0.0, 1.0),
        jitter_hz=(0.3, 3.0),
        recoil=(-0.0012, 0.0012),
        recoil_lag=(-2.0, 2.0),
        speech_hz=(0.5, 3.0),
        blink_rarity=(1.3, 2.6),
    )
    cutoffs_hz = [
        *[habit["sway_hz"]] * 6,
        *[habit["jitter_hz"]] * 3,
        *[habit["speech_hz"] / 2] * CREASES,
        *(0.2, 0.15, 0.3, 1.2, habit["speech_hz"], 0.3),
    ]
    tracks = wander(track_seed, jnp.array(cutoffs_hz), len(pulse), fps)
    sway, jitter, creases, rest = tracks[:6], tracks[6:9], tracks[9:-6], tracks[-6:]
    restlessness, talkativeness, nod_phase, eyelids, jaw, brows = rest

    times_s = jnp.arange(len(pulse)) / fps
    nod = jnp.maximum(habit["nod"], 0) * jnp.sin(2 * jnp.pi * habit["nod_hz"] * times_s + nod_phase)
    sway = sway * jnp.exp(0.5 * restlessness - 0.25)[None]
    sway += jnp.outer(jnp.array([0.3, 1, 0, 0.2, 0.3, 1]), nod)
    sway *= log_level(conditions.motion, 0.004, 0.14)
    jitter *= log_level(habit["jitter"], 0.0004, 0.02)
    recoil = habit["recoil"] * (pulse + habit["recoil_lag"] * jnp.asarray(jnp.gradient(pulse)))

    lively = log_level(conditions.expression, 0.01, 1.0) * jax.nn.sigmoid(3 * talkativeness)
    blink = jax.nn.sigmoid(8 * (eyelids - habit["blink_rarity"]))
    return Movement(
        shift=jnp.stack([habit["x"] + sway[0], habit["y"] + sway[1] + recoil]) + jitter[:2],
        zoom=habit["zoom"] * (1 + 0.3 * sway[2] + jitter[2]),
        roll_rad=habit["roll_rad"] + 0.7 * sway[3],
        turn=jnp.stack([habit["yaw"] + sway[4], habit["pitch"] + 0.7 * sway[5]]),
        gesture=jnp.stack([blink, *(lively * jax.nn.sigmoid(2 * part) for part in (jaw, brows))]),
        creases=creases * (0.0003 + 0.03 * lively)[None],
    )
