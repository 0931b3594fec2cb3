"""A wheel and a git install each do the main job outside the checkout."""

import json
import os

import pytest

from tests.support.docs import ROOT
from tests.support.install import build_wheel, install, python
from tests.support.videos import write_face_video


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_runs_the_demo_and_predicts(source, tmp_path, skip_outside_ci):
    if source == "wheel":
        wanted = build_wheel(tmp_path)
    elif (ROOT / ".git").exists():
        wanted = f"git+{ROOT.as_uri()}"
    else:
        skip_outside_ci("this copy is not a git checkout")
    site = install(wanted, tmp_path / "site")
    assert (site / "rppg_jax" / "py.typed").exists()
    away = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    where = python("-c", "import rppg_jax, data_tools, recorder as r; print(r, rppg_jax)", **away)
    assert where.count(str(site)) == 2

    table = python(site / "bin" / "rppg", "demo", "--subjects", 5, "--steps", 2, **away)
    assert [line.split()[0] for line in table.splitlines()[3:6]] == ["seq-rppg", "pos", "chrom"]
    assert (tmp_path / "rppg-demo" / "demo.png").read_bytes().startswith(b"\x89PNG")
    video = write_face_video(tmp_path / "face.avi", hr_bpm=66, size=(96, 96), face_px=64)
    found = json.loads(python(site / "bin" / "rppg", "predict", video, "--json", **away))
    assert (found["hr_bpm"], found["reliable"]) == (pytest.approx(66, abs=1), True)
