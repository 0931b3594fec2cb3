"""Holding a run folder: a new one, this run's own again, or one to overwrite."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.locks import exclusive
from rppg_jax.weights import run_folder as names
from rppg_jax.weights.location import stored_path

OUTPUTS = (names.CHECKPOINTS, names.TENSORBOARD, names.BEST_WEIGHTS, names.LAST_WEIGHTS, names.LOG)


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


def _require_safe(run: Path, start: object) -> None:
    if run.exists() and not run.is_dir():
        raise InputError(run, "is a file; name a folder for the run")
    if any((run / name).exists() for name in (names.CONFIG, *OUTPUTS)):
        names.read_run_config(run)
    stored = stored_path(start) if isinstance(start, str | Path) else None
    if stored and stored.resolve().is_relative_to(run.resolve()):
        hint = "to fine-tune them choose another --out; to resume, repeat the first command"
        raise InputError(run, f"holds the weights that training starts from; {hint}")


@contextmanager
def claimed(run: Path, start: object, overwrite: bool) -> Iterator[dict | None]:
    """Lock the folder. Gives the config of the run to resume there, or None once it is empty.

    `start` is what training takes its first weights from, which must lie elsewhere.
    """
    _require_safe(run, start)
    run.mkdir(parents=True, exist_ok=True)
    taken = InputError(run, "another rppg train is writing to it now")
    with exclusive(run / ".lock", taken) as locked:
        if not locked:
            notice(
                f"{run}: this file system has no locks, so do not start a second run in this folder"
            )
        resumes = _has_saved(run) and not overwrite
        if not resumes:  # New, or to be replaced, or it failed before it saved anything.
            _clear(run)
        for partial in run.glob(".*.partial.*"):
            partial.unlink()
        yield names.read_run_config(run) if resumes else None
