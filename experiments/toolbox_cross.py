"""rPPG-Toolbox's cross-dataset table, from training or from its released checkpoints.

Name the datasets that you have; rows that need another are left out.

python -m experiments.toolbox_cross --pure PURE --ubfc UBFC --only tscan pos [--plan]
python -m experiments.toolbox_cross --ubfc UBFC --mmpd MMPD --checkpoints final_model_release
"""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from experiments.protocols import toolbox
from experiments.protocols.description import Method, PaperTable
from experiments.runner import Setup, reproduce, script
from experiments.runner.inventory import is_given
from rppg_jax import InputError


@dataclass(frozen=True)
class ToolboxSetup(Setup):
    # The UBFC-Phys dataset: its downloaded folder, or the file from `rppg prepare`.
    ubfc_phys: Path | None = None
    # The MMPD dataset: its downloaded folder, or the file from `rppg prepare`.
    mmpd: Path | None = None
    # Instead of training, use a folder of the Toolbox's .pth files, or their `rppg import-weights`
    # conversions, with the Toolbox's names: PURE_TSCAN.pth, UBFC-rPPG_PhysNet_DiffNormalized.pth.
    checkpoints: Path | None = None
    # The band for scoring, in Hz. The default is the paper's; the Toolbox's code uses 0.6 3.3.
    band_hz: tuple[float, float] = (toolbox.SCORING.low_hz, toolbox.SCORING.high_hz)


def find_checkpoint(folder: Path, method: Method) -> Path | None:
    train = method.splits[0].train
    assert train
    name = rf"{train.source.title}_{method.model}(_.*)?\.(pth|safetensors)"
    found = sorted(path for path in folder.iterdir() if re.fullmatch(name, path.name, re.I))
    found = [path for path in found if path.suffix == ".safetensors"] or found
    if len(found) > 1:
        raise InputError(folder, f"holds both {found[0].name} and {found[1].name}; keep one")
    return found[0] if found else None


def with_checkpoints(setup: Setup, table: PaperTable, folder: Path) -> PaperTable:
    """The classical rows, and those for which the folder has weights."""
    if not folder.is_dir():
        raise InputError(folder, "is not a folder; give the folder that contains the checkpoints")
    methods, absent = [], []
    for method in table.methods:
        if not method.splits[0].train:
            methods.append(method)
        elif checkpoint := find_checkpoint(folder, method):
            methods.append(toolbox.from_checkpoint(method, checkpoint))
        elif not setup.only and is_given(setup, method.splits[0].test.source):
            absent.append(method.name)
    if not any(method.checkpoint for method in methods):
        raise InputError(folder, "holds no checkpoint named like PURE_TSCAN.pth")
    left_out = [f"Skipped because there is no checkpoint: {'; '.join(dict.fromkeys(absent))}."]
    return replace(
        table,
        name=f"{table.name}-checkpoints",
        title=f"{table.title} Released weights.",
        methods=tuple(methods),
        departures=(*table.departures, *left_out * bool(absent)),
    )


def in_band(table: PaperTable, low_hz: float, high_hz: float) -> PaperTable:
    if (low_hz, high_hz) == (table.scoring.low_hz, table.scoring.high_hz):
        return table
    try:
        methods = [
            replace(m, scoring=replace(m.scoring or table.scoring, low_hz=low_hz, high_hz=high_hz))
            for m in table.methods
        ]
    except ValueError as error:
        raise InputError("--band-hz", str(error)) from None
    departure = (
        f"Heart rates are estimated from {low_hz:g} to {high_hz:g} Hz, not in the paper's band."
    )
    return replace(table, methods=tuple(methods), departures=(*table.departures, departure))


def main(setup: ToolboxSetup) -> None:
    table = in_band(toolbox.TABLE, *setup.band_hz)
    reproduce(
        setup, with_checkpoints(setup, table, setup.checkpoints) if setup.checkpoints else table
    )


if __name__ == "__main__":
    script(main, ToolboxSetup)
