"""rPPG-Toolbox's cross-dataset table, from training or from its released checkpoints.

Name the datasets that you have; rows that need another are left out.

python -m experiments.toolbox_cross --pure PURE --ubfc UBFC --only tscan pos [--plan]
python -m experiments.toolbox_cross --ubfc UBFC --mmpd MMPD --checkpoints final_model_release
"""

import re
from dataclasses import dataclass, replace
from pathlib import Path

from experiments.protocols import toolbox
from experiments.protocols.description import PaperTable
from experiments.runner import Setup, reproduce, script
from experiments.runner.inventory import is_given
from rppg_jax import InputError
from rppg_jax.experiments import Variant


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


def find_checkpoint(folder: Path, variant: Variant) -> Path | None:
    train = variant.folds[0].train
    assert train
    name = rf"{train.source.title}_{variant.model}(_.*)?\.(pth|safetensors)"
    found = sorted(path for path in folder.iterdir() if re.fullmatch(name, path.name, re.I))
    found = [path for path in found if path.suffix == ".safetensors"] or found
    if len(found) > 1:
        raise InputError(folder, f"holds both {found[0].name} and {found[1].name}; keep one")
    return found[0] if found else None


def with_checkpoints(setup: Setup, table: PaperTable, folder: Path) -> PaperTable:
    """The classical rows, and those for which the folder has weights."""
    if not folder.is_dir():
        raise InputError(folder, "is not a folder; give the folder that contains the checkpoints")
    variants, absent = [], []
    for variant in table.variants:
        if not variant.folds[0].train:
            variants.append(variant)
        elif checkpoint := find_checkpoint(folder, variant):
            variants.append(toolbox.from_checkpoint(variant, checkpoint))
        elif not setup.only and is_given(setup, variant.folds[0].test.source):
            absent.append(variant.name)
    if not any("init" in variant.training for variant in variants):
        raise InputError(folder, "holds no checkpoint named like PURE_TSCAN.pth")
    left_out = [f"Skipped because there is no checkpoint: {'; '.join(dict.fromkeys(absent))}."]
    return replace(
        table,
        name=f"{table.name}-checkpoints",
        title=f"{table.title} Released weights.",
        variants=tuple(variants),
        departures=(*table.departures, *left_out * bool(absent)),
    )


def in_band(table: PaperTable, low_hz: float, high_hz: float) -> PaperTable:
    if (low_hz, high_hz) == (table.scoring.low_hz, table.scoring.high_hz):
        return table
    try:
        variants = [
            replace(m, protocol=replace(table.protocol_of(m), low_hz=low_hz, high_hz=high_hz))
            for m in table.variants
        ]
    except ValueError as error:
        raise InputError("--band-hz", str(error)) from None
    departure = (
        f"Heart rates are estimated from {low_hz:g} to {high_hz:g} Hz, not in the paper's band."
    )
    return replace(table, variants=tuple(variants), departures=(*table.departures, departure))


def main(setup: ToolboxSetup) -> None:
    table = in_band(toolbox.TABLE, *setup.band_hz)
    reproduce(
        setup, with_checkpoints(setup, table, setup.checkpoints) if setup.checkpoints else table
    )


if __name__ == "__main__":
    script(main, ToolboxSetup)
