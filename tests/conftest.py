import json
import os
import signal
import tempfile
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import settings

from rppg_jax.cli.main import main

ROOT = Path(__file__).parent.parent

# Compiling takes most of the suite's time, so workers and subprocesses share what is compiled.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(ROOT / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
# Neither the developer's own detector model nor their cache may change a result.
os.environ.pop("RPPG_FACE_MODEL", None)
_CACHE = tempfile.TemporaryDirectory(prefix="rppg-test-cache-")
os.environ["RPPG_CACHE_DIR"] = _CACHE.name

# A shell's background job ignores Ctrl-C, and so would the commands that tests interrupt.
if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True)
settings.load_profile("quick")


def unavailable(reason):
    """Skip a test for want of something outside the repo; in CI, fail it."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def skip_outside_ci():
    return unavailable


@pytest.fixture(scope="session")
def real_data():
    """The folder of third-party recordings and published outputs."""
    folder = Path(os.environ.get("RPPG_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "recording").is_dir():
        unavailable(f"no real test data in {folder}; RPPG_TEST_DATA names its folder")
    return folder


@pytest.fixture
def face_model(real_data, monkeypatch):
    """Make MediaPipe's model available to this test."""
    path = real_data / "face" / "blaze_face_short_range.tflite"
    monkeypatch.setenv("RPPG_FACE_MODEL", str(path))
    return path


class Outcome(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


@pytest.fixture
def rppg(capsys):
    """Run a command in this process: `rppg("info", path, "--json").json`."""

    def run(*arguments):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        return Outcome(code, *capsys.readouterr())

    return run
