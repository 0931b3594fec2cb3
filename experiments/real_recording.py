"""Every method with weights, and every classical one, on PhysRecorder's example recording.

python -m experiments.real_recording FOLDER --keras FOLDER_OF_PHYSBENCH_WEIGHTS
"""

import tempfile
from pathlib import Path

import numpy as np
import tyro

import rppg_jax
from rppg_jax import Predictor, read_wave
from rppg_jax.eval import measure_vitals, waveform_r
from rppg_jax.experiments import markdown_table
from rppg_jax.models import CLASSICAL, NEURAL
from rppg_jax.tables import read_table
from rppg_jax.weights import import_weights, shipped_weights, write_weights

PHYSBENCH = ("seq-rppg", "physnet", "deepphys", "tscan")
VIDEOS = {"Lossless": "video_ZIP_RAW_BGRA.avi", "H.264": "video_ZIP_H264.avi"}


def imported(model: str, file: Path) -> Predictor:
    with tempfile.TemporaryDirectory() as scratch:
        write_weights(Path(scratch, "w.safetensors"), import_weights(model, file))
        return rppg_jax.load(Path(scratch, "w.safetensors"))


def main(recording: Path, /, keras: Path | None = None, detector: str = "mediapipe") -> None:
    """Print each method's rate and waveform r, on the lossless and on the H.264 video."""
    methods = [(name, "shipped", rppg_jax.load(name)) for name in NEURAL if shipped_weights(name)]
    for name in PHYSBENCH if keras else ():
        file = Path(keras or "", f"{name.replace('-', '_')}.h5")
        methods.append((name, "PhysBench's", imported(name, file)))
    methods += [(name, "none", rppg_jax.load(name)) for name in CLASSICAL]

    frames_s = read_table(recording / "frames_timestamp.csv").times_s(1)
    finger_s, finger = read_wave(recording / "BVP.csv")
    reference = np.interp(frames_s, finger_s, finger)
    rows = []
    for name, weights, predictor in methods:
        rows.append({"Method": name, "Weights": weights})
        for kind, video in VIDEOS.items():
            found = rppg_jax.measure(recording / video, predictor, detector=detector)
            rows[-1][f"{kind}: bpm"] = f"{found.hr_bpm:.1f}{'' if found.reliable else ' (doubted)'}"
            rows[-1][f"{kind}: r"] = f"{waveform_r(frames_s, found.bvp, reference):.3f}"
    print(f"The finger's wave reads {measure_vitals(finger_s, finger).hr_bpm:.1f} bpm.\n")
    print(markdown_table(rows))


if __name__ == "__main__":
    tyro.cli(main)
