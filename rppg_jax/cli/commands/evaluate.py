from pathlib import Path

from tyro.conf import UseAppendAction

from rppg_jax.cli.output import print_fields, print_json
from rppg_jax.data.selection import Split
from rppg_jax.models.spec import Windows


def run(
    model: str,
    dataset: Path,
    /,
    out: Path,
    split: Split | None = None,
    where: UseAppendAction[tuple[str, ...]] = (),
    set: UseAppendAction[tuple[str, ...]] = (),
    overwrite: bool = False,
    json: bool = False,
    windows: Windows | None = None,
) -> None:
    """Run a model on a dataset and save its waveforms for `rppg metrics`.

    Args:
        model: A name, a run folder, a .safetensors or .onnx file, or my_file.py:my_model.
        dataset: The dataset file, from `rppg prepare` or `rppg simulate`.
        out: The result file to write.
        split: Use only the recordings of this split.
        where: Use only the recordings whose attributes match KEY=VALUE, KEY=A,B or KEY!=VALUE.
        set: Set a model option as KEY=VALUE, such as dtype=bfloat16.
        overwrite: Replace the result file if it exists.
        json: Print the summary as one JSON object.
        windows: How to cut each video into clips. By default they overlap by half and are
            cross-faded. Consecutive clips do not overlap, drop the last partial clip, and get their
            frames as in rPPG-Toolbox.
    """
    from rppg_jax.inference.evaluation import evaluate
    from rppg_jax.inference.loading import load
    from rppg_jax.utils.options import parse_assignments

    predictor = load(model, **parse_assignments(set))
    done = evaluate(
        predictor, dataset, out, split=split, where=where, overwrite=overwrite, windows=windows
    )
    if json:
        print_json(done._asdict())
    else:
        print_fields(done._asdict() | {"skipped": len(done.skipped)})
