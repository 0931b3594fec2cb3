from pathlib import Path

from tyro.conf import UseAppendAction

from rppg_jax.cli.output import print_fields, print_json
from rppg_jax.data.config import EXPAND_BPM, SPEED_RANGE, Labels, TapeConfig
from rppg_jax.data.selection import Split
from rppg_jax.files import require_distinct
from rppg_jax.video.resize import Resize


def run(
    datasets: list[Path],
    /,
    model: str,
    out: Path,
    split: Split | None = None,
    where: UseAppendAction[tuple[str, ...]] = (),
    set: UseAppendAction[tuple[str, ...]] = (),
    stride_s: float | None = None,
    expand: int | None = None,
    expand_bpm: tuple[float, float] = EXPAND_BPM,
    keep_float: bool = False,
    seed: int = 0,
    overwrite: bool = False,
    json: bool = False,
    unlabelled: bool = False,
    speed_range: tuple[float, float] = SPEED_RANGE,
    labels: Labels = "clip",
    listed_rate: bool = False,
    resize: Resize | None = None,
) -> None:
    """Cut datasets into training clips of the shape and frame rate that a model takes.

    Args:
        datasets: Dataset files.
        model: The model that the clips are for.
        out: The tape file to write.
        split: Take only this split's recordings.
        where: Take only recordings with KEY=VALUE, KEY=A,B or KEY!=VALUE.
        set: A model option as KEY=VALUE, such as frames=150.
        stride_s: Seconds between clip starts. By default 3, or the clip's length if shorter.
        expand: Copies of each clip at other heart rates; 0 turns them off. By default 1, but 0
            for --split val and test.
        expand_bpm: The lowest and the highest heart rate of those copies.
        keep_float: Store float32 pixels even at 128 px and over, at four times the size.
        seed: For the heart rates drawn.
        overwrite: Replace the tape file if it exists.
        json: Print the tape's description as one JSON object.
        unlabelled: Need no labels and store none, for training without them.
        speed_range: With --unlabelled, the lowest and the highest speed of the copies.
        labels: Normalise labels over each clip, beat by beat (PhysBench), or over the whole video
            (rPPG-Toolbox).
        listed_rate: Take each clip's rate from its recording's listed_hr_bpm, not from the wave.
        resize: How frames are shrunk. By default as the model's own evaluation does.
    """
    from rppg_jax.data.describe import as_fields, describe
    from rppg_jax.data.tape import write_tape
    from rppg_jax.options import parse_assignments
    from rppg_jax.weights.resolve import model_files, resolve_model

    config = TapeConfig(
        split,
        where,
        stride_s,
        expand,
        expand_bpm,
        keep_float,
        seed,
        unlabelled,
        speed_range,
        labels=labels,
        listed_rate=listed_rate,
        resize=resize,
    )
    require_distinct(out, *model_files(model))
    spec = resolve_model(model, parse_assignments(set)).spec
    write_tape(datasets, spec, out, config, overwrite)
    description = describe(out)
    if json:
        print_json(description)
    else:
        print_fields(as_fields(description))
