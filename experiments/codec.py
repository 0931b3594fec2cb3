"""PhysBench's second claim: compression damages the pulse. Train and test on each codec in turn.

RLAP holds its rPPG tasks in all three; prepare each with `rppg prepare rlap --video`.

python -m experiments.codec --rlap lossless.h5 --mjpg mjpg.h5 --h264 h264.h5
"""

import io
from dataclasses import dataclass
from pathlib import Path

import av
import numpy as np

from experiments.runner import Fold, Part, Setup, Variant, run, script
from experiments.runner.cells import identity
from rppg_jax.data.dataset import create_dataset, open_dataset
from rppg_jax.simulated_dataset import SimulationConfig
from rppg_jax.simulation import ConditionRanges

# A life-size pulse, and none of the simulator's own compression: real codecs are applied instead.
STAND_IN = SimulationConfig(
    subjects=50, size=48, seed=4, ranges=ConditionRanges(hr_bpm=(50, 130), compression=(0, 0))
)
ENCODERS = {
    "mjpg": ("mjpeg", "yuvj420p", {"qmin": "3", "qmax": "3"}),
    "h264": ("libx264", "yuv420p", {"crf": "18"}),
}


@dataclass(frozen=True)
class CodecSetup(Setup):
    mjpg: Path | None = None
    h264: Path | None = None


def through_codec(frames: np.ndarray, codec: str) -> np.ndarray:
    encoder, pixel_format, options = ENCODERS[codec]
    stored = io.BytesIO()
    with av.open(stored, "w", format="matroska") as container:
        stream = container.add_stream(encoder, 30, options)
        assert isinstance(stream, av.VideoStream)
        context = stream.codec_context
        context.height, context.width, context.pix_fmt = *frames.shape[1:3], pixel_format
        for frame in (*map(av.VideoFrame.from_ndarray, frames), None):
            container.mux(stream.encode(frame))
    with av.open(io.BytesIO(stored.getvalue()), "r") as container:
        return np.stack([frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)])


def compressed(setup: Setup, dataset: Path, codec: str) -> Path:
    path = setup.place("datasets", identity(Part(dataset)), ENCODERS[codec]).with_suffix(".h5")
    if not path.exists():
        with (
            open_dataset(dataset) as source,
            create_dataset(path, {"codec": codec}, cohort=source.cohort) as copy,
        ):
            for each in source.all_recordings:
                with copy.recording(each.name, each.attributes) as new:
                    new.append(
                        each.times_s, through_codec(each.group["video"][:], codec), bvp=each.bvp
                    )
    return path


def main(setup: CodecSetup) -> None:
    files = {"lossless": setup.dataset("rlap", STAND_IN)}
    for codec in ENCODERS:
        files[codec] = (
            compressed(setup, files["lossless"], codec) if setup.simulated else setup.dataset(codec)
        )
    tasks = () if setup.simulated else ("task=R1,R2,R3,R4",)
    models = {"seq-rppg": {"temporal_norm": setup.simulated}, "pos": {}}
    variants = [
        Variant(
            codec,
            model,
            [Fold(*(Part(file, split, tasks) for split in ("train", "test", "val")))],
            options,
            group=model,
        )
        for model, options in models.items()
        for codec, file in files.items()
    ]
    run(setup, "codec", variants, level="window")


if __name__ == "__main__":
    script(main, CodecSetup)
