"""Every Python example in the docs, and the notebook, against the wheel, outside the checkout."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from tests.support.docs import ROOT, code_blocks
from tests.support.install import build_wheel, install

pytestmark = pytest.mark.slow

MARKDOWN = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PAGES = [str(page.relative_to(ROOT)) for page in MARKDOWN if code_blocks(page, "python")]


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    folder = tmp_path_factory.mktemp("installed")
    site = install(build_wheel(folder), folder / "site")
    return os.environ | {"PYTHONPATH": str(site), "MPLBACKEND": "agg"}


@pytest.fixture(scope="module")
def failures(environment, real_data, tmp_path_factory):
    """One interpreter runs all the pages, each in a namespace and a folder of its own."""
    folder = tmp_path_factory.mktemp("examples")
    (folder / "start").mkdir()
    recording = real_data / "recording" / "p001" / "v01"
    (folder / "start" / "face.mp4").symlink_to(recording / "video_ZIP_H264.avi")
    (folder / "start" / "wave.csv").symlink_to(recording / "BVP.csv")
    pages = {page: code_blocks(page, "python") for page in PAGES}
    (folder / "pages.json").write_text(json.dumps(pages))
    script = shutil.copy(ROOT / "tests" / "support" / "run_examples.py", folder)
    subprocess.run([sys.executable, script], cwd=folder, env=environment, check=True)
    return json.loads((folder / "failures.json").read_text())


@pytest.mark.parametrize("page", PAGES)
def test_the_examples_run(page, failures):
    assert failures[page] is None, failures[page]


@pytest.mark.parametrize(
    "notebook", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem
)
def test_the_notebook_runs(notebook, environment, tmp_path):
    import nbclient
    import nbformat

    content = nbformat.read(notebook, as_version=4)
    where = f"import rppg_jax; assert rppg_jax.__file__.startswith({environment['PYTHONPATH']!r})"
    content.cells.append(nbformat.v4.new_code_cell(where))
    client = nbclient.NotebookClient(content, resources={"metadata": {"path": tmp_path}})
    client.execute(env=environment)
    assert list(tmp_path.rglob("*.tex"))
