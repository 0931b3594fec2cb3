"""The run's log: JSON lines, and the same numbers for TensorBoard and a callback."""

import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rppg_jax.utils.files import atomic_output
from rppg_jax.weights.run_folder import LOG, TENSORBOARD, read_log


def _tensorboard_writer(run: Path, from_step: int) -> Any:
    from tensorboardX import SummaryWriter

    return SummaryWriter(str(run / TENSORBOARD), purge_step=from_step + 1, flush_secs=10)


class Log:
    """Records after `from_step` are dropped: a resumed run takes those steps again."""

    def __init__(
        self, run: Path, from_step: int, tensorboard: bool, on_record: Callable | None = None
    ) -> None:
        self._on_record = on_record
        self._board = _tensorboard_writer(run, from_step) if tensorboard else None
        kept = [record for record in read_log(run) if record["step"] <= from_step]
        with atomic_output(run / LOG, overwrite=True) as partial:
            partial.write_text("".join(map(self._line, kept)), encoding="utf-8")
        self._file = (run / LOG).open("a", encoding="utf-8", buffering=1)

    @staticmethod
    def _line(record: dict[str, Any]) -> str:
        return json.dumps(record, allow_nan=False) + "\n"

    def write(self, step: int, values: dict[str, float]) -> None:
        finite = {name: value for name, value in values.items() if math.isfinite(value)}
        self._file.write(self._line({"step": step, **dict.fromkeys(values), **finite}))
        if self._board:
            for name, value in finite.items():
                self._board.add_scalar(name, value, step)
        if self._on_record:
            self._on_record({"step": step, **values})

    def close(self) -> None:
        self._file.close()
        if self._board:
            self._board.close()
