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
    """Check a dataset for time offsets between video and labels, and other problems.

    Args:
        dataset: The dataset file to check.
        fix: Write a copy of the dataset to this file, with each reference waveform aligned to its
            video where the offset is reliable (status sure).
        model: The model that extracts the pulse from the video: a name, a run folder, a
            .safetensors file, or my_file.py:my_model. By default the pretrained default model, then
            pos where that is inconclusive.
        max_offset_s: The largest offset to search for in either direction, in seconds.
        min_confidence: The confidence threshold, from 0.5 to 1, for an offset to count as reliable.
        split: Use only the recordings of this split.
        where: Use only the recordings whose attributes match KEY=VALUE, KEY=A,B or KEY!=VALUE.
        overwrite: Replace the aligned copy if it exists.
        json: Print the report as one JSON object.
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
