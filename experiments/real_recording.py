"""Every method with weights, and every classical one, on real recordings with a finger's pulse.

python -m experiments.real_recording FOLDER --second FOLDER --keras FOLDER --checkpoints FILE...
"""

import re
import sys
import tempfile
from pathlib import Path

import numpy as np
import tyro

import rppg_jax
from rppg_jax import InputError, Predictor, read_wave
from rppg_jax.eval import measure_vitals, waveform_r
from rppg_jax.experiments import markdown_table
from rppg_jax.models import CLASSICAL, NEURAL
from rppg_jax.tables import read_table
from rppg_jax.weights import IMPORTABLE, import_weights, shipped_weights, write_weights

PHYSBENCH = ("seq-rppg", "physnet", "deepphys", "tscan")
VIDEOS = {"Lossless": "video_ZIP_RAW_BGRA.avi", "H.264": "video_ZIP_H264.avi"}
SECOND_FPS = 30


def imported(model: str, file: Path) -> Predictor:
    with tempfile.TemporaryDirectory() as scratch:
        write_weights(Path(scratch, "w.safetensors"), import_weights(model, file))
        return rppg_jax.load(Path(scratch, "w.safetensors"))


def model_of(file: Path) -> str:
    """The model that a checkpoint is named after."""
    letters = re.sub("[-_]", "", file.name.lower())
    for model in IMPORTABLE:
        if model.replace("-", "") in letters:
            return model
    raise InputError(file, f"is named after none of {', '.join(IMPORTABLE)}; rename it")


def finger_waves(recording: Path, second: Path | None) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each video, its frames' times and the finger's wave at them."""
    frames_s = read_table(recording / "frames_timestamp.csv").times_s(1)
    waves = dict.fromkeys(
        VIDEOS, (frames_s, np.interp(frames_s, *read_wave(recording / "BVP.csv")))
    )
    return waves | (
        {"Second": read_wave(second / "vitals.csv", SECOND_FPS, "ppg")} if second else {}
    )


def main(
    recording: Path,
    /,
    keras: Path | None = None,
    detector: str = "mediapipe",
    second: Path | None = None,
    checkpoints: tuple[Path, ...] = (),
    built_in: bool = True,
    lossless: bool = True,
    plan: bool = False,
) -> None:
    """Print each method's rate and waveform r, as `rppg predict` gives them with no flags.

    Args:
        recording: PhysRecorder's example recording, with its lossless and its H.264 video.
        keras: A folder with PhysBench's four Keras files.
        detector: The face detector.
        second: A folder with video.mp4 and vitals.csv, from vitallens-python's examples.
        checkpoints: Other toolkits' files, each named after its model as it was downloaded.
        built_in: Include the shipped weights and the classical methods.
        lossless: Include the lossless video.
        plan: Only list what would run, and name the files that are missing.
    """
    videos = {
        kind: recording / name for kind, name in VIDEOS.items() if lossless or kind != "Lossless"
    }
    videos |= {"Second": second / "video.mp4"} if second else {}
    files = [(name, keras / f"{name.replace('-', '_')}.h5") for name in PHYSBENCH] if keras else []
    files += [(model_of(file), file) for file in checkpoints]
    methods: list[tuple[str, Path | None]] = [*files]
    if built_in:
        shipped = [(name, None) for name in NEURAL if shipped_weights(name)]
        methods = [*shipped, *files, *((name, None) for name in CLASSICAL)]
    missing = [
        path for path in (*videos.values(), *(file for _, file in files)) if not path.is_file()
    ]
    if plan:
        print("Videos:", *videos.values(), sep="\n  ")
        print("Methods:", *(f"{name} {file or ''}" for name, file in methods), sep="\n  ")
        print("Missing:", *[str(path) for path in missing] or ["nothing"], sep="\n  ")
        return
    if missing:
        raise InputError(missing[0], "no such file")

    fingers, rows = finger_waves(recording, second), []
    for name, file in methods:
        predictor = imported(name, file) if file else rppg_jax.load(name)
        weights = file.name if file else "none" if name in CLASSICAL else "shipped"
        rows.append({"Method": name, "Weights": weights})
        for kind, video in videos.items():
            found = rppg_jax.measure(video, predictor, detector=detector)
            times_s, finger = fingers[kind]
            rows[-1][f"{kind}: bpm"] = (
                f"{found.hr_bpm:.1f}{'' if found.reliable else ' (unreliable)'}"
            )
            rows[-1][f"{kind}: r"] = f"{waveform_r(times_s, found.bvp, finger):.3f}"
        print(*rows[-1].values(), sep=" | ", file=sys.stderr)
    rates = (f"{kind} {measure_vitals(*wave).hr_bpm:.1f}" for kind, wave in fingers.items())
    print(f"The finger's wave reads, in bpm: {', '.join(rates)}.\n")
    print(markdown_table(rows))


if __name__ == "__main__":
    tyro.cli(main)
