"""Windows, joins and resampling, with models whose right answer is known."""

import dataclasses
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rppg_jax
from rppg_jax.inference.waveform import read_waveform
from rppg_jax.video.crops import FaceFrame
from rppg_jax.video.frames import FrameBlock
from rppg_jax.video.pairing import with_nir


def tone(times_s):
    return np.sin(2 * np.pi * 1.2 * times_s)


def blocks(times_s, values, has_face=None, block=32, size=1):
    has_face = np.ones(len(times_s), bool) if has_face is None else has_face
    for start in range(0, len(times_s), block):
        part = slice(start, start + block)
        pixels = np.multiply.outer(0.5 + 0.1 * values[part], np.ones((size, size, 3)))
        yield FrameBlock(times_s[part], pixels.astype(np.float32), has_face[part])


def model(function=lambda clip: 10 * clip[:, 0, 0, 1], frames=150, size=1, **spec):
    return rppg_jax.load(function, frames=frames, height=size, width=size, **spec)


@given(st.floats(15, 60), st.floats(2.2, 25), st.integers(1, 300), st.sampled_from([1, 3]))
def test_any_rate_length_and_blocking_give_the_wave_back(fps, seconds, block, at_once):
    jitter = np.random.default_rng(0).uniform(-0.2, 0.2, round(fps * seconds))
    times_s = 1.7e9 + (np.arange(len(jitter)) + jitter) / fps
    predictor = dataclasses.replace(model(), clips_at_once=at_once)
    found = read_waveform(predictor, blocks(times_s, tone(times_s), block=block))
    assert np.array_equal(found.times_s, times_s)
    assert np.std(found.wave - tone(times_s)) < 0.04


@pytest.mark.parametrize("frames", [*range(148, 156), *range(224, 231)])
def test_lengths_just_past_a_window_are_covered_whole(frames):
    times_s = np.arange(frames) / 30
    wave = read_waveform(model(), blocks(times_s, tone(times_s))).wave
    assert np.abs(wave - tone(times_s)).max() < 0.03


@pytest.mark.parametrize(("frames", "lengths"), [(70, [90]), (140, [90] * 3), (150, [150])])
def test_a_short_video_gets_the_models_shorter_windows(frames, lengths):
    seen, times_s = [], np.arange(frames) / 30
    noting = model(lambda clip: seen.append(len(clip)) or 10 * clip[:, 0, 0, 1], short_frames=90)
    assert (
        np.abs(read_waveform(noting, blocks(times_s, tone(times_s))).wave - tone(times_s)).max()
        < 0.1
    )
    assert seen == lengths


def test_windows_that_disagree_are_joined_without_a_step():
    gains, times_s = iter([1, 2] * 20), np.arange(900) / 30
    uneven = model(lambda clip: next(gains) * (10 * clip[:, 0, 0, 1] + 7))
    wave = read_waveform(uneven, blocks(times_s, tone(times_s))).wave
    assert np.abs(np.diff(wave)).max() < 1.05 * 2 * np.abs(np.diff(tone(times_s))).max()


def test_a_derivative_is_summed_back_in_step():
    times_s = np.arange(600) / 30
    slope = model(
        lambda clip: np.diff(10 * clip[:, 0, 0, 1], append=10 * clip[-1, 0, 0, 1]),
        output="derivative",
    )
    wave = read_waveform(slope, blocks(times_s, tone(times_s))).wave
    assert np.corrcoef(wave, tone(times_s))[0, 1] > 0.995


@pytest.mark.parametrize("block", [1, 50, 300])
def test_no_window_sees_a_frame_without_a_face_or_spans_a_hole(block):
    times_s = np.r_[np.arange(600), np.arange(700, 900)] / 30
    has_face = np.ones(800, bool)
    has_face[200:300] = has_face[330:350] = False
    # Each segment has its own level, so a window across two would hold a step.
    values = np.where(has_face, tone(times_s) + 3 * (times_s > 21), np.nan)
    wave = read_waveform(model(), blocks(times_s, values, has_face, block)).wave
    usable = has_face.copy()
    usable[300:330] = False  # One second of face is too little.
    assert np.array_equal(np.isfinite(wave), usable)
    assert np.abs(wave - tone(times_s))[usable].max() < 0.1


def test_no_frames_give_an_empty_wave():
    assert read_waveform(model(), []).wave.shape == (0,)


def test_ten_minutes_take_the_memory_of_one():
    def peak_bytes(minutes):
        times_s = np.arange(1800 * minutes) / 30
        values = tone(times_s)
        tracemalloc.start()
        read_waveform(model(size=32), blocks(times_s, values, size=32))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(10) < 1.2 * peak_bytes(1)


@given(st.floats(15, 60))
def test_nir_is_paired_by_time_and_never_extrapolated(nir_fps):
    times_s, nir_s = np.arange(300) / 30, np.arange(1, 8, 1 / nir_fps)
    nir = (
        FaceFrame(t, np.full((1, 1, 1), 0.5 + 0.1 * tone(t)), abs(t - 4) > 0.5, None) for t in nir_s
    )
    paired = with_nir(blocks(times_s, 0 * times_s), nir)
    _, pixels, has_face = map(np.concatenate, zip(*paired, strict=True))
    assert not has_face[(times_s < 0.9) | (times_s > 8.1) | (np.abs(times_s - 4) < 0.45)].any()
    inside = np.abs(np.abs(times_s - 4) - 1.8) < 1.15
    assert has_face[inside].all()
    np.testing.assert_allclose(
        pixels[inside, 0, 0, 3], 0.5 + 0.1 * tone(times_s[inside]), atol=0.004
    )
