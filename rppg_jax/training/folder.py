"""Starting a run folder, or checking that an old one is this run's."""

import json
import platform
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

import rppg_jax
from rppg_jax.training.devices import failing_together, is_leader, same_in_all_processes
from rppg_jax.training.plan import Plan
from rppg_jax.training.repeat import inputs_of
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import atomic_output
from rppg_jax.utils.locks import exclusive
from rppg_jax.utils.options import defaults_of
from rppg_jax.weights import run_folder as names
from rppg_jax.weights.resolve import stored_path

LIBRARIES = ("jax", "jaxlib", "flax", "optax", "orbax-checkpoint", "grain", "numpy", "h5py")
OUTPUTS = (names.CHECKPOINTS, names.TENSORBOARD, names.BEST_WEIGHTS, names.LAST_WEIGHTS, names.LOG)


def versions() -> dict[str, str]:
    ours = {"rppg-jax": rppg_jax.__version__, "python": platform.python_version()}
    return ours | {name: version(name) for name in LIBRARIES}


def write_config(run: Path, plan: Plan) -> None:
    config = {
        "format": names.FORMAT,
        "format_version": names.FORMAT_VERSION,
        **plan.identity(),
        "steps": plan.steps,
        "epochs": plan.epochs,
        "steps_per_epoch": plan.steps_per_epoch,
        **inputs_of(plan),
        "code": plan.code_digests,
        "versions": versions(),
        "devices": [device.device_kind for device in jax.devices()],
    }
    with atomic_output(run / names.CONFIG, overwrite=True) as partial:
        partial.write_text(json.dumps(config, indent=2) + "\n", encoding="utf-8")


def _difference(saved: Any, wanted: Any, name: str = "") -> str | None:
    # An NNX class's arguments are only those that were given, so one that is left out differs.
    if isinstance(saved, dict) and isinstance(wanted, dict) and name != "arguments":
        found = (_difference(saved[key], wanted[key], key) for key in wanted if key in saved)
        return next(filter(None, found), None)
    if name in ("train", "val") and saved != wanted:
        return f"other --{name} tapes, recordings or clips"
    return None if saved == wanted else f"{name} {saved}, not {wanted}"


def _with_later_defaults(saved: dict[str, Any], plan: Plan) -> dict[str, Any]:
    """A setting that a run lacks came with a later release, whose default is what that run did."""
    later: dict[str, Any] = {
        "objective": None,
        "optimizer": None,
        "freeze": [],
        "ema": None,
        "programs": {},
    }
    return later | saved | {"options": defaults_of(plan.architecture.module) | saved["options"]}


def _require_same_run(run: Path, plan: Plan) -> None:
    saved, wanted = _with_later_defaults(names.read_run_config(run), plan), plan.identity()
    programs, changed = wanted.pop("programs"), _difference(saved["versions"], versions())
    difference = _difference(saved, wanted)
    # Other versions of the libraries trace the same object to another program.
    for kind in () if changed or difference else programs:
        if saved["programs"].get(kind) != programs[kind]:
            difference = f"a different {kind}: its code or its constants have changed"
            break
    if difference:
        hint = "choose another --out, or start again with --overwrite"
        raise InputError(run, f"already contains a run with {difference}; {hint}")
    for file, digest in plan.code_digests.items():
        if saved.get("code", {}).get(file, digest) != digest:
            notice(f"{file} has changed since {run} was started; pass --overwrite to start again")
    if changed:
        notice(
            f"{run} was started with {changed}; the weights may differ from an uninterrupted run's"
        )


def _clear(run: Path) -> None:
    """Remove only what training wrote; checkpoints first, so that a kill resumes nothing stale."""
    stale = run / f".{names.CHECKPOINTS}.stale"
    shutil.rmtree(stale, ignore_errors=True)
    if (run / names.CHECKPOINTS).exists():
        (run / names.CHECKPOINTS).rename(stale)
    for path in (stale, *(run / name for name in OUTPUTS)):
        if path.is_dir():
            shutil.rmtree(path)
        path.unlink(missing_ok=True)


def _has_saved(run: Path) -> bool:
    steps = (path for path in run.glob(f"{names.CHECKPOINTS}/*") if path.name.isdigit())
    return any(run.glob("*.safetensors")) or any(steps)


def _open(run: Path, plan: Plan, overwrite: bool) -> None:
    if _has_saved(run) and not overwrite:
        _require_same_run(run, plan)
    else:  # New, or to be replaced, or it failed before it saved anything.
        _clear(run)
        write_config(run, plan)
    for partial in run.glob(".*.partial.*"):
        partial.unlink()


def _require_safe(run: Path, plan: Plan) -> None:
    if run.exists() and not run.is_dir():
        raise InputError(run, "is a file; name a folder for the run")
    if any((run / name).exists() for name in (names.CONFIG, *OUTPUTS)):
        names.read_run_config(run)
    given = plan.config.model if plan.config.init is None else plan.config.init
    start = stored_path(given) if isinstance(given, str | Path) else None
    if start and start.resolve().is_relative_to(run.resolve()):
        hint = "to fine-tune them choose another --out; to resume, repeat the first command"
        raise InputError(run, f"holds the weights that training starts from; {hint}")


def _require_one_job(run: Path, plan: Plan) -> None:
    asked = plan.identity()
    # A user's code may lie in another folder on each host.
    asked |= {key: Path(name).name for key, name in plan.settings.items() if isinstance(name, str)}
    del asked["recipe"]["loss"]
    if not same_in_all_processes(json.dumps([asked, plan.steps], sort_keys=True)):
        cause = "the processes of this job were given different configurations"
        raise InputError(run, f"{cause}; for a sweep, give each --alone")


@contextmanager
def claimed(run: Path, plan: Plan, overwrite: bool) -> Iterator[None]:
    """Hold the folder for this run: a new one, the same one again, or one to overwrite."""
    _require_one_job(run, plan)
    with ExitStack() as held:
        with failing_together(run):
            if is_leader():
                _require_safe(run, plan)
                run.mkdir(parents=True, exist_ok=True)
                taken = InputError(run, "another rppg train is writing to it now")
                if not held.enter_context(exclusive(run / ".lock", taken)):
                    notice(
                        f"{run}: this file system has no locks, so do not start a second run in "
                        "this folder"
                    )
                _open(run, plan, overwrite)
        yield
