"""Starting a run folder, or checking that an old one is this run's."""

import json
import platform
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import filelock
import jax

import rppg_jax
from rppg_jax.console import notice
from rppg_jax.errors import InputError
from rppg_jax.files import atomic_output
from rppg_jax.training.devices import failing_together, is_leader, same_in_all_processes
from rppg_jax.training.plan import Plan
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
        "train_paths": [str(tape.path) for tape in plan.train_tapes],
        "val_paths": [str(tape.path) for tape in plan.val_tapes],
        "init_from": plan.config.init or (plan.config.model if plan.initial else None),
        "code": plan.code_digests,
        "versions": versions(),
        "devices": [device.device_kind for device in jax.devices()],
    }
    with atomic_output(run / names.CONFIG, overwrite=True) as partial:
        partial.write_text(json.dumps(config, indent=2) + "\n", encoding="utf-8")


def _difference(saved: Any, wanted: Any, name: str = "") -> str | None:
    if isinstance(saved, dict) and isinstance(wanted, dict):
        # A key that the old run lacks came with a later release, and keeps the old behaviour.
        found = (_difference(saved[key], wanted[key], key) for key in wanted if key in saved)
        return next(filter(None, found), None)
    if name in ("train", "val") and saved != wanted:
        return f"other --{name} tapes"
    return None if saved == wanted else f"{name} {saved}, not {wanted}"


def _require_same_run(run: Path, plan: Plan) -> None:
    saved = names.read_run_config(run)
    if difference := _difference(saved, plan.identity()):
        mend = "choose another --out, or start again with --overwrite"
        raise InputError(run, f"holds a run with {difference}; {mend}")
    for file, digest in plan.code_digests.items():
        if saved.get("code", {}).get(file, digest) != digest:
            notice(f"{file} has changed since {run} was begun; --overwrite starts again")
    if changed := _difference(saved["versions"], versions()):
        notice(f"{run} was begun with {changed}; the weights may differ from an unbroken run's")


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
    start = stored_path(plan.config.init or plan.config.model)
    if start and start.resolve().is_relative_to(run.resolve()):
        mend = "to fine-tune them choose another --out; to resume, repeat the first command"
        raise InputError(run, f"holds the weights that training starts from; {mend}")


def _require_one_job(run: Path, plan: Plan) -> None:
    asked = plan.identity()
    # A user's code may lie in another folder on each host.
    asked["model"], asked["recipe"]["loss"] = Path(asked["model"]).name, Path(plan.recipe.loss).name
    if not same_in_all_processes(json.dumps([asked, plan.steps], sort_keys=True)):
        cause = "the processes of this job were asked for different runs"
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
                try:
                    held.enter_context(filelock.FileLock(run / ".lock", blocking=False))
                except filelock.Timeout:
                    raise InputError(run, "another rppg train is writing to it now") from None
                _open(run, plan, overwrite)
        yield
