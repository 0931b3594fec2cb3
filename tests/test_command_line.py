import dataclasses
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from tyro.conf import UseAppendAction

from rppg_jax.cli.flags import parse_flags
from rppg_jax.cli.main import command_targets
from rppg_jax.cli.output import format_cell
from rppg_jax.simulation import ConditionRanges
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import atomic_output
from rppg_jax.utils.options import options_of, parse_assignments, with_options
from rppg_jax.weights import shipped_weights
from tests.support.datasets import planted_dataset


def loaded_after(code):
    report = "import sys; print(*(m for m in ('jax', 'cv2', 'av', 'scipy') if m in sys.modules))"
    done = subprocess.run(
        [sys.executable, "-c", f"{code}\n{report}"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()[-1].split()


def test_help_and_evaluation_load_nothing_heavy():
    assert loaded_after("import rppg_jax.eval, rppg_jax.cli.main as m; m.main(['--help'])") == []


@pytest.mark.slow
def test_evaluating_from_hdf5_loads_no_video_library(tmp_path):
    files = str(planted_dataset(tmp_path / "d.h5")), str(tmp_path / "r.h5")
    loaded = loaded_after(
        f"import rppg_jax, rppg_jax.training; rppg_jax.evaluate('green', *{files})"
    )
    assert {"jax", "cv2", "av"} & set(loaded) == {"jax"}


@pytest.mark.parametrize("name", command_targets())
def test_every_command_has_help(name, rppg, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    overview = rppg("--help").out
    assert f"\n  {name} " in overview and max(map(len, overview.splitlines())) <= 80
    monkeypatch.setenv("COLUMNS", "1000")  # Any break in a text is then one of the source's.
    with pytest.raises(SystemExit, match="0"):
        rppg(name, "--help")
    text = capsys.readouterr().out
    assert f"rppg {name}" in text and "{None" not in text
    assert not re.search(r"\S  +\S.*\n[│ ]{5,}\S", re.sub("(?m)^[│ ]+(?=-|\\[)|[│ ]+$", "", text))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["predcit"], "did you mean 'predict'"),
        (["simulate"], "--out"),
        (["simulate", "--out", "d.h5", "--subjects", "many"], "many"),
        (["predict", "a.mp4", "--detector", "yolo"], "yolo"),
        (["predict", "a.mp4", "--plot", "wave.txt"], "end it in .png"),
        (["info", "a.h5", "--jsno"], "--jsno"),
    ],
)
def test_a_bad_command_line_gets_one_line(arguments, message, rppg):
    done = rppg(*arguments)
    assert (done.code, done.out, done.err.count("\n")) == (2, "", 1)
    assert message in done.err


def test_no_repeated_flag_is_lost_in_silence(capsys):
    def command(
        name: str,
        /,
        files: tuple[Path, ...] = (),
        where: UseAppendAction[tuple[str, ...]] = (),
        seed: int | None = None,
        json: bool = False,
        band_hz: tuple[int, int] | None = None,
    ):
        return name, list(map(str, files)), where, seed, json, band_hz

    line = "--files=a --where x --seed 1 --json --files b c --where y --json --seed 1 me"
    found = parse_flags(command, "test", line.split())
    assert found == ("me", ["a", "b", "c"], ("x", "y"), 1, True, None)
    assert not capsys.readouterr().err
    line = "me --seed=1 --band_hz 1 2 --seed 2 --band-hz 1 3"
    found = parse_flags(command, "test", line.split())
    assert (found[3], found[5], parse_assignments(["a=1", "a=2"])) == (2, (1, 3), {"a": 2})
    assert capsys.readouterr().err.splitlines() == [
        "--seed is given more than once: '2' replaces '1'",
        "--band-hz is given more than once: '1 3' replaces '1 2'",
        "a is given more than once: 2 replaces 1",
    ]


def test_options_are_parsed_by_their_fields_types():
    typed = parse_assignments(["hr-bpm=60", "melanin=(.5, 1)", "pulseless_share=1"])
    ranges = with_options(ConditionRanges(), typed, "test")
    assert (ranges.hr_bpm, ranges.melanin, ranges.pulseless_share) == ((60, 60), (0.5, 1), 1)
    with pytest.raises(InputError, match="KEY=VALUE"):
        parse_assignments(["melanin"])


def test_loosely_annotated_options_load_back():
    @dataclasses.dataclass(frozen=True)
    class Loose:
        rate: float = None
        kernel_size: int | tuple[int, int] = (3, 3)

    assert with_options(Loose(), options_of(Loose()), "test") == Loose()
    assert [
        with_options(Loose(), {"kernel_size": kernel_size}, "test").kernel_size
        for kernel_size in (5, [1, 5])
    ] == [
        5,
        (1, 5),
    ]


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_output(path, overwrite=True) as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("a.txt", "old")]


TERMINATED = """
import contextlib, os, signal, sys, time
from rppg_jax.cli import main, process
from rppg_jax.utils.files import atomic_output

def work(_):
    if sys.argv[2] == "swallowed":
        with contextlib.suppress(BaseException):
            signal.raise_signal(signal.SIGTERM)
        time.sleep(30)
        print("went on", flush=True)
    with atomic_output(sys.argv[1]) as partial:
        partial.write_text("half")
        send = signal.raise_signal
        if sys.argv[2] == "deaf":
            signal.raise_signal = lambda _: None
        send(signal.SIGTERM)

main._run, process.UNWINDING_S = work, 0.5
sys.exit(main.main([]))
"""


@pytest.mark.parametrize(("how", "code"), [("plain", -15), ("swallowed", -15), ("deaf", 143)])
def test_sigterm_ends_a_command_and_leaves_no_half_written_file(how, code, tmp_path):
    command = [sys.executable, "-c", TERMINATED, tmp_path / "a.h5", how]
    done = subprocess.run(command, capture_output=True)
    assert (done.returncode, done.stdout + done.stderr, list(tmp_path.iterdir())) == (code, b"", [])


@pytest.mark.slow
def test_a_users_objects_are_finalized_at_exit(tmp_path):
    (tmp_path / "own.py").write_text(
        "class Log:\n"
        "    def __del__(self): self.file.write('closed'); self.file.close()\n"
        "log = Log(); log.file, log.cycle = open('log.txt', 'w'), log\n"
        "def model(clip): return clip.mean(axis=(1, 2, 3))\n"
    )
    flags = ["evaluate", "own.py:model", planted_dataset(tmp_path / "d.h5"), "--out", "r.h5"]
    subprocess.run([sys.executable, "-m", "rppg_jax", *flags], cwd=tmp_path, check=True)
    assert (tmp_path / "log.txt").read_text() == "closed"


def test_a_name_that_the_terminal_cannot_show_is_spelled_out(tmp_path):
    command = [sys.executable, "-m", "rppg_jax", "info", planted_dataset(tmp_path / "脸.h5")]
    narrow = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run(command, capture_output=True, env=narrow)
    assert (done.returncode, rb"\u8138.h5" in done.stdout) == (0, True)


@pytest.mark.parametrize("command", ["evaluate", "tape", "predict", "export"])
def test_no_output_replaces_the_model(command, tmp_path, rppg):
    weights = shutil.copy(shipped_weights("seq-rppg"), tmp_path / "w.safetensors")
    dataset = planted_dataset(tmp_path / "d.h5")
    given = {"evaluate": [weights, dataset], "export": [weights]}.get(
        command, [dataset, "--model", weights]
    )
    done = rppg(command, *given, "--out", weights, "--overwrite")
    assert (done.code, "is also an input" in done.err) == (2, True)
    assert weights.read_bytes() == shipped_weights("seq-rppg").read_bytes()


@pytest.mark.parametrize("share", [-0.1, 6])
def test_a_share_lies_between_zero_and_one(share):
    with pytest.raises(InputError, match="pulseless_share must be from 0 to 1"):
        with_options(ConditionRanges(), {"pulseless_share": share}, "--condition")


def test_no_table_shows_a_negative_zero():
    assert [format_cell(value) for value in (-0.001, -0.01)] == ["0.00", "-0.01"]
