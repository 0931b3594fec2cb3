"""Whether lossless recording keeps up in real time, and how true the pulse's times are.

    python -m experiments.benchmarks.recording [--seconds 60] [--folder DIR] [--preview]

The targets are no frame lost or changed, and pulse times within 10 ms. Both devices are simulated;
the clock, threads, encoder and disk are real. Run it on an idle machine.
"""

import math
import sys
import tempfile
import time
from pathlib import Path

import cv2
import numpy as np
import tyro
from matplotlib import cbook

from recorder import Behaviour, Bgr, Clock, Mode, Setup, Shot, SimulatedDevice, Task, record_tasks
from rppg_jax.cli import print_fields

DRIVER_BUFFERS = 4  # As many as OpenCV asks Linux for.
VIDEO = "video_ZIP_RAW_BGRA.avi"
DISTINCT_FRAMES = 31
NOISE_LEVELS = 3.0  # A cheap webcam indoors. Noise is what makes a lossless encoder slow.


def noisy_photographs(mode: Mode) -> list[Bgr]:
    portrait = np.asarray(
        cv2.imread(str(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)))
    )
    scene = cv2.resize(portrait[40:424], (mode.width, mode.height)) * 0.8 + 16
    random = np.random.default_rng(0)
    noisy = (scene + random.normal(0, NOISE_LEVELS, scene.shape) for _ in range(DISTINCT_FRAMES))
    return [frame.round().clip(0, 255).astype(np.uint8) for frame in noisy]


class PacedCamera:
    """Unlike a replay, it loses frames when it is read too late, as a webcam does."""

    name, is_simulated, settle_s = "benchmark", True, 0.0

    def __init__(self, frames: list[Bgr], mode: Mode, clock: Clock) -> None:
        self.mode, self.details = mode, dict[str, str]()
        self.started_s, self._frames, self._clock, self._next = clock.now(), frames, clock, 0

    def begin(self) -> None:
        pass

    def read(self) -> Shot:
        newest = math.floor((self._clock.now() - self.started_s) * self.mode.fps)
        number = max(self._next, newest - DRIVER_BUFFERS + 1)
        self._next, time_s = number + 1, self.started_s + number / self.mode.fps
        self._clock.sleep(time_s - self._clock.now())
        return Shot(time_s, self._frames[number % len(self._frames)].copy())

    def close(self) -> None:
        pass


def changed_frames(folder: Path, camera: PacedCamera, frames: list[Bgr]) -> int:
    import av  # Only after OpenCV, whose window would hang otherwise.

    times_s = np.loadtxt(folder / "frames_timestamp.csv", delimiter=",", skiprows=1)[:, 1]
    numbers = np.round((times_s - camera.started_s) * camera.mode.fps).astype(int)
    with av.open(str(folder / VIDEO)) as video:
        return sum(
            not np.array_equal(stored.to_ndarray(format="bgr24"), frames[number % len(frames)])
            for stored, number in zip(video.decode(video=0), numbers, strict=True)
        )


def pulse_errors_ms(folder: Path, device: SimulatedDevice) -> np.ndarray:
    """Each sample's value is its index modulo 128, which tells when it was really taken."""
    times_s, values = np.loadtxt(folder / "BVP.csv", delimiter=",", skiprows=1).T
    nearest = (times_s - device.sample_time_s(0)) * Behaviour().rate_hz
    indices = values + 128 * np.round((nearest - values) / 128)
    return 1000 * np.abs(times_s - [device.sample_time_s(index) for index in indices])


def main(seconds: float = 60, folder: Path | None = None, preview: bool = False) -> int:
    """Record, and compare with what the devices gave.

    Args:
        seconds: How long to record.
        folder: Where to put the recording for the time being; it takes 16 MB a second.
        preview: Show the window too, where there is a display.
    """
    mode, clock = Mode(), Clock()
    frames = noisy_photographs(mode)
    camera = PacedCamera(frames, mode, clock)
    device = SimulatedDevice(clock, Behaviour(wave=lambda index: index % 128))
    setup = Setup(lambda _: camera, device, preview=preview, clock=clock)
    with tempfile.TemporaryDirectory(dir=folder) as root:
        cpu_s = time.process_time()
        (summary,) = record_tasks(Path(root), "p001", [Task("R1", seconds)], setup)
        cpu_s, made = time.process_time() - cpu_s, summary["folder"]
        errors_ms = pulse_errors_ms(made, device)
        results = {
            **{key: summary[key] for key in ("frames", "fps", "frames_lost", "pulse_samples_lost")},
            "frames_changed": changed_frames(made, camera, frames),
            "pulse_error_mean_ms": errors_ms.mean(),
            "pulse_error_max_ms": errors_ms.max(),
            "cores_busy": cpu_s / seconds,
            "megabytes_per_s": (made / VIDEO).stat().st_size / 1e6 / seconds,
        }
    is_whole = results["frames"] == round(seconds * mode.fps) and not results["frames_changed"]
    targets_met = bool(is_whole and errors_ms.max() < 10)
    print_fields(results | {"targets_met": targets_met})
    return 0 if targets_met else 1


if __name__ == "__main__":
    sys.exit(tyro.cli(main))
