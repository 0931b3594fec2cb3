"""info.txt: `key: value` lines that say how a recording was made, and how it ended."""

import os
from collections.abc import Mapping
from pathlib import Path

from rppg_jax.cli.output import format_cell
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import atomic_output

INFO = "info.txt"
COMPLETE, INTERRUPTED, FAILED, UNFINISHED = "complete", "interrupted", "failed", "unfinished"
# What stands in the file until the recorder ends in an orderly way.
WHILE_RECORDING = {
    "status": UNFINISHED,
    "ended": "not properly: the recorder was killed, lost its disk or power, or is still running",
}


def is_taken(folder: Path) -> bool:
    return os.path.lexists(folder) and (not folder.is_dir() or any(folder.iterdir()))


def is_complete(folder: Path) -> bool:
    """Other recorders write no status; their recordings are taken as complete."""
    has_frames = (folder / "frames_timestamp.csv").is_file()
    return has_frames and read_info(folder).get("status", COMPLETE) == COMPLETE


def require_free(folder: Path) -> None:
    """Call this before the devices are opened; `claim` is what makes sure."""
    if is_taken(folder):
        raise _occupied(folder)
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(folder, f"cannot be written: {nearest} is not a writable folder")


def claim(folder: Path, facts: Mapping[str, object]) -> None:
    """Make the folder and its info.txt. Of two recorders that try, one is refused."""
    require_free(folder)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with (folder / INFO).open("xb") as file:
            file.write(_text({**facts, **WHILE_RECORDING}))
    except FileExistsError:
        raise _occupied(folder) from None


def conclude(folder: Path, facts: Mapping[str, object]) -> None:
    try:
        with atomic_output(folder / INFO, overwrite=True) as partial:
            partial.write_bytes(_text(facts))
    except OSError:
        # A full disk has no room for a second file, but this one's block is there to be reused.
        with (folder / INFO).open("r+b") as file:
            file.write(_text(facts))
            file.truncate()


def read_info(folder: Path) -> dict[str, str]:
    if not (folder / INFO).is_file():
        return {}
    lines = (folder / INFO).read_text("utf-8", errors="replace").splitlines()
    return {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}


def _occupied(folder: Path) -> InputError:
    return InputError(folder, "already exists and is never overwritten; choose another --task")


def _text(facts: Mapping[str, object]) -> bytes:
    def spelled(value: object) -> str:
        text = str(value).lower() if isinstance(value, bool) else format_cell(value)
        return " ".join(text.split())

    lines = (f"{key}: {spelled(value)}\n" for key, value in facts.items())
    return "".join(lines).encode(errors="replace")
