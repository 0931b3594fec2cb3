"""Heartbeats, and the waves that they make at the finger and in the face."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.simulation.conditions import MAX_HR_BPM, Conditions
from rppg_jax.simulation.draws import Scalar, uniforms
from rppg_jax.utils.seeds import Seed, normals, split

# Beats are drawn beyond both ends of a clip, so that it starts and stops in mid-flow.
MARGIN_S = 1.0
LEAD_BEATS = 8
OVERLAPPING_BEATS = 4


class Pulse(NamedTuple):
    """Simulated finger and face pulse waveforms, and the beat times.

    Both waveforms have zero mean and unit variance, with systole upward.
    """

    finger: Float[Array, "time"]
    face: Float[Array, "time"]
    # The onset of every beat, some before the first frame and many after the last.
    beats_s: Float[Array, "beat"]


def draw_beats_s(seed: Seed, conditions: Conditions, seconds: float) -> Float[Array, "beat"]:
    """Beat times whose intervals swing with breathing and blood pressure, drift, and scatter."""
    rhythm_seed, scatter_seed = split(seed, 2)
    rhythm = uniforms(
        rhythm_seed,
        breathing_hz=(0.15, 0.4),
        pressure_hz=(0.07, 0.12),
        drift_hz=(0.01, 0.04),
        breathing=(0.2, 1.0),
        pressure=(0.2, 1.0),
        drift=(0.0, 1.5),
        scatter=(0.1, 0.45),
        breathing_phase=(0, 2 * jnp.pi),
        pressure_phase=(0, 2 * jnp.pi),
        drift_phase=(0, 2 * jnp.pi),
        start=(0, 1),
    )
    count = int((seconds + MARGIN_S) * MAX_HR_BPM / 60) + 2 * LEAD_BEATS
    mean_s = 60 / conditions.hr_bpm
    nominal_s = (jnp.arange(count) - LEAD_BEATS + rhythm["start"]) * mean_s
    swing = rhythm["scatter"] * normals(scatter_seed, count)
    for name in ("breathing", "pressure", "drift"):
        angle = 2 * jnp.pi * rhythm[f"{name}_hz"] * nominal_s + rhythm[f"{name}_phase"]
        swing += rhythm[name] * jnp.sin(angle)
    # Scaled over the clip's own beats, so that its rate and variability are those asked for.
    inside = (nominal_s >= -mean_s) & (nominal_s <= seconds + mean_s)
    swing = (swing - swing.mean(where=inside)) / swing.std(where=inside)
    intervals_s = mean_s * (1 + jnp.clip(swing, -3, 3) * conditions.variability_percent / 100)
    beats_s = jnp.cumsum(intervals_s)
    return beats_s - beats_s[LEAD_BEATS] + nominal_s[LEAD_BEATS]


def _surge(age_s: Float[Array, "*shape"], peak_s: Scalar, sharpness: Scalar | float) -> Array:
    """A lopsided bump of height 1: quick to rise, slow to fall."""
    age = jnp.maximum(age_s / peak_s, 1e-6)
    return jnp.exp(sharpness * (jnp.log(age) + 1 - age))


def _standardize(wave: Float[Array, "time"]) -> Float[Array, "time"]:
    return (wave - wave.mean()) / (wave.std() + 1e-6)


def draw_pulse(seed: Seed, conditions: Conditions, frames: int, fps: float) -> Pulse:
    """Sample a pulse: each beat has a systolic peak, a reflected wave and a slow decay."""
    beats_seed, shape_seed, height_seed = split(seed, 3)
    beats_s = draw_beats_s(beats_seed, conditions, frames / fps)
    shape = uniforms(
        shape_seed,
        systole_s=(0.15, 0.23),
        sharpness=(2.5, 4.5),
        reflection_s=(0.40, 0.52),
        reflection=(0.05, 0.5),
        runoff=(0.1, 0.9),
        face_blur_s=(0.0, 0.13),
        height_scatter=(0.02, 0.12),
    )
    rate_hz = conditions.hr_bpm / 60
    tempo = (1.15 / rate_hz) ** 0.6  # A faster heart has a shorter systole.
    margin = round(MARGIN_S * fps)
    times_s = jnp.arange(-margin, frames + margin) / fps
    latest = jnp.searchsorted(beats_s, times_s) - 1
    beat = jnp.maximum(latest[None] - jnp.arange(OVERLAPPING_BEATS)[:, None], 0)
    age_s = (times_s[None] - beats_s[beat]) / tempo
    heights = 1 + shape["height_scatter"] * normals(height_seed, len(beats_s))
    beat_waves = (
        _surge(age_s, shape["systole_s"], shape["sharpness"])
        + shape["reflection"] * _surge(age_s, shape["reflection_s"], 22.0)
        + shape["runoff"] * _surge(age_s, 1.9 * shape["systole_s"], 2.0)
    )
    summed = (heights[beat] * beat_waves).sum(axis=0)

    frequencies_hz = jnp.fft.rfftfreq(len(times_s), 1 / fps)
    spectrum = jnp.fft.rfft(summed - summed.mean())
    # An oximeter removes the baseline. The face keeps it, and rounds the wave off; that filter's
    # delay is taken out at the heart rate, so the two stay in step.
    baseline_cut = frequencies_hz**4 / (frequencies_hz**4 + (0.45 * rate_hz) ** 4)
    blur = 2 * jnp.pi * shape["face_blur_s"]
    lead = jnp.exp(1j * frequencies_hz / rate_hz * jnp.arctan(blur * rate_hz))
    rounding = lead / (1 + 1j * blur * frequencies_hz)
    finger, face = (
        _standardize(jnp.fft.irfft(spectrum * gain, len(times_s))[margin : margin + frames])
        for gain in (baseline_cut, rounding)
    )
    return Pulse(finger, face, beats_s)
