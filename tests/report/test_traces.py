import tracemalloc

import numpy as np
import pytest

from rppg_jax.data.result import ResultRecording
from rppg_jax.eval import PROTOCOLS, RecordingScore
from rppg_jax.report import traces
from rppg_jax.report.viewer.frames import find_video, read_second
from rppg_jax.utils.errors import InputError
from tests.report.results import entry_of, scores_of, write_result
from tests.support.datasets import planted, pulse, write_recordings


def evaluated(folder, arrays):
    write_recordings(folder / "data.h5", {"a/b": arrays})
    waves = arrays["times_s"], arrays["bvp"], arrays["bvp"], {}
    return write_result(folder / "r.h5", {"a/b": waves})


@pytest.mark.parametrize("protocol", PROTOCOLS.values(), ids=PROTOCOLS)
def test_spectrum_and_sliding_rate_follow_the_pulse(protocol):
    times_s = np.arange(2700) / 30
    wave = np.where(times_s < 30, pulse(times_s, 66), pulse(times_s, 102))
    wave[(times_s > 45) & (times_s < 60)] = np.nan
    slides = traces.slide(traces.even_trace(times_s, wave), 90, protocol)
    at = np.searchsorted(slides.centres_s, (15, 52, 75))
    assert slides.rates_bpm[at] == pytest.approx([66, np.nan, 102], abs=1, nan_ok=True)
    peaks_bpm = traces.rate_axis_bpm(protocol)[slides.power[at[::2]].argmax(axis=1)]
    assert peaks_bpm == pytest.approx([66, 102], abs=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "times_s", [[], [0], [0, 0.03], np.arange(40.0), np.arange(200) / 5, np.arange(60) / 30]
)
@pytest.mark.parametrize("level", [np.nan, 0, 1])
def test_any_stored_wave_can_be_plotted(times_s, level, skip_outside_ci):
    try:
        from rppg_jax.report.viewer.plots import Shown, plots
    except ImportError:
        skip_outside_ci("Bokeh is not installed")
    times_s = np.asarray(times_s, float)
    wave = level * pulse(times_s, 70)
    extras = {"hr_bpm": wave + 70, "resp": wave, "map": np.tile(wave[:, None, None], (1, 2, 3))}
    waves = ResultRecording("a", times_s, wave, pulse(times_s, 70), {}, extras, {"resp": wave})
    shown = Shown(entry_of(scores_of([1])), RecordingScore("a"), waves)
    (_, first), *others = plots([shown], filtered=True)
    assert [title.split()[0].strip(",") for title, _ in others] == [
        "Spectrum",
        "Heart",
        "map",
        "resp",
    ]
    drawn = first.select_one({"name": "wave-0"}).data_source.data["y"]
    assert not np.isinf(drawn).any() and (level == 1 or not np.nan_to_num(drawn).any())


def test_a_second_holds_the_frames_on_show(tmp_path):
    arrays = planted(times_s=1.7e9 + np.array([0, 0.4, 0.9, 1.25, 1.5, 4.5]))
    video = find_video(evaluated(tmp_path, arrays), "a/b")
    for second, rows in {0: [0, 1, 2], 1: [2, 3, 4], 3: [4], 4: [4, 5], 99: [5]}.items():
        times_s, pixels = read_second(video, second)
        assert times_s == pytest.approx(arrays["times_s"][rows] - 1.7e9)
        assert np.array_equal(pixels, arrays["video"][rows])


def test_large_frames_are_shrunk(tmp_path):
    video = find_video(evaluated(tmp_path, planted(seconds=0.1, size=300)), "a/b")
    assert read_second(video, 0)[1].shape == (3, 256, 256, 3)


def test_memory_holds_a_second_and_not_the_video(tmp_path):
    arrays = planted(seconds=100, size=32)
    result = evaluated(tmp_path, arrays)
    tracemalloc.start()
    video = find_video(result, "a/b")
    for second in (0, 50, 99):
        read_second(video, second)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak_bytes < arrays["video"].nbytes / 3


@pytest.mark.parametrize(
    ("recordings", "cause"),
    [
        ({"a/b": planted(90)}, "has changed"),
        ({"a/b": planted(seconds=5)}, "has changed"),
        ({"c": planted()}, "no longer holds"),
    ],
)
def test_another_dataset_of_the_same_name_is_not_shown(tmp_path, recordings, cause):
    result = evaluated(tmp_path, planted())
    find_video(result, "a/b")
    write_recordings(tmp_path / "data.h5", recordings, overwrite=True)
    with pytest.raises(InputError, match=cause):
        find_video(result, "a/b")
