import tempfile
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rppg_jax.errors import InputError
from rppg_jax.waves import read_wave, write_wave

MS = np.arange(300) * 40
VALUES = np.round(3 * np.sin(MS / 130), 2)
EPOCH = 1_700_000_000


def table(header="timestamp,bvp", time=lambda ms: ms / 1000, row="{},{}"):
    rows = [row.format(time(int(ms)), value) for ms, value in zip(MS, VALUES, strict=True)]
    return "\n".join([header, *rows] if header else rows) + "\n"


def iso(ms):
    return datetime.fromtimestamp(EPOCH + ms / 1000, UTC).isoformat()


CLEAN = table()
SAME = {
    "two rates beside it": table("time,signal 1,HR (watch),HR (strap)", row="{},{},70,71"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page in a title": ("Mesure à 25 Hz\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas, no header": table("").replace(",", ";").replace(".", ","),
    "quoted decimal commas": table(row='"{}";"{}"').replace(".", ",").replace(";", ","),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": table("time (s)  bvp", row="  {}   {}"),
    "spaces, decimal commas": table("", row="{} {}").replace(".", ","),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Pulse, left hand\n\n" + CLEAN,
    "padded title": "Pulse,\n,\n" + CLEAN,
    "title, no header": "Pulse of 3 May\n" + table(""),
    "metadata": "subject,12\ndate,2024-01-31\n2024\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,\n"),
    "letter case": table(" TimeStamp , BVP"),
    "no header": table(""),
    "unknown names": table("Zeit,Puls"),
    "numpy header": table("# timestamp bvp", row="{} {}"),
    "swapped, with extras": table("HR,PPG,Time", row="70,{1},{0}"),
    "trailing commas": table("timestamp,bvp,", row="{},{},"),
    "units row": table("time,bvp\nms,a.u.", int),
    "markdown fence": f"```csv\n{CLEAN}```\n",
    "newest first": "\n".join(["timestamp,bvp", *CLEAN.split()[:0:-1]]),
    "a row without a time": CLEAN + "#N/A,3\n",
    "ms": table(time=int),
    "named ms": table("time_ms,bvp", int),
    "epoch s": table(time=lambda ms: EPOCH + ms / 1000),
    "epoch ms": table(time=lambda ms: EPOCH * 1000 + ms),
    "epoch ns": table(time=lambda ms: EPOCH * 10**9 + ms * 10**6),
    "whole seconds": table(time=lambda ms: EPOCH + ms // 1000),
    "iso": table(time=iso),
    "iso, no header": table("", lambda ms: iso(ms).replace("T", " ").removesuffix("+00:00")),
    "clock": table(time=lambda ms: f"09:30:{ms / 1000:06.3f}"),
}
REFUSED = {
    "no times": ("bvp\n1\n2\n", "--fs"),
    "counter": (table(time=lambda ms: ms // 40), "count samples or milliseconds"),
    "two recordings": (CLEAN + CLEAN, "line 303: time runs backward"),
    "decimal commas or two columns": ("1,5\n3,25\n0,75\n2,5\n1,5\n", "which column"),
    "text": (CLEAN + "12.5,oops\n", "line 302: 'oops' is not a number"),
    "extra cell": (CLEAN + "12,5,3\n", "line 302: has 3 cells"),
    "unquoted decimal commas": (CLEAN.replace(".", ","), "line 2: has 4 cells"),
    "thousands or decimals": ('time,bvp\n0.1,"1,234"\n0.2,"1,250"\n', "thousands separator"),
    "day or month": (table(time=lambda ms: f"01/02/2024 09:30:{ms / 1000:06.3f}"), "ISO dates"),
    "which column": (table("time,red,green", row="{},{},1"), "--column"),
    "twice the column": (table("time,bvp,BVP", row="{},{},1"), "2 columns 'bvp'"),
    "frame times": (table("frame,timestamp"), "which column is the pulse"),
    "empty column": (table(row="{},"), "holds no values"),
    "too slow": (table("time_s,bvp", int), "too few for a pulse"),
    "header alone": ("timestamp,bvp\n", "no rows"),
    "workbook": (b"PK\x03\x04....", "save it as CSV"),
    "binary": (bytes(range(256)), "not a text table"),
}


def saved(folder, content):
    path = Path(folder) / "wave.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize("form", SAME)
def test_every_form_reads_as_the_clean_one(tmp_path, form):
    times_s, wave = read_wave(saved(tmp_path, SAME[form]))
    np.testing.assert_allclose(times_s - times_s[0], MS / 1000, atol=3e-7)
    np.testing.assert_array_equal(wave, VALUES)


@pytest.mark.parametrize("fault", REFUSED)
def test_a_refusal_names_its_cause(tmp_path, fault):
    content, cause = REFUSED[fault]
    with pytest.raises(InputError, match=cause):
        read_wave(saved(tmp_path, content))


@pytest.mark.parametrize("text", ['1.5\n""\n-2\n', "Wave\n1,5\nNaN\n-2\n", "Wave\n1,5\n-\n-2,0\n"])
def test_a_single_column_takes_its_times_from_the_rate(tmp_path, text):
    times_s, wave = read_wave(saved(tmp_path, text), fs_hz=20)
    np.testing.assert_array_equal([times_s, wave], [[0, 0.05, 0.1], [1.5, np.nan, -2]])


def test_what_is_written_reads_back_exactly(tmp_path):
    times_s, wave = EPOCH + np.arange(100) / 30, np.random.default_rng(0).normal(size=100)
    wave[:70] = np.nan
    write_wave(tmp_path / "wave.csv", times_s, wave)
    assert (tmp_path / "wave.csv").read_text().startswith("timestamp,bvp\n1700000000.0,\n")
    np.testing.assert_array_equal(read_wave(tmp_path / "wave.csv"), (times_s, wave))
    with pytest.raises(InputError, match="--overwrite"):
        write_wave(tmp_path / "wave.csv", times_s, wave)


@given(st.lists(st.sampled_from([*',;\t"#:-. \n\n', "time", "bvp", "0.1", "0.2", "7", "nan"])))
def test_any_text_is_read_or_refused(pieces):
    with tempfile.TemporaryDirectory() as folder:
        try:
            times_s, wave = read_wave(saved(folder, "".join(pieces)))
        except InputError as error:
            assert "wave.csv" in str(error)
        else:
            assert times_s.shape == wave.shape
