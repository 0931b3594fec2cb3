"""Simulate face videos with a known pulse, in pure JAX: for datasets or in a training step.

`simulate_clip` combines `draw_conditions`, `draw_scene` and `render`. Call them separately to
modify a scene, or to differentiate through its pixels. They take a seed: `seed_from` makes one from
a JAX key, and `fold_in` from another seed and a number.
"""

from rppg_jax.simulation.camera import Camera
from rppg_jax.simulation.clip import Clip, Scene, draw_conditions, draw_scene, render, simulate_clip
from rppg_jax.simulation.conditions import ConditionRanges, Conditions
from rppg_jax.simulation.face import Face
from rppg_jax.simulation.light import Light
from rppg_jax.simulation.movement import Movement
from rppg_jax.simulation.pulse import Pulse, draw_pulse
from rppg_jax.utils.seeds import fold_in, seed_from

__all__ = [
    "Camera",
    "Clip",
    "ConditionRanges",
    "Conditions",
    "Face",
    "Light",
    "Movement",
    "Pulse",
    "Scene",
    "draw_conditions",
    "draw_pulse",
    "draw_scene",
    "fold_in",
    "render",
    "seed_from",
    "simulate_clip",
]
