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
    """Run a model over a dataset, into a result file for `metrics`.

    Args:
        model: A name, a run folder, a .safetensors file, or my_file.py:my_model.
        dataset: The dataset file.
        out: The result file to write.
        split: Take only this split's recordings.
        where: Take only recordings with KEY=VALUE, KEY=A,B or KEY!=VALUE.
        set: A model option as KEY=VALUE, such as dtype=bfloat16.
        overwrite: Replace the result file if it exists.
        json: Print one JSON object.
        windows: By default a video's clips overlap by half and are cross-faded. Consecutive ones
            are joined end to end and drop the remainder, with frames fed as in rPPG-Toolbox.
    """
    from rppg_jax.inference.evaluation import evaluate
    from rppg_jax.inference.predictor import load
    from rppg_jax.options import parse_assignments

    predictor = load(model, **parse_assignments(set))
    done = evaluate(
        predictor, dataset, out, split=split, where=where, overwrite=overwrite, windows=windows
    )
    if json:
        print_json(done._asdict())
    else:
        print_fields(done._asdict() | {"skipped": len(done.skipped)})
