import json

import numpy as np
import pytest

from rppg_jax.waves import write_wave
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
    assert "cannot hold a pulse" in rppg("vitals", tmp_path / "many.txt", "--fs", 0).err
    outcome = rppg("vitals", tmp_path / "many.txt", "--fs", 30, "--column", 2)
    fields = dict(line.split(maxsplit=1) for line in outcome.out.splitlines())
    assert (float(fields["hr_bpm"]), outcome.err) == (pytest.approx(80, abs=0.1), "")
