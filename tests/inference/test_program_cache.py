"""The compiled model that `rppg predict` keeps between runs."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from rppg_jax.inference import program_cache
from rppg_jax.inference.program_cache import is_cpu_only, program_key, read_entry, write_entry
from rppg_jax.inference.xla_process import XlaProcess
from rppg_jax.weights import DEFAULT_MODEL, shipped_weights
from tests.support.videos import write_face_video, write_video

SMALL = {"size": (48, 48), "face_px": 44}
COMMAND = """
import sys
{before}
from rppg_jax.cli.main import main
code = main()
print(*(name for name in ("jax", "flax") if name in sys.modules))
sys.exit(code)
"""
SERVER = "from rppg_jax.inference import xla_server; xla_server.__file__ = {!r}"


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("RPPG_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache" / "programs"


def command(video, *flags, before=""):
    code = COMMAND.format(before=before)
    return [sys.executable, "-c", code, "predict", video, "--detector", "none", "--json", *flags]


def predict(video, cache, *flags, before=""):
    """What a new process printed and wrote, and whether it imported JAX or Flax."""
    out = video.with_suffix(".csv")
    done = subprocess.run(
        command(video, "--out", out, "--overwrite", *flags, before=before),
        env=os.environ | {"RPPG_CACHE_DIR": str(cache.parent)},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr) == (0, "")
    printed, imported = done.stdout.splitlines()
    return (json.loads(printed), out.read_text()), bool(imported)


@pytest.fixture(scope="module")
def video(tmp_path_factory):
    return write_face_video(tmp_path_factory.mktemp("face") / "face.avi", seconds=24, **SMALL)


@pytest.fixture(scope="module")
def first_run(video, tmp_path_factory):
    cache = tmp_path_factory.mktemp("filled") / "programs"
    answer, used_jax = predict(video, cache)
    assert used_jax
    return cache, answer


@pytest.fixture
def answer(first_run, cache):
    """The first run's answer, with a copy of its entries in `cache`."""
    shutil.copytree(first_run[0], cache)
    return first_run[1]


def test_the_pipeline_is_imported_without_jax():
    code = "import sys, rppg_jax.inference.measurement; sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
@pytest.mark.oldest
def test_a_second_run_gives_the_same_answer_without_jax(video, cache, answer):
    assert predict(video, cache) == (answer, False)
    assert predict(video, cache, before="import jax") == (answer, True)


@pytest.mark.slow
def test_a_short_video_adds_its_own_program(cache, answer, tmp_path):
    short = write_face_video(tmp_path / "short.avi", seconds=9, **SMALL)
    first, used_jax = predict(short, cache)
    assert used_jax and predict(short, cache) == (first, False)


@pytest.mark.slow
def test_a_corrupt_program_is_replaced(video, cache, answer):
    predict(video, cache, before="import jax")  # JAX's own cache now holds the model too.
    [program] = cache.glob("*.program")
    program.write_bytes(program.read_bytes()[:-100])
    assert predict(video, cache) == (answer, True)
    assert predict(video, cache) == (answer, False)


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", ["raise SystemExit(1)", "print('hello', flush=True); open(0, 'rb').read()"]
)
def test_jax_steps_in_if_the_other_process_fails(script, video, cache, answer, tmp_path):
    (server := tmp_path / "server.py").write_text(script)
    assert predict(video, cache, before=SERVER.format(str(server))) == (answer, True)


@pytest.mark.slow
def test_an_unwritable_cache_costs_only_time(video, cache, first_run):
    cache.parent.mkdir()
    cache.write_text("a file in the folder's place")
    assert predict(video, cache) == (first_run[1], True)


@pytest.mark.slow
def test_a_program_that_only_jax_can_run_is_tried_once(video, cache, tmp_path):
    (server := tmp_path / "server.py").write_text("raise SystemExit(1)")
    first = predict(video, cache, "--model", "green", before=SERVER.format(str(server)))
    assert [read_entry(path.name) for path in cache.glob("*.program")] == [b""]
    assert predict(video, cache, "--model", "green") == first


@pytest.mark.slow
def test_a_cached_model_still_refuses_grey_video(video, cache, tmp_path):
    predict(video, cache, "--model", "pos")
    frames = np.random.default_rng(0).integers(100, 150, (720, 16, 16, 1), np.uint8).repeat(3, -1)
    grey = write_video(tmp_path / "grey.avi", frames)
    done = subprocess.run(command(grey, "--model", "pos"), capture_output=True, text=True)
    assert (done.returncode, done.stdout, "needs colour" in done.stderr) == (2, "\n", True)


@pytest.mark.slow
@pytest.mark.parametrize("how", ["ctrl-c", "kill"])
def test_no_process_outlives_the_command(how, video, cache, answer):
    many = command(video)
    many[4:5] = [video] * 500
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(many, start_new_session=True, text=True, **pipes) as process:
        process.stdout.readline()
        os.killpg(process.pid, signal.SIGINT) if how == "ctrl-c" else process.kill()
        _, errors = process.communicate()
    assert (process.returncode, errors) == (
        (130, "rppg: interrupted\n") if how == "ctrl-c" else (-9, "")
    )
    for _ in range(600):
        if not alive_in_session(process.pid):
            return
        time.sleep(0.1)
    pytest.fail("the server is still running")


def alive_in_session(session):
    for path in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            state, _, _, its_session, *_ = path.read_text().rpartition(")")[2].split()
            if int(its_session) == session and state != "Z":
                return True
    return False


def test_once_a_request_fails_so_do_the_later_ones():
    with contextlib.closing(XlaProcess()) as process:
        clips = np.zeros((1, 2, 1, 1, 3), np.float32)
        assert [process.run(clips).result() for _ in range(2)] == [None, None]
        assert not process.was_killed


def test_the_key_follows_all_that_decides_the_program(tmp_path, monkeypatch):
    keys = [program_key(DEFAULT_MODEL, {})]

    def is_new(model=DEFAULT_MODEL, **options):
        keys.append(program_key(model, options))
        return keys[-1] is not None and keys[-1] not in keys[:-1]

    assert keys[0] and not is_new()
    assert is_new("seq-rppg") and is_new(dtype="bfloat16")
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    assert is_new()
    monkeypatch.setattr(program_cache, "package_digest", lambda: "edited")
    assert is_new()
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(999), raising=False)
    assert is_new()
    monkeypatch.syspath_prepend(tmp_path)
    assert not is_new()
    (tmp_path / "jaxlib-99.0.dist-info").mkdir()
    assert is_new()
    (tmp_path / f"{DEFAULT_MODEL}.safetensors").write_bytes(b"other weights")
    monkeypatch.setattr("rppg_jax.weights.SHIPPED", tmp_path)
    assert is_new()


@pytest.mark.parametrize("name", ["JAX_DEFAULT_MATMUL_PRECISION", "JAX_ENABLE_COMPILATION_CACHE"])
def test_a_setting_of_jaxs_turns_the_cache_off(name, monkeypatch):
    monkeypatch.setenv(name, "0")
    assert program_key(DEFAULT_MODEL, {}) is None


def test_only_names_are_cached():
    others = ["own.py:model", "runs/a", "typo", str(shipped_weights(DEFAULT_MODEL))]
    assert [program_key(model, {}) for model in others] == [None] * 4


def test_a_host_that_may_have_an_accelerator_is_left_to_jax(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_PLATFORMS", raising=False)
    without = program_key(DEFAULT_MODEL, {})
    (tmp_path / "jax_plugins").mkdir()
    monkeypatch.syspath_prepend(tmp_path)
    assert not is_cpu_only() and program_key(DEFAULT_MODEL, {}) != without
    monkeypatch.setenv("JAX_PLATFORMS", "cpu")
    assert is_cpu_only()


@pytest.mark.parametrize("fault", ["cut", "changed", "empty", "renamed", "shared", "foreign"])
def test_a_damaged_or_untrusted_entry_is_not_read(fault, cache, monkeypatch):
    assert write_entry("a", b"code") and write_entry("b", b"other code")
    path, stored = cache / "a", (cache / "a").read_bytes()
    if fault == "shared":
        path.chmod(0o666)
    elif fault == "foreign":
        monkeypatch.setattr(os, "getuid", lambda: path.stat().st_uid + 1)
    else:
        others = {"cut": stored[:-1], "changed": stored[:-1] + b"!", "empty": b""}
        path.write_bytes(others.get(fault, (cache / "b").read_bytes()))
    assert read_entry("a") is None


def test_the_oldest_entries_make_room(cache, monkeypatch):
    monkeypatch.setattr(program_cache, "MAX_ENTRIES", 2)
    for age, name in enumerate("abc"):
        write_entry(name, b"code")
        os.utime(cache / name, (age, age))
    assert sorted(path.name for path in cache.iterdir()) == ["b", "c"]
