from types import SimpleNamespace

import pytest

from tests.data_tools.miniatures import QUICK, load
from tests.support.flags import with_defaults


@pytest.fixture
def root(tmp_path):
    """An empty dataset folder, with a space and an accent in its name."""
    (tmp_path / "mes données").mkdir()
    return tmp_path / "mes données"


@pytest.fixture
def prepare(rppg, root, tmp_path):
    """Run `prepare` in this process without a detector, and load what it wrote."""

    def run(layout, *flags, at=root, out=tmp_path / "out.h5", code=0):
        flags = with_defaults(flags, QUICK)
        done = rppg("prepare", layout, at, "--out", out, "--overwrite", "--json", *flags)
        assert done.code == code, done.err
        if code == 2:
            assert done.out == ""
            return SimpleNamespace(err=done.err)
        return SimpleNamespace(**done.json | {"stored": load(out), "err": done.err, "out": out})

    return run
