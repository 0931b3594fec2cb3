"""What `rppg info` reports about a weights file or a run folder."""

from pathlib import Path
from typing import Any

from rppg_jax.weights.earlier import is_calibrated
from rppg_jax.weights.file import read_weights
from rppg_jax.weights.run_folder import read_log, read_run_config


def describe_weights(path: Path) -> dict[str, Any]:
    weights = read_weights(path)
    return {
        "file": str(path),
        "kind": "weights",
        "size_mb": path.stat().st_size / 1e6,
        "model": weights.model,
        "options": weights.options,
        "values": sum(array.size for array in weights.arrays.values()),
        "calibrated": is_calibrated(weights),
        "made_by": weights.made_by,
    }


def describe_run(run: Path) -> dict[str, Any]:
    config, log = read_run_config(run), read_log(run)
    validations = [record for record in log if "val_loss" in record]
    return {
        "file": str(run),
        "kind": "run",
        **{key: value for key, value in config.items() if key != "format"},
        "last_logged_step": log[-1]["step"] if log else 0,
        "best": min(validations, key=lambda record: record["val_loss"], default=None),
    }
