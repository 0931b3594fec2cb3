"""The whole way for each dataset: a simulated download, `prepare`, the real script, its table."""

import csv
import json
import shutil
import sys

import h5py
import numpy as np
import pytest

from experiments import biformer_vipl, physbench_cross, physbench_intra, toolbox_cross
from experiments.downloads import Download, write_download
from experiments.runner import Setup, script
from rppg_jax.data import open_dataset, read_results

pytestmark = pytest.mark.slow

QUICK = ("--shrunk", "--steps", 2, "--seeds", 1)


@pytest.fixture(scope="module")
def download(tmp_path_factory):
    root = tmp_path_factory.mktemp("downloads")

    def written(layout, subjects):
        if not (root / layout).exists():
            settings = Download(subjects, seconds=16, rlap_videos=("MJPG", "RGB"))
            write_download(layout, root / layout, settings)
        return root / layout

    return written


@pytest.fixture
def prepared(download, rppg, tmp_path):
    def prepare(layout, subjects):
        out, flags = tmp_path / f"{layout}.h5", ("--detector", "none", "--size", 16, "--workers", 0)
        assert rppg("prepare", layout, download(layout, subjects), "--out", out, *flags).code == 0
        return out

    return prepare


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a script as from the shell, and give what it prints."""

    def call(module, *arguments, flags=Setup):
        words = ["script", "--out", tmp_path / "out", *arguments]
        monkeypatch.setattr(sys, "argv", list(map(str, words)))
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            script(module.main, flags)
        printed = capsys.readouterr()
        assert ended.value.code == 0, printed.err
        return printed.out

    return call


def saved_rows(tmp_path):
    (path,) = (tmp_path / "out").glob("*.csv")
    with path.open(encoding="utf-8") as file:
        return {(row["group"], row["variant"]): row for row in csv.DictReader(file)}


def results_of(tmp_path, pattern):
    results = sorted((tmp_path / "out").glob(f"results/{pattern}-*.h5"))
    return [each for result in results for each in read_results(result)]


@pytest.mark.slow
def test_rlap_from_its_folder(download, command, tmp_path):
    root = shutil.copytree(download("rlap", 6), tmp_path / "RLAP")
    (root / "p003/R1/video_ZIP_MJPG.avi").write_bytes(b"cut short")
    flags = ("--rlap", root, "--detector", "none", "--only", "seq-rppg", "pos", *QUICK)

    plan = command(physbench_intra, *flags, "--plan")
    assert not (tmp_path / "out").exists()
    assert "| RLAP val | 1 | 1 | 6 subjects, 77 recordings |" in plan
    assert "p003/R1 (" in plan and "p058/T3" in plan
    assert "Runs to train: 1." in plan and "hours on 1 x cpu" in plan

    table = command(physbench_intra, *flags)
    rows = saved_rows(tmp_path)
    assert rows["whole", "seq-rppg"]["paper_mae_bpm"] == "1.07"
    assert float(rows["rPPG subset", "pos"]["mae_bpm_mean"]) < 5
    found = results_of(tmp_path, "seq-rppg")
    assert {(r.attributes["fold"], r.attributes["video_kind"]) for r in found} == {
        (4, "MJPG"),
        (4, "RGB"),
    }
    assert "the paper's has 37 subjects, 468 recordings" in table.split("Departures from")[1]
    (run,) = (tmp_path / "out/runs").iterdir()
    assert not any(json.loads((run / "config.json").read_text())["augmentation"].values())
    assert "Runs to train: 0." in command(physbench_intra, *flags, "--plan")


@pytest.mark.slow
def test_pure_and_ubfc_across(prepared, command, tmp_path):
    pure, ubfc = prepared("pure", 3), prepared("ubfc-rppg", 3)
    table = command(physbench_cross, "--pure", pure, "--ubfc", ubfc, "--only", "seq-rppg", *QUICK)
    rows = saved_rows(tmp_path)
    assert {key: (row["count"], row["paper_mae_bpm"]) for key, row in rows.items()} == {
        ("seq-rppg on ubfc", "trained on pure"): ("3", "1.16"),
        ("seq-rppg on pure", "trained on ubfc"): ("3", ""),
    }
    assert len(list((tmp_path / "out").glob("runs/*/best.safetensors"))) == 2
    for line in ("Rows that need --rlap or --scamps", "PURE has the crop face, not physbench"):
        assert line in table


@pytest.mark.slow
def test_vipl_hr_by_its_fixed_split_and_listed_rates(prepared, command, tmp_path):
    vipl = prepared("vipl-hr", 5)
    with open_dataset(vipl) as dataset:
        numbers = {each.attributes["subject_number"] for each in dataset.all_recordings}
    command(biformer_vipl, "--vipl", vipl, "--only", "fixed split", *QUICK)
    found = results_of(tmp_path, "biformer")
    assert (
        {r.attributes["subject_number"] for r in found} == {n for n in numbers if n > 80} != set()
    )
    before = float(saved_rows(tmp_path)["fixed split", "pos"]["mae_bpm_mean"])

    with h5py.File(vipl, "r+") as file:
        for group in file.values():
            group.attrs["listed_hr_bpm"] += 200
    command(biformer_vipl, "--vipl", vipl, "--only", "pos", *QUICK)
    rows = saved_rows(tmp_path)
    assert rows["five folds", "pos"]["count"] == "5"
    assert float(rows["fixed split", "pos"]["mae_bpm_mean"]) == pytest.approx(
        200, abs=before + 0.01
    )


@pytest.mark.slow
def test_the_toolboxs_table_from_a_released_checkpoint(real_data, prepared, command, tmp_path):
    ubfc, folder = prepared("ubfc-rppg", 3), real_data / "baselines"
    flags = ("--ubfc", ubfc, "--checkpoints", folder, "--only", "pos", "factorizephys, from PURE")
    table = command(toolbox_cross, *flags, flags=toolbox_cross.ToolboxSetup)
    rows = saved_rows(tmp_path)
    assert rows["UBFC-rPPG", "pos"]["paper_mae_bpm"] == "4.0"
    assert rows["UBFC-rPPG", "factorizephys, from PURE"]["count"] == "3"
    assert np.isfinite(float(rows["UBFC-rPPG", "factorizephys, from PURE"]["snr_db_mean"]))
    assert not (tmp_path / "out/runs").exists()
    assert "UBFC-rPPG has the crop face, not toolbox" in table
