"""Write simulated subjects to a dataset file."""

import functools
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import h5py
import jax
import jax.numpy as jnp
import numpy as np

from rppg_jax.data.dataset_writer import DatasetWriter, warn_of_small_frames
from rppg_jax.data.resumable import Job, Notes, write_resumably
from rppg_jax.simulation import ConditionRanges
from rppg_jax.simulation.clip import Scene, draw_conditions, draw_scene, render
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.seeds import fold_in, split

PIXELS_AT_ONCE = 1 << 19
LIMITS = {
    "subjects": (1, 100_000),
    "seconds": (1, 4 * 3600),
    "size": (1, 1024),
    "fps": (5, 240),
    "seed": (0, 2**31 - 1),
}


@dataclass(frozen=True)
class SimulationConfig:
    """The settings of a simulated dataset, which has one recording per subject.

    Each subject is determined by the seed and its index alone.

    Attributes:
        subjects: The number of subjects.
        seconds: The length of each recording.
        size: The height and width of the frames, in pixels.
        fps: The frame rate.
        nir: Add a near-infrared video.
        seed: The random seed.
        ranges: The ranges from which each subject's conditions are drawn.
    """

    subjects: int = 20
    seconds: float = 30.0
    size: int = 128
    fps: float = 30.0
    nir: bool = False
    seed: int = 0
    ranges: ConditionRanges = field(default_factory=ConditionRanges)

    def __post_init__(self) -> None:
        for name, (least, most) in LIMITS.items():
            if not least <= getattr(self, name) <= most:
                raise InputError(f"--{name}", f"must be from {least} to {most}")

    @property
    def frames(self) -> int:
        """The number of frames per recording."""
        return round(self.seconds * self.fps)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _draw_subject(
    seed: np.uint32, number: int, ranges: ConditionRanges, frames: int, fps: float
) -> Scene:
    conditions_seed, scene_seed = split(fold_in(fold_in(jnp.asarray(seed), 0), number), 2)
    return draw_scene(scene_seed, draw_conditions(conditions_seed, ranges), frames, fps)


def _grade(amount: float, *names: str | int) -> str | int:
    return names[min(int(amount * len(names)), len(names) - 1)]


def _attributes(scene: Scene, seconds: float) -> dict[str, Any]:
    """The scene in the words that `--where` and `--by` take, and the truth about its beats."""
    drawn, beats_s = jax.device_get((scene.conditions, scene.pulse.beats_s))
    intervals_ms = 1000 * np.diff(beats_s[(beats_s >= 0) & (beats_s < seconds)]).astype(float)
    attributes = {
        "simulated": True,
        "skin_tone": _grade(drawn.melanin, *range(1, 7)),
        "light": _grade(drawn.dimness, "bright", "normal", "dim"),
        "motion": _grade(drawn.motion, "still", "slight", "strong"),
        "compression": _grade(drawn.compression, "light", "medium", "heavy"),
        "pulse_percent": float(drawn.pulse_percent),
    }
    if len(intervals_ms) > 2:
        attributes |= {
            "hr_bpm": 60_000 / intervals_ms.mean(),
            "sdnn_ms": intervals_ms.std(ddof=1),
            "rmssd_ms": math.sqrt(np.mean(np.diff(intervals_ms) ** 2)),
        }
    return attributes


def write_simulated_dataset(
    out: str | Path, config: SimulationConfig, overwrite: bool = False
) -> None:
    """Write a dataset of simulated faces with a known pulse, as `rppg simulate` does.

    Frames are written a few at a time, so memory use does not grow with the length. If interrupted,
    the same call resumes after the last complete subject.
    """
    warn_of_small_frames(config.size)
    at_once = min(max(PIXELS_AT_ONCE // config.size**2, 1), config.frames)

    @jax.jit
    def film(scene: Scene, first: jax.Array) -> jax.Array:
        frames = jnp.minimum(first + jnp.arange(at_once), config.frames - 1)
        pixels = render(scene, frames, config.size, config.size, config.nir)
        return jnp.round(255 * pixels).astype(jnp.uint8)

    def add_subject(number: int, file: h5py.File, _: Notes) -> None:
        scene = _draw_subject(
            np.uint32(config.seed), number, config.ranges, config.frames, config.fps
        )
        name = f"s{number + 1:03}"
        attributes = {"subject": name, **_attributes(scene, config.seconds)}
        with DatasetWriter(file, compress=False).recording(name, attributes) as recording:
            for first in range(0, config.frames, at_once):
                pixels = np.asarray(film(scene, first))[: config.frames - first]
                times_s = (first + np.arange(len(pixels))) / config.fps
                nir = pixels[..., 3:] if config.nir else None
                recording.append(times_s, pixels[..., :3], nir=nir)
            recording.set_bvp(np.asarray(scene.pulse.finger))

    def finish(file: h5py.File, _: Notes) -> None:
        DatasetWriter(file, compress=False).finish(f"simulated-{config.seed}")

    made_by = {"command": "simulate", **asdict(config)}
    steps = [functools.partial(add_subject, number) for number in range(config.subjects)]
    job = Job("dataset", made_by, jax.__version__, "subject", steps, finish)
    write_resumably(out, job, overwrite)
