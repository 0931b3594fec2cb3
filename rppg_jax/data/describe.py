"""What `rppg info` tells about a dataset, a tape or a result file."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from rppg_jax.data import hdf5
from rppg_jax.data.dataset import open_dataset
from rppg_jax.data.result import read_results, result_header
from rppg_jax.data.selection import count_values, list_counts
from rppg_jax.data.tape import open_tape
from rppg_jax.video.frames import frame_rate_hz, frames_duration_s


def describe(path: str | Path) -> dict[str, Any]:
    """Plain values, led by `file`, `kind` and `format_version` (None for PhysBench's files)."""
    with hdf5.open_file(path) as file:
        kind = hdf5.kind_of(file)
        version = hdf5.read_attributes(file)["format_version"] if hdf5.is_ours(file) else None
        made_by = hdf5.read_json(file, "made_by")
    details = {"dataset": _dataset, "tape": _tape, "result": _result}[kind](path)
    head = {"file": str(path), "kind": kind, "format_version": version}
    return {**head, "size_mb": Path(path).stat().st_size / 1e6, **details, "made_by": made_by}


def as_fields(description: Mapping[str, Any]) -> dict[str, Any]:
    """The description with one short value a line, for reading."""
    fields: dict[str, Any] = {}
    for key, value in description.items():
        if key == "attributes":
            fields |= {f"attribute {name}": list_counts(counts) for name, counts in value.items()}
        elif key in ("skipped", "notices"):
            fields[key] = len(value)
            fields |= {f"{key}: {name}": _inline(remark) for name, remark in value.items()}
        else:
            fields[key] = _inline(value)
    return fields


def _inline(value: Any) -> Any:
    if isinstance(value, Mapping):
        return ", ".join(f"{key}={_inline(item)}" for key, item in value.items()) or None
    if isinstance(value, list | tuple):
        return f"[{', '.join(str(_inline(item)) for item in value)}]"
    return round(value, 2) if isinstance(value, float) else value


def _dataset(path: str | Path) -> dict[str, Any]:
    with open_dataset(path) as dataset:
        recordings = dataset.all_recordings
        totals, rates = np.zeros(4), []
        for recording in recordings:
            times_s = recording.times_s
            faces, labels = recording.has_face.sum(), np.isfinite(recording.bvp).sum()
            totals += [len(times_s), frames_duration_s(times_s), faces, labels]
            if np.isfinite(rate_hz := frame_rate_hz(times_s)):
                rates.append(rate_hz)
        frames, duration_s, faces, labels = totals.tolist()
        return {
            "recordings": len(recordings),
            "subjects": len({recording.subject for recording in recordings}),
            "frames": int(frames),
            "duration_s": duration_s,
            "fps": _spread(rates),
            "frame_sizes_px": sorted({recording.frame_sizes["rgb"] for recording in recordings}),
            "nir_recordings": sum("nir" in recording.frame_sizes for recording in recordings),
            "face_coverage": faces / frames if frames else None,
            "label_coverage": labels / frames if frames else None,
            "cohort": dataset.cohort,
            "attributes": _attributes([recording.attributes for recording in recordings]),
            "skipped": dataset.skipped,
            "notices": {each.name: each.notices for each in recordings if each.notices},
        }


def _tape(path: str | Path) -> dict[str, Any]:
    tape = open_tape(path)
    with hdf5.open_file(path, "tape") as file:
        rates, speeds = (hdf5.optional_array(file, key) for key in ("hr_bpm", "speed"))
        return {
            "clips": len(tape),
            "labelled": tape.labelled,
            "expanded_clips": None if speeds is None else int((hdf5.read(speeds) != 1).sum()),
            "clip_shape": tape.clip_shape,
            "dtype": tape.dtype.name,
            "fps": tape.fps,
            "modalities": tape.modalities,
            "subjects": len(tape.subjects) or None,
            "hr_bpm": _spread(hdf5.read(rates).tolist()) if rates and tape.labelled else None,
            "identity": tape.identity,
            "left_out_frames": hdf5.read_json(file, "left_out_frames"),
            "skipped": hdf5.read_json(file, "skipped"),
        }


def _result(path: str | Path) -> dict[str, Any]:
    header = result_header(path)
    attributes, duration_s = [], 0.0
    for recording in read_results(path):
        attributes.append(recording.attributes)
        duration_s += frames_duration_s(recording.times_s)
    return {
        "model": header.model,
        "clip_s": header.clip_s,
        "dataset": header.dataset and str(header.dataset),
        "recordings": len(attributes),
        "subjects": len(count_values(attributes, "subject")) or None,
        "duration_s": duration_s,
        "attributes": _attributes(attributes),
        "skipped": header.skipped,
    }


def _spread(values: Sequence[float]) -> dict[str, float] | None:
    if not values:
        return None
    least, median, most = np.percentile(values, [0, 50, 100]).tolist()
    return {"min": least, "median": median, "max": most}


def _attributes(recordings: Sequence[Mapping[str, Any]]) -> dict[str, dict[str, int]]:
    """For each attribute, how many recordings have each value."""
    return {key: count_values(recordings, key) for key in sorted(set().union(*recordings))}
