"""What identifies a run. It decides what may resume, and what an experiment may reuse."""

import hashlib
import json
import platform
import re
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypedDict

import rppg_jax
from rppg_jax.models.recipe import Recipe
from rppg_jax.models.registry import is_object
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.options import options_of

LIBRARIES = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "grain", "numpy", "h5py")
# Settings that the first release lacked, with what its runs did.
LATER_SETTINGS: dict[str, Any] = {"objective": None, "optimizer": None, "freeze": [], "ema": None}


class Identity(TypedDict):
    """All that decides a run's weights but its length, in plain values.

    An object is named as `MyModel()`. Weights, data and code are known by their digests.
    """

    model: str
    options: dict[str, Any]
    recipe: dict[str, Any]
    init: str | None
    train: list[str]
    val: list[str]
    # Of what those two leave out: other arrays that the run may read, or an iterable's first batch.
    arrays: list[str] | None
    simulation: dict[str, Any] | None
    augmentation: str | dict[str, Any]
    seed: int
    accumulate: int
    validate_every: int | None
    objective: str | None
    optimizer: str | None
    freeze: list[str]
    ema: float | None
    # Of the program that each of the user's own parts traces to, and of each file's text.
    programs: dict[str, str]
    code: dict[str, str]


def versions() -> dict[str, str]:
    ours = {"rppg-jax": rppg_jax.__version__, "python": platform.python_version()}
    return ours | {name: version(name) for name in LIBRARIES}


def part_names(run: Mapping[str, Any]) -> dict[str, str]:
    """The name of each part that can be a user's own, in an identity or in settings."""
    parts = {kind: run.get(kind) for kind in ("model", "objective", "optimizer", "augmentation")}
    parts["loss"] = run["recipe"].get("loss")
    return {kind: name for kind, name in parts.items() if isinstance(name, str)}


def without_folders(identity: Identity) -> dict[str, Any]:
    """As every host of a job has it, wherever the user's files lie there."""
    names = {kind: Path(name).name for kind, name in part_names(identity).items()}
    return {**identity, **names, "recipe": identity["recipe"] | {"loss": None}}


def _difference(saved: Any, wanted: Any, name: str = "") -> str | None:
    # An NNX class's arguments are only those that were given, so one that is left out differs.
    if isinstance(saved, dict) and isinstance(wanted, dict) and name != "arguments":
        found = (_difference(saved[key], wanted[key], key) for key in wanted if key in saved)
        return next(filter(None, found), None)
    if name in ("train", "val") and saved != wanted:
        return f"other --{name} tapes, recordings or clips"
    return None if saved == wanted else f"{name} {saved}, not {wanted}"


def require_same(run: Path, saved: Mapping[str, Any], now: Identity, defaults: dict) -> None:
    """Refuse to resume another run. `defaults` are the model's, for options newer than the run."""
    then = {**LATER_SETTINGS, **saved, "options": defaults | saved["options"]}
    settings = {key: now.get(key) for key in now if key not in ("programs", "code", "arrays")}
    names, upgraded = part_names(now), _difference(saved["versions"], versions())
    # Other versions of the libraries trace the same code to another program.
    edited = [] if upgraded else _changed_keys(saved.get("programs", {}), now["programs"])
    objects = [kind for kind in edited if is_object(names.get(kind, ""))]
    difference = _difference(then, settings)
    if objects and not difference and "arrays" in saved:  # Runs without it were traced otherwise.
        difference = f"a different {objects[0]}: its code or its constants have changed"
    if difference:
        hint = "choose another --out, or start again with --overwrite"
        raise InputError(run, f"already contains a run with {difference}; {hint}")
    changed = {Path(names[kind]).name: "has" for kind in edited if kind not in objects}
    changed |= dict.fromkeys(_changed_keys(saved.get("code", {}), now["code"]), "has")
    changed |= {names[kind]: "may have" for kind in objects}
    if saved.get("arrays", now["arrays"]) != now["arrays"]:
        changed["the data"] = "has"
    for name, has in changed.items():
        notice(f"{name} {has} changed since {run} was started; pass --overwrite to start again")
    if upgraded:
        cause = "the weights may differ from an uninterrupted run's"
        notice(f"{run} was started with {upgraded}; {cause}")


def _changed_keys(then: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    return [key for key in now if then.get(key, now[key]) != now[key]]


def notice_other_inputs(file: Path, saved: Mapping[str, Any], now: Identity) -> None:
    """Say so if a repeat would meet other data, weights or code than the run did."""
    inputs = {
        "train": "training data",
        "val": "validation data",
        "arrays": "data",
        "init": "starting weights",
        "code": "code",
    }
    for key in _changed_keys(saved, now):
        if key in inputs:
            notice(f"{file} was run with other {inputs[key]}, so the weights will differ")


def run_name(identity: Identity, model_program: Any, steps: int) -> str:
    """The same for runs that give the same weights, whatever the model's file or options are."""
    name, programs = Path(identity["model"]).name, identity["programs"]
    settings = {**identity, "model": model_program, "options": None, "steps": steps}
    settings["recipe"] = without_defaults(identity["recipe"], options_of(Recipe()))
    settings["code"] = {file: code for file, code in identity["code"].items() if file != name}
    settings["programs"] = {k: x for k, x in programs.items() if k != "model" or is_object(name)}
    return hashed_name(name, without_defaults(settings, {}))


def hashed_name(name: str, *settings: Any) -> str:
    """As in `seq-rppg-3f9a0c1d2e4b`."""
    text = json.dumps(settings, sort_keys=True)
    readable = re.sub(r"[^A-Za-z0-9]+", "-", Path(name).name).strip("-")[-40:]
    return f"{readable}-{hashlib.sha256(text.encode()).hexdigest()[:12]}".lstrip("-")


def without_defaults(values: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """So that a field that is added later changes no name."""
    return {key: value for key, value in values.items() if value != defaults.get(key)}
