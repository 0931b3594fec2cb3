"""Faces with a known pulse, as pure JAX: for datasets, and for use inside a training step."""

from rppg_jax.simulation.clip import Clip, simulate_clip
from rppg_jax.simulation.conditions import ConditionRanges, Conditions

__all__ = ["Clip", "ConditionRanges", "Conditions", "simulate_clip"]
