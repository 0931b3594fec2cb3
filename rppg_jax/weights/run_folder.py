"""The names in a run folder, and its config."""

import json
from pathlib import Path
from typing import Any

from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import local_path

FORMAT = "rppg-jax-run"
FORMAT_VERSION = 1

CONFIG = "config.json"
LOG = "log.jsonl"
CHECKPOINTS = "checkpoints"
TENSORBOARD = "tensorboard"
BEST_WEIGHTS = "best.safetensors"
LAST_WEIGHTS = "last.safetensors"


def read_run_config(run: Path) -> dict[str, Any]:
    try:
        config = json.loads((local_path(run) / CONFIG).read_text(encoding="utf-8"))
    except (FileNotFoundError, ValueError):
        config = {}
    return checked_run_config(config, run)


def checked_run_config(config: Any, source: Path) -> dict[str, Any]:
    try:
        ours, version = config["format"] == FORMAT, int(config["format_version"])
    except (ValueError, KeyError, TypeError):
        ours = False
    if not ours:
        raise InputError(source, f"is not a run folder: it has no {CONFIG} made by rppg train")
    if version > FORMAT_VERSION:
        raise InputError(source, f"is run format {version}, newer than this rppg-jax; upgrade it")
    return config


def read_log(run: str | Path) -> list[dict[str, Any]]:
    """The log's records, less a last line that a kill cut short."""
    run = local_path(run)
    text = (run / LOG).read_text(encoding="utf-8") if (run / LOG).exists() else ""
    try:
        return [json.loads(line) for line in text.split("\n")[:-1]]
    except ValueError:
        raise InputError(
            run / LOG, "is damaged; move it away, and a new log will be started"
        ) from None


def run_weights(run: Path) -> Path:
    """The best weights by validation, or the last where there was none."""
    read_run_config(run)
    for name in (BEST_WEIGHTS, LAST_WEIGHTS):
        if (run / name).is_file():
            return run / name
    raise InputError(run, "holds no weights yet; let rppg train reach its first checkpoint")
