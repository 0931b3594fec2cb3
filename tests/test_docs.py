"""The manual: its examples and the notebook run against the wheel, and its site builds.

To run one page's examples, and see what they print: pytest tests/test_docs.py -s -k tutorial
"""

import importlib
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from rppg_jax import write_wave
from rppg_jax.cli.main import command_targets
from rppg_jax.compat import RENAMED
from tests.support.docs import MANUAL, ROOT, blocks, rppg_commands
from tests.support.install import build_wheel, install, python
from tests.support.videos import write_face_video

PAGES = ["README.md", *MANUAL]
CHECKPOINT = "PURE_FactorizePhys_FSAM_Res.pth"
MOST_WORDS_BEFORE_AN_EXAMPLE = 75


def examples_of(page: str) -> list[str | list[str]]:
    run = [block for block in blocks(page) if block.is_run]
    return [example for block in run for example in block.commands or [block.code]]


@pytest.mark.parametrize("page", MANUAL)
def test_each_page_opens_with_an_example_that_ci_runs(page: str) -> None:
    first = blocks(page)[0]
    introduction = (ROOT / page).read_text(encoding="utf-8").partition("```")[0]
    assert len(introduction.split()) <= MOST_WORDS_BEFORE_AN_EXAMPLE
    if page == "docs/development.md":
        script = (ROOT / ".ci" / "run").read_text(encoding="utf-8")
        assert all(" ".join(words) in script for words in first.commands)
    else:
        assert first.is_run


@pytest.mark.parametrize("name", command_targets())
def test_each_command_is_in_the_manual(name: str) -> None:
    assert any(f"rppg {name}" in (ROOT / page).read_text(encoding="utf-8") for page in MANUAL)


def test_every_flag_in_an_example_exists_even_if_it_is_not_run(rppg, capsys) -> None:
    commands = [words for page in PAGES for words in rppg_commands(page)]
    for name in {words[0] for words in commands}:
        with pytest.raises(SystemExit, match="0"):
            rppg(name, "--help")
        known = set(re.findall(r"--[\w-]+", capsys.readouterr().out))
        used = {word for words in commands if words[0] == name for word in words}
        assert {word for word in used if word.startswith("--")} <= known, name


def test_the_readmes_links_lead_somewhere() -> None:
    """MkDocs checks those of the other pages."""
    text = (ROOT / "README.md").read_text(encoding="utf-8")
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        path = ROOT / (target or "README.md")
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.mark.slow
def test_the_site_has_every_public_name_and_flag_and_loads_nothing_remote(
    tmp_path: Path, rppg, capsys, skip_outside_ci
) -> None:
    python("-m", "mkdocs", "build", "--site-dir", tmp_path, cwd=ROOT)
    for page in tmp_path.rglob("*.html"):
        html = page.read_text(encoding="utf-8")
        assert not re.findall(r'<(?:script|link|img|iframe)\b[^>]*="(?:https?:)?//[^>]*', html)
        assert str(ROOT) not in html
    for page in (tmp_path / "reference" / "api").glob("*.html"):
        if page.stem != "index":
            html = page.read_text(encoding="utf-8")
            names = {*importlib.import_module(page.stem).__all__} - {*RENAMED.get(page.stem, ())}
            assert [name for name in names if name not in html] == []
    for name in command_targets():
        with pytest.raises(SystemExit, match="0"):
            rppg(name, "--help")
        flags = re.findall(r"^\W{0,3}(--\w[\w-]*)", capsys.readouterr().out, re.MULTILINE)
        html = (tmp_path / "reference" / "commands" / f"{name}.html").read_text(encoding="utf-8")
        assert flags and [flag for flag in flags if f"<td><code>{flag}</code>" not in html] == []
    if not shutil.which("node"):
        skip_outside_ci("the site's search needs Node.js")
    best = {
        "add a loss": "how-to/own-loss.html",
        "measure": "reference/api/rppg_jax.html#rppg_jax.measure",
        "losses.pearson": "reference/api/rppg_jax.losses.html#rppg_jax.losses.pearson",
    }
    search = ["node", ROOT / "tests" / "support" / "search.js", tmp_path, *best]
    found = json.loads(subprocess.run(search, capture_output=True, check=True).stdout)
    assert {query: places[0] for query, places in found.items()} == best


def write_downloads(start: Path) -> None:
    """One drawn face with a pulse, laid out as UBFC-rPPG, under a manifest, and for a reader."""
    for folder in ("UBFC/subject1", "study/p1", "videos"):
        (start / folder).mkdir(parents=True)
    scene = {"hr_bpm": 72, "seconds": 12, "size": (96, 96), "face_px": 64}
    video = write_face_video(start / "UBFC/subject1/vid.avi", **scene)
    times_s = np.arange(12 * 30) / 30
    wave = np.sin(2 * np.pi * 1.2 * times_s)
    np.savetxt(start / "UBFC/subject1/ground_truth.txt", [wave, np.full_like(wave, 72), times_s])
    shutil.copy(video, start / "study/p1/rest.avi")
    write_wave(start / "study/p1/rest.csv", times_s, wave)
    (start / "study/manifest.csv").write_text("video,pulse,subject\np1/rest.avi,p1/rest.csv,p1\n")
    shutil.copy(video, start / "videos/p1_rest.mp4")
    np.save(start / "videos/p1_rest.npy", np.sin(2 * np.pi * 1.2 * np.arange(12 * 125) / 125))


@pytest.fixture(scope="module")
def environment(tmp_path_factory: pytest.TempPathFactory) -> dict[str, str]:
    folder = tmp_path_factory.mktemp("installed")
    site = install(build_wheel(folder), folder / "site")
    return os.environ | {"PYTHONPATH": str(site), "MPLBACKEND": "agg"}


@pytest.fixture(scope="module")
def failures(request, environment, real_data, tmp_path_factory) -> dict[str, str | None]:
    """One interpreter runs all the selected pages, each in a namespace and a folder of its own."""
    folder = tmp_path_factory.mktemp("examples")
    write_downloads(start := folder / "start")
    recording = real_data / "recording" / "p001" / "v01"
    (start / "face.mp4").symlink_to(recording / "video_ZIP_H264.avi")
    (start / "wave.csv").symlink_to(recording / "BVP.csv")
    (start / CHECKPOINT).symlink_to(real_data / "baselines" / CHECKPOINT)
    (folder / "experiments").symlink_to(ROOT / "experiments")  # The wheel leaves these out.
    selected = [
        item.callspec.params["page"]
        for item in request.session.items
        if getattr(item, "function", None) is test_the_examples_run
    ]
    (folder / "pages.json").write_text(json.dumps({page: examples_of(page) for page in selected}))
    script = shutil.copy(ROOT / "tests" / "support" / "run_examples.py", folder)
    subprocess.run([sys.executable, script], cwd=folder, env=environment, check=True)
    return json.loads((folder / "failures.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if examples_of(page)])
def test_the_examples_run(page: str, failures: dict[str, str | None]) -> None:
    assert failures[page] is None, failures[page]


@pytest.mark.slow
@pytest.mark.parametrize(
    "notebook", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem
)
def test_the_notebook_runs(notebook: Path, environment: dict[str, str], tmp_path: Path) -> None:
    import nbclient
    import nbformat

    content = nbformat.read(notebook, as_version=4)
    where = f"import rppg_jax; assert rppg_jax.__file__.startswith({environment['PYTHONPATH']!r})"
    content.cells.append(nbformat.v4.new_code_cell(where))
    client = nbclient.NotebookClient(content, resources={"metadata": {"path": tmp_path}})
    client.execute(env=environment)
    assert list(tmp_path.rglob("*.tex"))
