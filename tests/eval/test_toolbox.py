import json
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal

from rppg_jax.data import create_result
from rppg_jax.eval import PROTOCOLS, Scores, rate_errors, score_recording, toolbox
from rppg_jax.eval.agreement import STANDARD_ERRORS
from rppg_jax.eval.filters import bandpass_forward

TIMES_S = np.arange(1200) / 30
TABLE = dict(zip(["MAE", "RMSE", "MAPE", "Pearson", "SNR", "MACC"], STANDARD_ERRORS, strict=True))


def tone(rate_bpm, times_s=TIMES_S):
    return np.sin(2 * np.pi * rate_bpm / 60 * times_s)


def write_result(path, pairs, attributes=None):
    with create_result(path, dataset_path=path.with_name("d.h5"), model="m", clip_s=6) as out:
        for name, (predicted, label) in pairs.items():
            own = (attributes or {}).get(name, {})
            out.add(name, 1.7e9 + np.arange(len(label)) / 30, predicted, label, own)
    return path


@pytest.fixture
def reference(real_data):
    waves = np.load(real_data / "baselines/scoring.npz")
    pairs = {str(n): (waves[f"pred_{n}"], waves[f"label_{n}"]) for n in waves["subjects"]}
    return pairs, json.loads((real_data / "baselines/scoring.json").read_text())["cases"]


def assert_table(figures, case):
    for theirs, key in TABLE.items():
        expected = case["table"][theirs]
        found = figures[key], figures[STANDARD_ERRORS[key]]
        assert_allclose(
            found, [expected["value"], expected["standard_error"]], 0, 1e-4, err_msg=key
        )


@pytest.mark.parametrize("number", range(10))
def test_every_figure_is_the_toolboxs(reference, number):
    pairs, case = reference[0], reference[1][number]
    protocol = replace(
        PROTOCOLS["toolbox" if case["method"] == "FFT" else "toolbox-peak"],
        low_hz=case["band_hz"][0],
        high_hz=case["band_hz"][1],
        derivative=case["diff_flag"],
    )
    rows = []
    for name, pair in pairs.items():
        waves = np.diff(pair) if case["diff_flag"] else pair
        rows.append(score_recording(name, np.arange(len(waves[0])) / 30, *waves, {}, protocol))
    level = "window" if case["window_seconds"] else "video"
    assert_table(Scores(protocol, tuple(rows)).summary()[level], case)
    parts = [window for row in rows for window in row.windows] if level == "window" else rows
    found = [(part.true_bpm, part.predicted_bpm, part.snr_db, part.macc) for part in parts]
    expected = [case[key] for key in ("hr_label", "hr_pred", "snr_db", "macc")]
    assert_allclose(np.transpose(found), expected, 0, 1e-4)


def test_the_command_gives_the_toolboxs_table(reference, tmp_path, rppg):
    path, cases = write_result(tmp_path / "r.h5", reference[0]), reference[1]
    found = rppg("metrics", path, "--protocol", "toolbox", "--json").json
    assert_table(found["video"], cases[0])
    assert_table(found["window"], cases[4])
    flags = ["--protocol", "toolbox-peak", "--band-hz", 0.75, 2.5, "--json"]
    assert_table(rppg("metrics", path, *flags).json["video"], cases[6])


@given(length=st.integers(3, 200), seed=st.integers(0, 99))
def test_detrending_and_macc_equal_their_definitions(length, seed):
    wave, other = np.random.default_rng(seed).normal(size=(2, length)).cumsum(axis=1)
    second = np.diff(np.eye(length), 2, axis=0)
    trend = np.linalg.solve(np.eye(length) + 1e4 * second.T @ second, wave)
    assert_allclose(toolbox.detrend_by_priors(wave), wave - trend, atol=1e-7)
    lagged = [np.roll(other, lag) for lag in range(length - 1)]
    assert_allclose(toolbox.macc(wave, other), abs(np.corrcoef(wave, lagged)[0, 1:]).max())


def test_memory_is_linear_in_length():
    peaks = []
    for frames in (3_000, 30_000):
        wave = tone(72, np.arange(frames) / 30)
        tracemalloc.start()
        filtered = PROTOCOLS["toolbox"].filtered(wave, 30)
        assert toolbox.macc(filtered, filtered) == pytest.approx(1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 12 * peaks[0]


def test_the_nominal_rate_is_used():
    assert [toolbox.nominal_fps(hz) for hz in (28.7, 29.97, 35.1, 24, 17.2)] == [30, 30, 35, 24, 17]
    times_s = np.arange(2048) / 29
    for fps, expected in ((None, 72 * 30 / 29), (29, 72)):
        protocol = replace(PROTOCOLS["toolbox"], fps=fps)
        row = score_recording("a", times_s, tone(72, times_s), tone(72, times_s), {}, protocol)
        assert row.true_bpm == pytest.approx(expected, abs=0.45)


def test_frames_past_the_last_clip_can_be_dropped():
    predicted = np.where(TIMES_S < 24, tone(60), 9 * tone(120))
    for frames, expected in ((None, 120), (720, 60)):
        protocol = replace(PROTOCOLS["toolbox"], clip_frames=frames)
        row = score_recording("a", TIMES_S, predicted, tone(60), {}, protocol)
        assert row.predicted_bpm == pytest.approx(expected, abs=1)


@pytest.mark.parametrize("name", ["toolbox", "toolbox-peak"])
def test_gaps_and_empty_waves(name):
    def score(predicted, label, frames=None):
        return score_recording("a", TIMES_S[:frames], predicted[:frames], label[:frames], {}, name)

    holed, nothing = np.where(abs(TIMES_S - 20) < 5, np.nan, tone(72)), TIMES_S * np.nan
    row = score(holed, tone(84))
    assert_allclose([row.predicted_bpm, row.true_bpm, row.coverage], [72, 84, 0.75], rtol=0.02)
    rows = (row, score(nothing, tone(84)), score(0 * TIMES_S + 3, tone(84)))
    rows += (score(tone(72), nothing), score(tone(72), 0 * TIMES_S), score(holed, holed, 9))
    assert all(each.skipped for each in rows[1:])
    found = Scores(PROTOCOLS[name], rows).video
    assert (found.count, found.unanswered, found.macc) == (1, 2, row.macc)
    assert Scores(PROTOCOLS[name], ()).summary()["video"]["count"] == 0


def test_mape():
    assert rate_errors([66, 80, np.nan], [60, 100, 70]).mape_percent == pytest.approx(15)


def test_the_prediction_is_filtered_as_in_physbench():
    wave = np.random.default_rng(0).normal(1, 1, 500)
    expected = signal.lfilter(*signal.butter(3, [0.5, 3], "band", fs=30), wave)
    assert_allclose(bandpass_forward(wave, 30, 0.5, 3, 3), expected, atol=1e-6)
    both = tone(80) + 1.2 * tone(176)
    plain = replace(PROTOCOLS["physbench"], check_harmonics=False)
    row = score_recording("a", TIMES_S, both, both, {}, replace(plain, filter_prediction=True))
    assert_allclose([row.predicted_bpm, row.true_bpm], [80, 176], atol=0.5)


@pytest.mark.parametrize("seconds", [20, 45, 46, 60])
def test_last_windows_may_be_cut_short_as_in_physbench(seconds):
    times_s = np.arange(30 * seconds) / 30
    protocol = replace(PROTOCOLS["physbench"], last_window_s=15)
    row = score_recording("a", times_s, tone(70, times_s), tone(70, times_s), {}, protocol)
    assert [window.start_s for window in row.windows] == list(range(0, seconds - 15, 10))
    assert_allclose([window.predicted_bpm for window in row.windows], 70, atol=0.5)


@pytest.fixture
def result(tmp_path):
    pairs = {"a": (tone(72), tone(70)), "b": (tone(90), TIMES_S * np.nan), "c": (tone(60),) * 2}
    listed = {"a": {"listed_hr_bpm": 75, "light": "dim"}, "b": {"listed_hr_bpm": 91.0}}
    return write_result(tmp_path / "r.h5", pairs, listed)


def test_a_listed_rate_replaces_the_labels(result, rppg):
    found = rppg("metrics", result, "--protocol", "biformer", "--listed-rate", "--json").json
    assert (found["video"]["count"], list(found["skipped"])) == (2, ["c"])
    assert found["video"]["mae_bpm"] == pytest.approx(2, abs=0.3)


def test_several_protocols_stand_side_by_side(result, rppg):
    def lines(*words):
        return [json.loads(line) for line in rppg("metrics", *words, "--json").out.splitlines()]

    alone = lines("--protocol", "repss", result) + lines(result, "--protocol", "toolbox")
    assert all(each["video"]["mape_percent"] > 0 for each in alone)
    assert lines(result, "--protocol", "repss", "toolbox") == alone
    assert lines(result, "--protocol", "repss", "--protocol", "toolbox") == alone
    assert lines("--protocol", "repss,toolbox", result) == alone
    text = rppg("metrics", result, "--protocol", "repss", "toolbox", "--by", "light").out
    rows = [line.split() for line in text.splitlines()]
    ours, theirs = (each["video"] for each in alone)
    figures = [f"{x:.2f}" for x in (ours["mae_bpm"], theirs["mae_bpm"], theirs["mae_se_bpm"])]
    assert rows[2] == ["per", "figure", "repss", "toolbox"] and "light=dim" in text
    assert rows[3] == ["video", "mae_bpm", *figures[:2], "+/-", figures[2]]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--protocol", "repss", "toolbx"], "did you mean 'toolbox'"),
        (["--protocol"], "needs a name"),
        (["--fps", 30], "only to the toolbox protocols"),
        (["--protocol", "toolbox", "--fps", 0], "over twice"),
        (["--protocol", "toolbox", "--filter-prediction"], "cannot be combined with"),
        (["--band-hz", 3, 1], "LOW HIGH"),
    ],
)
def test_flags_that_cannot_be_honoured(result, rppg, flags, message):
    code, _, err = rppg("metrics", result, *flags)
    assert code == 2 and message in err


def test_a_result_with_no_listed_rates_is_refused(tmp_path, rppg):
    path = write_result(tmp_path / "r.h5", {"a": (tone(72), tone(70))})
    assert "no recording has a listed heart rate" in rppg("metrics", path, "--listed-rate").err
