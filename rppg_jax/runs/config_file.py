"""A run's `config.json`: writing it, and reading back the settings that repeat the run."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rppg_jax.data import Part, is_tape
from rppg_jax.data.iterable import Batches, as_sources
from rppg_jax.models.registry import is_object
from rppg_jax.runs.identity import part_names, versions
from rppg_jax.runs.settings import CHANGES, Settings, merge
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import atomic_output, local_path, require_file
from rppg_jax.utils.user_code import is_user_code
from rppg_jax.weights import run_folder, shipped_weights
from rppg_jax.weights.earlier import as_shipped_then
from rppg_jax.weights.location import stored_path

# The keys that say what the run found, and where. All others are settings.
_FOUND = (
    *("format", "format_version", "versions", "devices", "working_directory"),
    *("train", "train_paths", "train_parts", "val", "val_paths", "val_parts", "arrays"),
    *("init", "init_from", "programs", "code", "epochs", "steps_per_epoch"),
)


def write_config(run: Path, facts: Settings, train: Sequence, val: Sequence) -> None:
    """`facts` are the run's identity and length; `train` and `val` are its sources."""
    config = {"format": run_folder.FORMAT, "format_version": run_folder.FORMAT_VERSION, **facts}
    for side, sources in (("train", train), ("val", val)):
        parts = [each if isinstance(each, Part) else None for each in sources]
        config[f"{side}_paths"] = [str(getattr(each, "dataset", each)) for each in sources]
        config[f"{side}_parts"] = [p and {"split": p.split, "where": p.where} for p in parts]
    config |= {"working_directory": str(Path.cwd()), "versions": versions()}
    with atomic_output(run / run_folder.CONFIG, overwrite=True) as partial:
        partial.write_text(json.dumps(config, indent=2) + "\n", encoding="utf-8")


def read_config(file: str | Path) -> tuple[Path, dict[str, Any]]:
    """The path and content of a run's config, or of any JSON file of settings."""
    path = local_path(file)
    path = require_file(path / run_folder.CONFIG if path.is_dir() else path)
    try:
        saved = json.loads(path.read_bytes())
    except ValueError as error:
        raise InputError(path, f"is not JSON ({error}); name a run's config.json") from None
    if not isinstance(saved, dict):
        raise InputError(path, "holds no settings; name a run's config.json")
    for name in CHANGES:
        if not isinstance(saved.get(name, {}), dict):
            raise InputError(path, f"'{name}' must be a JSON object")
    return path, run_folder.checked_run_config(saved, path) if "format" in saved else saved


def settings_to_repeat(path: Path, saved: Settings, changes: Settings) -> dict[str, Any]:
    """The file's settings, with `changes` over them."""
    if "format" in saved:
        changes = {**changes, "repeat_of": path.resolve()}
        data = _data(path, saved, "train", changes) | _data(path, saved, "val", changes)
        changes |= {side: data[side] for side in ("train", "val") if side in changes}
        saved = _settings_of_run(path, saved) | data
    settings = merge(saved, changes)
    _require_rebuilt(path, settings)
    return settings


def _moved(saved: Settings, reference: str, file: str | None = None) -> str:
    """A relative path is from where the run began, if it is still there."""
    began_in = Path(saved.get("working_directory", "."))
    there = began_in != Path.cwd() and (began_in / (file or reference)).exists()
    return os.path.join(began_in, reference) if there else reference  # noqa: PTH118


def _settings_of_run(path: Path, saved: Settings) -> dict[str, Any]:
    # Only the command that began a run of the first release knew whether it allowed this.
    settings: dict[str, Any] = {"allow_shared_subjects": True}
    settings |= {key: value for key, value in saved.items() if key not in _FOUND}
    recipe = dict(settings.pop("recipe", {}))
    if "epochs" in saved and "steps" not in saved:
        recipe.setdefault("epochs", saved["epochs"])
    elif per_epoch := "epochs" in saved and saved.get("steps_per_epoch"):
        implied = math.ceil(saved["steps"] / per_epoch)
        if saved["epochs"] != implied:
            raise InputError(path, "its steps and epochs conflict; remove one of the two")
    if isinstance(loss := recipe.get("loss"), str) and is_user_code(loss):
        recipe["loss"] = _moved(saved, loss, loss.rpartition(":")[0])
    if start := saved.get("init_from"):
        stored = None if is_object(start) or shipped_weights(start) else stored_path(start)
        settings["init"] = _moved(saved, str(stored)) if stored else as_shipped_then(start, saved)
    # The whole recipe was saved, even what the run's own optimiser or objective replaced.
    own = {name: settings.pop(name, None) for name in ("optimizer", "objective")}
    return merge({**settings, "recipe": recipe}, own)


def _data(path: Path, saved: Settings, side: str, changes: Settings) -> dict[str, Any]:
    """A new `where` keeps the run's split, and other files keep both: else test data gets in."""
    moved = [_moved(saved, str(each)) for each in saved.get(f"{side}_paths", [])]
    files, parts = as_sources(changes.get(side, moved), side), saved.get(f"{side}_parts", [])
    names = {key: "val_" * (side == "val") + key for key in ("split", "where")}
    if len(parts) == len(files) and not changes.keys() & names.values():
        pairs = zip(files, parts, strict=True)
        return {side: [_selected(each, part) for each, part in pairs]}
    kept: dict[str, Any] = {side: files}
    if any(isinstance(each, str | Path) and not is_tape(each) for each in files):
        for key, name in names.items():
            if (values := [part[key] for part in parts if part]) and name not in changes:
                if any(value != values[0] for value in values):
                    raise InputError(path, f"its files each had their own {key}; give {name} too")
                kept[name] = values[0]
    return kept


def _selected(source: Any, part: Mapping[str, Any] | None) -> Any:
    if part is None or isinstance(source, Part | Batches):
        return source
    return Part(Path(source), part["split"], tuple(part["where"]))


def _require_rebuilt(path: Path, settings: Settings) -> None:
    given = {**part_names(settings), "init": settings.get("init")}
    for side in ("train", "val"):
        given[side] = Batches.identity if settings.get(side) == [Batches.identity] else None
    lost = {kind: name for kind, name in given.items() if isinstance(name, str) and is_object(name)}
    if lost:
        were = ", ".join(f"{kind} ({name.removesuffix('()')})" for kind, name in lost.items())
        again = ", ".join('recipe={"loss": ...}' if k == "loss" else f"{k}=..." for k in lost)
        raise InputError(
            path,
            f"cannot rebuild what was given as an object: {were}; pass it again, as "
            f"load_config('{path}', {again}), or on the command line as my_file.py:my_name",
        )
