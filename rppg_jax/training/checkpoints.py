"""Orbax checkpoints, which all processes write together and any number of devices can read."""

import tempfile
from dataclasses import asdict, dataclass
from pathlib import Path

import orbax.checkpoint as ocp

from rppg_jax.training.devices import is_leader, on_all_processes
from rppg_jax.training.step import TrainState
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError

KEPT = 2


@dataclass(frozen=True)
class Position:
    """How far a run has come. The step is also the loader's position, in global batches."""

    step: int = 0
    best_val_loss: float | None = None
    best_step: int | None = None


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0][:200]


def _saved_fields(state: TrainState) -> dict:
    """Without a moving average, a checkpoint has no place for one."""
    return {name: value for name, value in state._asdict().items() if value is not None}


class Checkpoints:
    def __init__(self, folder: Path) -> None:
        # Saving is synchronous, so a checkpoint that was reported survives whatever comes next.
        options = ocp.CheckpointManagerOptions(
            max_to_keep=KEPT, enable_async_checkpointing=False, cleanup_tmp_directories=True
        )
        self._folder = folder
        self._manager = ocp.CheckpointManager(folder.resolve(), options=options)

    def save(self, state: TrainState, position: Position) -> None:
        items = ocp.args.Composite(
            state=ocp.args.StandardSave(_saved_fields(state)),
            position=ocp.args.JsonSave(asdict(position)),
        )
        try:
            self._manager.save(position.step, args=items, force=True)
        except (OSError, ValueError) as error:  # TensorStore's full disk is a ValueError.
            hint = (
                "free disk space, then run the same command to resume from the previous checkpoint"
            )
            raise InputError(
                self._folder, f"cannot be written ({_first_line(error)}); {hint}"
            ) from None

    def restore(self, like: TrainState) -> tuple[TrainState, Position] | None:
        """The newest readable checkpoint, laid out on the devices as `like` is; None if new."""
        steps = sorted(self._manager.all_steps(), reverse=True)
        for step in steps:
            items = ocp.args.Composite(
                state=ocp.args.StandardRestore(_saved_fields(like)), position=ocp.args.JsonRestore()
            )
            try:
                saved = self._manager.restore(step, args=items)
            except Exception as error:  # Orbax and TensorStore raise many kinds.
                notice(f"{self._folder / str(step)}: cannot be read ({_first_line(error)})")
                saved = None
            if not on_all_processes(saved is not None):
                continue
            self._set_aside(steps[: steps.index(step)])
            return TrainState(**saved["state"]), Position(**saved["position"])
        if steps:
            hint = "if the model's code has changed, undo that, or start again with --overwrite"
            raise InputError(self._folder, f"no checkpoint can be read; {hint}")
        return None

    def _set_aside(self, steps: list[int]) -> None:
        """They are kept: the fault may have been the file system's, and may pass."""
        if steps:
            for step in steps if is_leader() else ():
                aside = Path(tempfile.mkdtemp(prefix="unreadable-", dir=self._folder.parent))
                (self._folder / str(step)).rename(aside / str(step))
            on_all_processes(True)
            self._manager.reload()

    def close(self) -> None:
        self._manager.close()
