import csv
import json

import numpy as np
import pytest

from rppg_jax.tables.waves import write_wave
from tests.eval.pulses import tones


def test_the_real_finger_pulse(rppg, real_data):
    found = rppg("vitals", real_data / "recording/p001/v01/BVP.csv", "--json").json
    assert found["hr_bpm"] == pytest.approx(71, abs=0.5)
    assert found["reliable"] is True


def test_a_flat_line_gives_null_and_a_bad_file_spoils_no_other(rppg, tmp_path):
    times_s, wave = tones(72)
    write_wave(tmp_path / "pulse.csv", times_s, wave)
    write_wave(tmp_path / "flat.csv", times_s, 0 * wave)
    paths = [tmp_path / f"{name}.csv" for name in ("pulse", "absent", "flat")]
    outcome = rppg("vitals", *paths, "--json")
    pulse, flat = map(json.loads, outcome.out.splitlines())
    assert (outcome.code, outcome.err) == (2, f"rppg: {paths[1]}: no such file\n")
    assert pulse["hr_bpm"] == pytest.approx(72, abs=0.1)
    assert (flat["hr_bpm"], flat["reliable"]) == (None, False)


def test_column_and_rate_can_be_given(rppg, tmp_path):
    np.savetxt(tmp_path / "many.txt", np.transpose([tones(bpm)[1] for bpm in (60, 80, 100)]))
    assert "--column" in rppg("vitals", tmp_path / "many.txt", "--fs", 30).err
    assert "too low for a pulse" in rppg("vitals", tmp_path / "many.txt", "--fs", 0).err
    outcome = rppg("vitals", tmp_path / "many.txt", "--fs", 30, "--column", 2)
    fields = dict(line.split(maxsplit=1) for line in outcome.out.splitlines())
    assert (float(fields["hr_bpm"]), outcome.err) == (pytest.approx(80, abs=0.1), "")


def test_the_text_gives_the_interval_and_warns_of_hrv(rppg, tmp_path):
    write_wave(tmp_path / "short.csv", *tones(72, seconds=10))
    out = rppg("vitals", tmp_path / "short.csv").out
    fields = dict(line.split(maxsplit=1) for line in out.splitlines())
    low_bpm, high_bpm = map(float, fields["hr_interval_bpm"].split(" to "))
    assert (low_bpm < 72 < high_bpm, fields["reliable"], fields["column"]) == (True, "yes", "bvp")
    assert "do not use SDNN" in fields["hrv_reliable"]
    assert "do not use SDNN" in rppg("vitals", *[tmp_path / "short.csv"] * 2).err


@pytest.mark.parametrize("size", [1, 0])
def test_the_rate_over_time_is_written_and_drawn(rppg, tmp_path, size):
    wave, rates, plot = (tmp_path / name for name in ("$a_$.npy", "rates.csv", "plot.png"))
    np.save(wave, size * tones(72, seconds=14)[1])
    assert rppg("vitals", wave, "--fs", 30, "--rates", rates, "--plot", plot).code == 0
    rows = list(csv.DictReader(rates.read_text().splitlines()))
    assert [float(row["timestamp"]) for row in rows] == [5, 6, 7, 8, 9]
    if size:
        assert all(float(row["low_bpm"]) < 72 < float(row["high_bpm"]) for row in rows)
    assert {(row["reliable"], bool(row["hr_bpm"])) for row in rows} == {
        ("true", True) if size else ("false", False)
    }
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_outputs_replace_nothing_unasked(rppg, tmp_path):
    wave, old, new = (tmp_path / name for name in ("wave.csv", "old.csv", "new.png"))
    write_wave(wave, *tones(72))
    old.write_text("mine")
    assert "already exists" in rppg("vitals", wave, "--rates", old).err
    assert "also an input" in rppg("vitals", wave, "--rates", wave, "--overwrite").err
    assert "two outputs" in rppg("vitals", wave, "--rates", new, "--plot", new).err
    assert "a single input file" in rppg("vitals", wave, wave, "--plot", new).err
    assert (old.read_text(), new.exists()) == ("mine", False)
