"""From a run's `config.json` back to the config that repeats it."""

import dataclasses
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rppg_jax.data import Part, is_tape
from rppg_jax.models.registry import is_object
from rppg_jax.simulation import ConditionRanges
from rppg_jax.training.augment import Augmentation
from rppg_jax.training.config import OPTIMIZER_SETTINGS, TrainConfig
from rppg_jax.training.plan import Plan
from rppg_jax.training.sources import selections
from rppg_jax.training.start import as_shipped_then
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError, valid_choices
from rppg_jax.utils.files import local_path, require_file
from rppg_jax.utils.options import with_options
from rppg_jax.utils.user_code import is_user_code
from rppg_jax.weights import run_folder, shipped_weights
from rppg_jax.weights.resolve import stored_path

# A config's fields that a run's config.json holds under the same name.
_AS_THEY_ARE = (
    "model",
    "options",
    "recipe",
    "simulation",
    "augmentation",
    "seed",
    "accumulate",
    "validate_every",
    "objective",
    "optimizer",
    "freeze",
    "ema",
    "steps",
    "clips",
    "allow_shared_subjects",
)
# The rest of it: where the inputs were, and what the run found.
_FOUND = (
    "format",
    "format_version",
    "init",
    "init_from",
    "train",
    "val",
    "train_paths",
    "val_paths",
    "train_parts",
    "val_parts",
    "programs",
    "epochs",
    "steps_per_epoch",
    "code",
    "versions",
    "devices",
    "working_directory",
)
_MERGED = ("options", "recipe", "clips")


def inputs_of(plan: Plan) -> dict[str, Any]:
    """What `load_config` needs beside the plan's identity."""
    config = plan.config
    start = config.model if config.init is None else config.init
    named = str(start) if isinstance(start, str | Path) else "variables()"
    train, val = (
        [
            {"split": each.split, "where": each.where} if isinstance(each, Part) else None
            for each in side
        ]
        for side in selections(config)
    )
    return {
        "working_directory": str(Path.cwd()),
        "train_paths": [str(source.path) for source in plan.train_tapes],
        "val_paths": [str(source.path) for source in plan.val_tapes],
        "train_parts": train,
        "val_parts": val,
        "clips": dict(config.clips),
        "allow_shared_subjects": config.allow_shared_subjects,
        "init_from": named if plan.initial else None,
    }


def load_config(file: str | Path, **changes: Any) -> TrainConfig:
    """Load a `TrainConfig` from a run folder, its `config.json`, or a JSON file of its fields.

    `changes` override settings, and are merged into `options`, `recipe` and `clips`. Use them to
    pass again anything that the run was given as a Python object: `load_config("runs/a",
    model=MyModel())`.
    """
    path, saved = _read(file)
    settings = _settings_of_run(path, saved, changes) if "format" in saved else dict(saved)
    for name in _MERGED:
        if not isinstance(settings.setdefault(name, {}), dict):
            raise InputError(path, f"'{name}' must be a JSON object")
    _give_way(settings, changes)
    if "format" in saved:  # Its own selections go on holding for files that have moved.
        changes = {key: value for key, value in changes.items() if key not in ("train", "val")}
        settings["repeat_of"] = path.resolve()
    settings |= changes | {name: settings[name] | dict(changes.get(name, {})) for name in _MERGED}
    _require_rebuilt(path, settings)
    for name, kind in (("simulation", ConditionRanges), ("augmentation", Augmentation)):
        if isinstance(settings.get(name), dict):
            settings[name] = with_options(kind(), settings[name], f"{path}: {name}")
    try:
        return TrainConfig(**settings)
    except TypeError as error:
        raise InputError(path, getattr(error, "cause", f"has a wrong value: {error}")) from None


def notice_changed_inputs(file: str | Path, plan: Plan) -> None:
    """Say so if a repeat would meet other data, weights or code than the run did."""
    path, saved = _read(file)
    now = plan.identity() | {"code": plan.code_digests}
    for key, what in (
        ("train", "training data"),
        ("val", "validation data"),
        ("init", "starting weights"),
        ("code", "code"),
    ):
        if saved.get(key, now[key]) != now[key]:
            notice(f"{path} was run with other {what}, so the weights will differ")


def _read(file: str | Path) -> tuple[Path, dict[str, Any]]:
    path = local_path(file)
    path = require_file(path / run_folder.CONFIG if path.is_dir() else path)
    try:
        saved = json.loads(path.read_bytes())
    except ValueError as error:
        raise InputError(path, f"is not JSON ({error}); name a run's config.json") from None
    if not isinstance(saved, dict):
        raise InputError(path, "holds no settings; name a run's config.json")
    return path, run_folder.checked_run_config(saved, path) if "format" in saved else saved


def _settings_of_run(path: Path, saved: dict[str, Any], changes: Mapping[str, Any]) -> dict:
    fields = [each.name for each in dataclasses.fields(TrainConfig)]
    for key in sorted(saved.keys() - {*fields, *_FOUND}):
        raise InputError(path, f"no setting '{key}'; {valid_choices(key, _AS_THEY_ARE)}")
    settings = {key: saved[key] for key in fields if key in saved and key not in _FOUND}
    if "epochs" in saved and "steps" not in saved:
        settings["recipe"] = {"epochs": saved["epochs"], **saved.get("recipe", {})}
    elif {"epochs", "steps_per_epoch"} <= saved.keys():
        per_epoch = saved["steps_per_epoch"]
        if saved["epochs"] != math.ceil(saved["steps"] / per_epoch):
            raise InputError(path, "its steps and epochs conflict; remove one of the two")
    began_in = Path(saved.get("working_directory", "."))

    def moved(reference: str, file: str) -> str:
        """A relative path is from where the run began, if it is still there."""
        there = began_in != Path.cwd() and (began_in / file).exists()
        return os.path.join(began_in, reference) if there else reference  # noqa: PTH118

    for side in ("train", "val"):
        given = changes.get(side, saved.get(f"{side}_paths", []))
        files = [given] if isinstance(given, str | Path | Part) else list(given)
        files = files if side in changes else [moved(str(each), str(each)) for each in files]
        parts = saved.get(f"{side}_parts", [])
        prefix = "val_" * (side == "val")
        if len(parts) != len(files) or {f"{prefix}split", f"{prefix}where"} & changes.keys():
            if any(not isinstance(each, Part) and not is_tape(each) for each in files):
                settings |= _kept_selection(path, parts, prefix, changes)
            parts = [None] * len(files)
        settings[side] = [
            Part(Path(each), part["split"], tuple(part["where"]))
            if part and not isinstance(each, Part)
            else each
            for each, part in zip(files, parts, strict=True)
        ]
    if start := saved.get("init_from"):
        stored = None if is_object(start) else stored_path(start)
        settings["init"] = (
            moved(str(stored), str(stored))
            if stored and not shipped_weights(start)
            else as_shipped_then(start, saved)
        )
    recipe = settings.setdefault("recipe", {})
    if isinstance(loss := recipe.get("loss"), str) and is_user_code(loss):
        recipe["loss"] = moved(loss, loss.rpartition(":")[0])
    # Only the command that began a released run knew whether it allowed this.
    settings.setdefault("allow_shared_subjects", True)
    _give_way(settings, {key: settings.get(key) for key in ("optimizer", "objective")})
    return settings


def _kept_selection(path: Path, parts: list, prefix: str, changes: Mapping[str, Any]) -> dict:
    """A new `where` keeps the run's split, and other files keep both: else test data gets in."""
    kept = {}
    for key in ("split", "where"):
        values = [part[key] for part in parts if part]
        if values and prefix + key not in changes:
            if any(value != values[0] for value in values):
                raise InputError(
                    path, f"its files each had their own {key}; give {prefix}{key} too"
                )
            kept[prefix + key] = values[0]
    return kept


def _give_way(settings: dict[str, Any], changes: Mapping[str, Any]) -> None:
    """Drop the saved settings that the changes replace."""
    asked = changes.get("recipe", {})
    for name, replaced in (("optimizer", OPTIMIZER_SETTINGS), ("objective", ("loss", "bpm_range"))):
        if (given := changes.get(name)) is not None:
            by_name = isinstance(given, str) and not (is_user_code(given) or is_object(given))
            for key in replaced[:1] if by_name else replaced:
                settings["recipe"].pop(key, None)
    for key, name in (("epochs", "steps"), ("augmentation", "augmentation"), ("loss", "objective")):
        if key in asked:
            settings.pop(name, None)
    if changes.get("steps"):
        settings["recipe"].pop("epochs", None)
    if changes.get("train"):
        settings.pop("simulation", None)
    if changes.get("simulation"):
        settings.pop("train", None)
    if not isinstance(changes.get("model", ""), str | Path | type):
        settings["options"] = {}  # A module has its own.


def _require_rebuilt(path: Path, settings: Mapping[str, Any]) -> None:
    given = {
        name: settings.get(name)
        for name in ("model", "objective", "optimizer", "augmentation", "init")
    }
    given["loss"] = settings["recipe"].get("loss")
    lost = {
        name: value for name, value in given.items() if isinstance(value, str) and is_object(value)
    }
    if lost:
        were = ", ".join(f"{name} ({value.removesuffix('()')})" for name, value in lost.items())
        again = ", ".join(
            'recipe={"loss": ...}' if name == "loss" else f"{name}=..." for name in lost
        )
        raise InputError(
            path,
            f"cannot rebuild what was given as an object: {were}; pass it again, as "
            f"load_config('{path}', {again}), or on the command line as my_file.py:my_name",
        )
