from pathlib import Path

from tyro.conf import UseAppendAction

from rppg_jax.cli.output import print_json
from rppg_jax.data.selection import Split


def run(
    dataset: Path,
    /,
    fix: Path | None = None,
    model: str | None = None,
    max_offset_s: float = 3.0,
    min_confidence: float = 0.95,
    split: Split | None = None,
    where: UseAppendAction[tuple[str, ...]] = (),
    overwrite: bool = False,
    json: bool = False,
) -> None:
    """Measure each recording's offset between video and reference, and list its other faults.

    Args:
        dataset: The dataset file.
        fix: Write a copy in which each reference is aligned, if its offset is sure.
        model: Reads the pulse in the video: a name, a run folder, a .safetensors file, or
            my_file.py:my_model. By default the shipped model, and pos where that is not sure.
        max_offset_s: The largest offset to look for, early or late.
        min_confidence: The confidence from which an offset counts as sure.
        split: Take only this split's recordings.
        where: Take only recordings with KEY=VALUE, KEY=A,B or KEY!=VALUE.
        overwrite: Replace the aligned copy if it exists.
        json: Print one JSON object.
    """
    from data_tools.audit import audit
    from data_tools.audit.text import print_audit

    report = audit(
        dataset,
        fix=fix,
        model=model,
        max_offset_s=max_offset_s,
        min_confidence=min_confidence,
        split=split,
        where=where,
        overwrite=overwrite,
    )
    if json:
        print_json(report)
    else:
        print_audit(report)
