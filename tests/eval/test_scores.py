import numpy as np
import pytest
from scipy import signal, stats

from rppg_jax.eval import PROTOCOLS, Scores, rate_errors, score_recording, waveform_r
from rppg_jax.eval.sampling import stuck_samples
from rppg_jax.utils.errors import InputError
from tests.eval.pulses import beat_times, beat_wave, tones

pytestmark = pytest.mark.filterwarnings("error")
TIMES_S, LABEL = tones(72, seconds=60)


def test_rate_errors_by_hand():
    errors = rate_errors([61, 67, 85, np.nan, 90], [60, 70, 80, 75, np.nan])
    assert (errors.mae_bpm, errors.count, errors.unanswered) == (3, 3, 1)
    assert errors.rmse_bpm == pytest.approx(np.sqrt(35 / 3))
    assert errors.sd_bpm == pytest.approx(np.sqrt(32 / 3))
    assert errors.pearson_r == pytest.approx(stats.pearsonr([61, 67, 85], [60, 70, 80])[0])


def test_waveform_r_follows_its_definition():
    rng = np.random.default_rng(0)
    reference = beat_wave(TIMES_S, beat_times(rng, 70, 60))
    predicted = np.roll(reference, 4) + 0.5 * rng.normal(size=1800)
    a, b = signal.filtfilt(*signal.butter(2, [0.6, 3.3], "bandpass", fs=30), [predicted, reference])
    pairs = [(x[lag:], y[: 1800 - lag]) for lag in range(10) for x, y in ((a, b), (b, a))]
    expected = max(stats.pearsonr(*pair)[0] for pair in pairs)
    assert waveform_r(TIMES_S, predicted, reference) == pytest.approx(expected)
    assert np.isnan(waveform_r(TIMES_S, 0 * predicted, reference))


def test_waveform_r_keeps_its_sign():
    _, slow = tones(40, seconds=60)
    assert waveform_r(TIMES_S, -slow, slow) < -0.25


@pytest.mark.parametrize(
    ("protocol", "windows"), [("physbench", 4), ("biformer", 11), ("repss", 6)]
)
def test_planted_rate_errors_come_back(protocol, windows):
    rows = [
        score_recording(
            "a", TIMES_S, tones(p, seconds=60)[1], tones(t, seconds=60)[1], {}, protocol
        )
        for p, t in ((62, 60), (76, 80), (170, 170))
    ]
    scores = Scores(PROTOCOLS[protocol], tuple(rows))
    assert (scores.video.count, scores.window.count) == (3, 3 * windows)
    for errors in (scores.video, scores.window):
        assert (errors.mae_bpm, errors.rmse_bpm) == pytest.approx((2, np.sqrt(20 / 3)), abs=0.3)


def test_biformer_averages_clips_where_physbench_takes_the_dominant_rate():
    wave = np.where(TIMES_S < 40, tones(60, seconds=60)[1], tones(99, seconds=60)[1])
    by_clip = PROTOCOLS["biformer"].for_clip(10)
    assert score_recording("a", TIMES_S, wave, wave, {}, by_clip).true_bpm == pytest.approx(
        73, 0.01
    )
    assert score_recording("a", TIMES_S, wave, wave).true_bpm == pytest.approx(60, 0.01)


def test_uneven_times_set_the_rate():
    times_s = 1.7e9 + np.cumsum(np.where(np.arange(1400) < 700, 1 / 16, 1 / 30))
    wave = np.sin(2 * np.pi * 1.5 * (times_s - times_s[0]))
    row = score_recording("a", times_s, wave, wave)
    assert [w.true_bpm for w in row.windows] == pytest.approx([90] * 4, abs=0.1)


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize(("value", "cause"), [(0.5, "is flat"), (np.nan, "NaN output")])
def test_a_dead_prediction_is_counted_and_named(protocol, value, cause):
    good = score_recording("good", TIMES_S, LABEL, LABEL, {}, protocol)
    dead = score_recording("dead", TIMES_S, np.full(1800, value), LABEL, {}, protocol)
    scores = Scores(PROTOCOLS[protocol], (good, dead))
    assert (scores.video.count, scores.video.unanswered, scores.hrv.unanswered) == (1, 1, 1)
    assert scores.window.unanswered == len(good.windows)
    assert cause in scores.skipped["dead"]


@pytest.mark.parametrize(
    ("times_s", "label", "cause"),
    [
        (TIMES_S, 0 * LABEL, "label is flat"),
        (TIMES_S, np.nan * LABEL, "label has under 4 s"),
        (1000 * TIMES_S, LABEL, "must be in seconds"),
    ],
)
def test_a_bad_label_is_not_held_against_the_model(times_s, label, cause):
    scores = Scores(PROTOCOLS["physbench"], (score_recording("a", times_s, LABEL, label),))
    assert cause in scores.skipped["a"]
    assert scores.summary()["video"]["unanswered"] == scores.video.count == 0


def test_frames_without_a_face_enter_neither_rate():
    away = TIMES_S >= 22
    label = np.where(away, 5 * tones(100, seconds=60)[1], LABEL)
    row = score_recording("a", TIMES_S, np.where(away, np.nan, LABEL), label)
    assert (row.predicted_bpm, row.true_bpm, row.coverage) == pytest.approx((72, 72, 22 / 60), 0.01)
    assert [np.isnan(w.predicted_bpm) for w in row.windows] == [False, True, True, True]


def test_hrv_errors_compare_the_two_waves():
    beats_s = beat_times(np.random.default_rng(0), 72, 60)
    row = score_recording("a", TIMES_S, LABEL, beat_wave(TIMES_S, beats_s))
    sdnn_ms = 1000 * np.std(np.diff(beats_s[(beats_s > 0) & (beats_s < 60)]))
    assert Scores(PROTOCOLS["physbench"], (row,)).hrv.sdnn_mae_ms == pytest.approx(sdnn_ms, abs=3)


def test_a_mistyped_protocol_gets_the_nearest():
    with pytest.raises(InputError, match="did you mean 'repss'"):
        score_recording("a", TIMES_S, LABEL, LABEL, protocol="reps")


def test_a_stuck_label_is_no_signal():
    label = np.where((TIMES_S > 11) & (TIMES_S < 29.5), 3.0, LABEL)
    row = score_recording("a", TIMES_S, LABEL, label, protocol="repss")
    assert [np.isnan(w.true_bpm) for w in row.windows] == [False, True, True, False, False, False]
    assert (row.waveform_r, row.coverage) == pytest.approx((1, 1))


def test_what_is_stuck_depends_on_neither_the_order_nor_a_wild_sample():
    label = np.where((TIMES_S > 11) & (TIMES_S < 25), 3.0, np.round(5 * LABEL))
    label[:2] = np.inf
    order = np.random.default_rng(0).permutation(len(label))
    in_order = score_recording("a", TIMES_S, LABEL, label)
    shuffled = score_recording("a", TIMES_S[order], LABEL[order], label[order])
    assert shuffled.waveform_r == pytest.approx(in_order.waveform_r) == pytest.approx(1, abs=0.01)
    wild = np.where(TIMES_S == 0, 2.0**32, 512 + 100 * LABEL)
    assert not stuck_samples(TIMES_S, wild).any()
