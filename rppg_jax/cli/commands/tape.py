from pathlib import Path

from tyro.conf import UseAppendAction

from rppg_jax.cli.output import print_fields, print_json
from rppg_jax.data.config import EXPAND_BPM, SPEED_RANGE, Labels, TapeConfig
from rppg_jax.data.selection import Split
from rppg_jax.utils.files import require_distinct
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
    """Preprocess datasets into a tape: a file of training clips for one model.

    Args:
        datasets: Dataset files, from `rppg prepare` or `rppg simulate`.
        model: The model whose input shape and frame rate the clips get.
        out: The tape file to write.
        split: Use only the recordings of this split.
        where: Use only the recordings whose attributes match KEY=VALUE, KEY=A,B or KEY!=VALUE.
        set: Set a model option as KEY=VALUE, such as frames=150.
        stride_s: Seconds between clip starts. By default 3, or the clip's length if shorter.
        expand: The number of augmented copies of each clip, resampled in time to other heart rates;
            0 disables them. By default 1, but 0 for --split val and test.
        expand_bpm: The lowest and highest heart rate of the augmented copies, in bpm.
        keep_float: Store float32 pixels even for frames of 128 px or more, at four times the size.
        seed: The random seed for the augmented copies.
        overwrite: Replace the tape file if it exists.
        json: Print the tape's description as one JSON object.
        unlabelled: Neither require nor store labels, for unsupervised training.
        speed_range: With --unlabelled, the lowest and highest speed factor of the augmented copies.
        labels: Normalise labels per clip, per beat (PhysBench), or per video (rPPG-Toolbox).
        listed_rate: Take each clip's heart rate from its recording's listed_hr_bpm attribute
            instead of the reference waveform.
        resize: The method for resizing frames. By default the one that the model is evaluated with.
    """
    from rppg_jax.data.describe import as_fields, describe
    from rppg_jax.data.tape import write_tape
    from rppg_jax.utils.options import parse_assignments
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
