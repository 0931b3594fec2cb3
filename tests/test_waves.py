import pickle
import tempfile
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rppg_jax.eval import measure_vitals
from rppg_jax.tables.waves import read_named_wave, read_wave, write_wave
from rppg_jax.utils.errors import InputError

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
    "past midnight": table(time=lambda ms: iso(ms + 6_395_000)[11:-6]),
    "minutes": table("time (min),bvp", lambda ms: ms / 60_000),
    "longer names": table("Sensor time [ms],ECG,PPG green,PPG quality", int, "{0},{1}1,{1},{1}2"),
    "a rate called pulse": table("time,pulse,spo2,ir", row="{},70,98,{}"),
    "text beside it": table("time,note,green", row="{},rest,{}"),
    "physionet": table("'Elapsed time','II','PLETH,'\n'seconds','mV','NU'", row="{0},{1}1,{1}"),
    "physionet clock": table(
        "'Elapsed time','PLETH'\n'hh:mm:ss.mmm','NU'", lambda ms: f"'0:{ms / 1000:06.3f}'"
    ),
    "physionet date": table(
        "'Time and date','PLETH'\n'hh:mm:ss.mmm dd/mm/yyyy','NU'",
        lambda ms: f"'[09:30:{ms / 1000:06.3f} 25/02/2010]'",
    ),
    "physionet samples": table("'sample interval','IR'\n'0.040 sec','NU'", lambda ms: ms // 40),
    "physionet tabs": table("  Elapsed time\t  PLETH\n  (seconds)\t  (NU)", row="  {}\t  {}"),
    "empatica": table(f"{EPOCH}.000000\n25.000000", row="{1}"),
    "empatica with a date": table("2023-06-01 11:30:49\n25.0", row="{1}"),
    "rows": "\n".join(" ".join(map(str, row)) for row in (VALUES, 70 + MS // 5000, MS / 1000)),
    "named rows": f"time,{','.join(map(str, MS))}\nppg,{','.join(map(str, VALUES))}\n",
    "clock": table(time=lambda ms: f"09:30:{ms / 1000:06.3f}"),
}
REFUSED = {
    "no times": ("bvp\n1\n2\n", "--fs"),
    "counter": (table(time=lambda ms: ms // 40), "count samples or milliseconds"),
    "two recordings": (CLEAN + CLEAN, "line 303: timestamps go backward"),
    "decimal commas or two columns": ("1,5\n3,25\n0,75\n2,5\n1,5\n", "which column"),
    "text": (CLEAN + "12.5,oops\n", "line 302: 'oops' is not a number"),
    "extra cell": (CLEAN + "12,5,3\n", "line 302: has 3 fields"),
    "unquoted decimal commas": (CLEAN.replace(".", ","), "line 2: has 4 fields"),
    "thousands or decimals": ('time,bvp\n0.1,"1,234"\n0.2,"1,250"\n', "thousands separator"),
    "day or month": (table(time=lambda ms: f"01/02/2024 09:30:{ms / 1000:06.3f}"), "ISO dates"),
    "which column": (table("time,red,green", row="{0},{1},{1}"), "--column"),
    "two channels": (table("time,ppg1,ppg2", row="{0},{1},{1}"), "--column"),
    "an ECG is no pulse": (table("time,ecg,light", row="{},{},1"), "--column"),
    "twice the column": (table("time,bvp,BVP", row="{},{},1"), "2 columns 'bvp'"),
    "frame times": (table("frame,timestamp"), "which column is the pulse"),
    "empty column": (table(row="{},"), "has no values"),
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


@pytest.mark.parametrize("mark", [",", ";", "\t", " ", ", "])
@pytest.mark.parametrize("form", ["{}", "[{}]\n", "A title\n{}\n", "bvp\n{}"])
def test_a_wave_in_one_row(tmp_path, mark, form):
    times_s, wave = read_wave(saved(tmp_path, form.format(mark.join(map(str, VALUES)))), fs_hz=25)
    np.testing.assert_array_equal([times_s, wave], [MS / 1000, VALUES])


@pytest.mark.parametrize("smooth", [False, True])
def test_a_rate_is_not_taken_for_the_wave(tmp_path, smooth):
    def rate(ms):
        return 70 + (np.sin(ms / 1500) if smooth else ms // 1000 % 3)

    notices = []
    both = table("time,pulse,ppg_raw", lambda ms: f"{ms},{rate(ms)}")
    found = read_named_wave(saved(tmp_path, both), notify=notices.append)
    assert (found.column, found.wave.tolist()) == ("ppg_raw", VALUES.tolist())
    assert "'ppg_raw'" in notices.pop()
    alone = saved(tmp_path, table("time,pulse", lambda ms: f"{ms},{rate(ms)}", row="{}"))
    with pytest.raises(InputError, match="like a heart rate"):
        read_wave(alone)
    assert read_wave(alone, column="pulse", notify=notices.append)[1][0] == 70
    assert "like a heart rate" in notices.pop()


def test_a_dead_sensor_is_not_replaced_by_another_signal(tmp_path):
    assert read_named_wave(saved(tmp_path, table("time,bvp,light", row="{},0,{}"))).column == "bvp"


def test_a_stated_start_and_rate_are_never_samples(tmp_path):
    path, notices = saved(tmp_path, SAME["empatica"]), []
    assert read_wave(path)[0][0] == EPOCH
    np.testing.assert_array_equal(read_wave(path, 25, notify=notices.append), [MS / 1000, VALUES])
    assert not notices
    assert read_wave(path, 50, notify=notices.append)[0][1] == 0.02
    assert "instead of" in notices[0]


def test_of_two_clocks_one_gives_the_steps_and_the_other_the_date(tmp_path):
    def clocks(ms):  # The phone stamps five samples at a time.
        return f"{iso(ms // 200 * 200 + 80)};{(500_000_000_000 + ms) * 10**6}"

    text = table("Phone timestamp;sensor timestamp [ns];channel 0;ambient", clocks, "{};{};7")
    times_s, _ = read_wave(saved(tmp_path, text), column="channel 0")
    np.testing.assert_allclose(times_s - EPOCH, MS / 1000, atol=1e-6)


@pytest.mark.parametrize("ticks_per_ms", [0.5, 2])
def test_a_sensor_clock_in_ticks_gives_way_to_the_date(tmp_path, ticks_per_ms):
    def clocks(ms):
        return f"{iso(ms + ms % 3)},{ms * ticks_per_ms}"

    path, notices = saved(tmp_path, table("phone timestamp,sensor timestamp,ppg", clocks)), []
    times_s, _ = read_wave(path, notify=notices.append)
    np.testing.assert_allclose(times_s - EPOCH, MS / 1000, atol=0.003)
    assert "disagrees with" in notices[0]


@pytest.mark.parametrize("name", ["acc_x", "ax", "AccZ", "resp"])
def test_motion_beside_a_rate_is_not_taken_for_the_wave(tmp_path, name):
    with pytest.raises(InputError, match="cannot determine which column"):
        read_wave(saved(tmp_path, table(f"time,hr,{name}", row="{},71,{}")))


ARRAYS = {
    "wave": (VALUES, 25),
    "one row": (VALUES[None], 25),
    "big-endian column": (VALUES[:, None].astype(">f4"), 25),
    "times beside it": (np.c_[MS / 1000, VALUES], None),
    "times under it": (np.array([VALUES, MS]), None),
    "fields": (np.rec.fromarrays([MS, MS % 7, VALUES], names="time_ms,ecg,ppg"), None),
}


@pytest.mark.parametrize("form", ARRAYS)
def test_an_array_file(tmp_path, form):
    array, fs_hz = ARRAYS[form]
    np.save(tmp_path / "wave.npy", array)
    found = read_wave(tmp_path / "wave.npy", fs_hz)
    np.testing.assert_allclose(found, [MS / 1000, VALUES], atol=1e-6)


def test_an_array_file_is_never_unpickled(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    np.save(tmp_path / "objects.npy", np.array([Trap()]))
    (tmp_path / "pickle.npy").write_bytes(pickle.dumps(Trap()))
    for name, cause in (("objects.npy", "pickled objects"), ("pickle.npy", "not a complete .npy")):
        with pytest.raises(InputError, match=cause):
            read_wave(tmp_path / name, 25)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    "array", [np.zeros((9, 4, 3)), np.zeros(0), np.float64(1), VALUES * 1j, np.array(["a", "b"])]
)
def test_an_array_that_is_no_wave_is_refused(tmp_path, array):
    np.save(tmp_path / "wave.npy", array)
    with pytest.raises(InputError, match="save"):
        read_wave(tmp_path / "wave.npy", 25)


@pytest.mark.parametrize(
    ("name", "column", "taken"),
    [
        ("oximeter.csv", None, "ppg_raw"),
        ("empatica.csv", None, "1"),
        ("physionet_clock.csv", None, "PLETH (NU)"),
        ("physionet_seconds.csv", "pleth", "PLETH (NU)"),
        ("polar.txt", "channel 0", "channel 0"),
    ],
)
def test_files_as_devices_write_them(real_data, name, column, taken):
    found = read_named_wave(real_data / "awkward" / name, column=column)
    vitals = measure_vitals(found.times_s, found.wave)
    assert (vitals.hr_bpm, vitals.duration_s) == pytest.approx((71, 20), abs=0.5)
    assert (found.column, vitals.reliable) == (taken, True)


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


def test_a_vague_name_gives_way_and_a_counter_is_no_clock(tmp_path):
    times_s, path = np.arange(600) / 30, tmp_path / "wave.csv"
    pulse, other = np.sin(2 * np.pi * 1.2 * times_s), np.sin(2 * np.pi * 1.8 * times_s)
    np.savetxt(
        path, np.c_[times_s, other, pulse], delimiter=",", header="time,signal,ppg_raw", comments=""
    )
    np.testing.assert_allclose(read_wave(path)[1], pulse)
    np.savetxt(
        path, np.c_[10 * np.arange(600), pulse], delimiter=",", header="counter,ppg", comments=""
    )
    with pytest.raises(InputError, match="has no times"):
        read_wave(path)


@pytest.mark.parametrize(
    ("name", "column"),
    [("biopac.txt", "CH2"), ("shimmer.csv", None), ("opensignals.txt", None), ("timer.csv", None)],
)
def test_laboratory_exports(real_data, name, column):
    vitals = measure_vitals(*read_wave(real_data / "awkward" / name, column=column))
    assert (vitals.hr_bpm, vitals.duration_s) == pytest.approx((71, 20), abs=1)


NET_TICKS = 621_355_968 * 10**9 + EPOCH * 10**7
SHIMMER = "S_Timestamp_Unix_CAL\tS_GSR_CAL\tS_PPG_A13_CAL\t\n{}\tuS\tmV\t"
SIGNALS = '{"a": {"sensor": ["BVP"], "label": ["A1"], "column": ["nSeq", "I1", "A1"], %s}}'
CLOCKS = {
    "milliSec": table("a.acq\n40 msec/sample\nmilliSec\tCH1\t\n\t300\t", int, "{}\t{}\t"),
    "min": table("min,CH1,CH2", lambda ms: ms / 60_000, "{},{},0"),
    "units row": table(SHIMMER.format("ms"), lambda ms: 1000.0 * EPOCH + ms, "{}\t2\t{}\t"),
    "date format": table(SHIMMER.format("yyyy/mm/dd hh:mm:ss.000"), iso, "{}\t2\t{}\t"),
    "JSON": table("# " + SIGNALS % '"sampling rate": 25', lambda ms: ms // 40 % 16, "{}\t0\t{}"),
    "JSON, commas": table("# " + SIGNALS % '"sampling rate": 25', lambda ms: ms % 7, "{},0,{}"),
    "comment": table("# Sampling Rate (Hz):= 25.00", row="{1}"),
    "times over a comment": table("# sample rate: 30\ntime,bvp"),
    "a wave named hr": table("timer,hr", float),
    "hr, and remarks": table("timer,hr,note", float, "{},{},seen"),
    ".NET ticks": table(time=lambda ms: NET_TICKS + 10**4 * ms),
    "elapsed ticks": table("time (ticks),bvp", lambda ms: 10**4 * ms),
}


@pytest.mark.parametrize("kind", CLOCKS)
def test_clocks_as_devices_state_them(tmp_path, kind):
    (tmp_path / "a.txt").write_text(CLOCKS[kind])
    times_s, wave = read_wave(tmp_path / "a.txt")
    np.testing.assert_allclose(times_s - times_s[0], MS / 1000, atol=1e-4)
    np.testing.assert_array_equal(wave, VALUES)
