import functools

import h5py
import jax
import numpy as np
import pytest
import scipy.signal
import scipy.stats

from rppg_jax.data.dataset import open_dataset
from rppg_jax.eval import measure_vitals
from rppg_jax.simulation import Conditions
from rppg_jax.simulation.clip import draw_scene, render
from rppg_jax.utils import seeds
from rppg_jax.video.resize import area_resize

FRAMES, FPS, SUBJECTS = 600, 30.0, 12
CALM = Conditions(72.0, 5.0, 0.4, 0.2, 0.0, 0.0, 0.0, 0.0, 0.0)
_draw = jax.jit(jax.vmap(lambda seed, given: draw_scene(seed, given, FRAMES, FPS), (0, None)))


def scenes(**conditions):
    return _draw(np.arange(SUBJECTS, dtype=np.uint32), CALM._replace(**conditions))


@functools.partial(jax.jit, static_argnums=2)
def film(scenes, frames, size):
    return jax.vmap(lambda scene: render(scene, frames, size, size, nir=True))(scenes)


def clips(**conditions):
    return np.asarray(film(scenes(**conditions), np.arange(FRAMES), 8), np.float64)


def cheeks(clips):
    """The relative change of the cheeks' colour: (subject, time, channel)."""
    colour = clips[:, :, 4, 2:6].mean(axis=2)
    return colour / colour.mean(axis=1, keepdims=True) - 1


def pulse_depth(**conditions):
    wave = np.asarray(scenes(**conditions).pulse.face)
    quick, wave = np.diff(cheeks(clips(**conditions)), axis=1), np.diff(wave)[..., None]
    return np.median(-(quick * wave).sum(axis=1) / (wave**2).sum(axis=1), axis=0)


def test_hashed_numbers_have_their_distributions_and_no_pattern():
    bits = seeds.fold_in(np.uint32(7), np.arange(20_000))
    uniform, normal = np.asarray(seeds.as_uniform(bits)), np.asarray(seeds.as_normal(bits))
    assert scipy.stats.kstest(uniform, "uniform").statistic < 0.012
    assert scipy.stats.kstest(normal, "norm").statistic < 0.02
    neighbour = seeds.as_normal(seeds.fold_in(np.uint32(8), np.arange(20_000)))
    assert np.abs(np.corrcoef([normal, np.roll(normal, 1), neighbour]) - np.eye(3)).max() < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(("bpm", "percent"), [(40.0, 6.0), (72.0, 2.0), (170.0, 3.0)])
def test_beats_have_the_rate_and_variability_asked_for(bpm, percent):
    pulse = jax.device_get(scenes(hr_bpm=bpm, variability_percent=percent).pulse)
    for beats_s, wave in zip(pulse.beats_s, pulse.finger, strict=True):
        intervals_s = np.diff(beats_s[(beats_s >= 0) & (beats_s < FRAMES / FPS)])
        assert 60 / intervals_s.mean() == pytest.approx(bpm, rel=0.025)
        assert 100 * intervals_s.std() / intervals_s.mean() == pytest.approx(percent, rel=0.25)
        peaks = scipy.signal.find_peaks(wave, prominence=1.5)[0]
        assert abs(len(peaks) - (len(intervals_s) + 1)) <= 2
        assert np.diff(wave).max() > -np.diff(wave).min()  # Quick to rise, slow to fall.


def test_the_face_is_in_step_with_the_finger():
    pulse = jax.device_get(scenes().pulse)
    for face, finger in zip(pulse.face, pulse.finger, strict=True):
        assert abs(np.correlate(face, finger[8:-8]).argmax() - 8) <= 1


@pytest.mark.slow
def test_blood_darkens_green_most_and_infrared_least():
    red, green, blue, nir = pulse_depth()
    assert green > blue > red > nir > 0
    assert green == pytest.approx(0.004, rel=0.5)
    assert abs(pulse_depth(pulse_percent=0.0)[1]) < 0.05 * green


def test_dark_skin_is_darker_and_hides_the_pulse_but_less_so_in_infrared():
    pale, dark = (np.median(clips(melanin=m)[:, 0, 4, 2:6], axis=(0, 1)) for m in (0.0, 1.0))
    assert dark[1] < 0.5 * pale[1]
    assert dark[3] > 0.6 * pale[3]
    kept = pulse_depth(melanin=1.0) / pulse_depth(melanin=0.0)
    assert kept[1] < 0.45 < 0.65 < kept[3]


def test_infrared_sees_neither_the_codec_nor_the_lamps_of_a_dim_room():
    plain, disturbed = (clips(dimness=1.0, compression=x, light_change=x) for x in (0.0, 1.0))
    np.testing.assert_allclose(disturbed[..., 3], plain[..., 3], atol=1e-6)
    assert np.abs(disturbed[..., 1] - plain[..., 1]).mean() > 1e-3


@pytest.mark.parametrize("name", ["dimness", "motion", "expression", "light_change", "compression"])
def test_each_condition_disturbs_the_picture(name):
    def unrest(**conditions):
        rgb = clips(pulse_percent=0.0, **conditions)[..., :3]
        change = rgb / rgb.mean(axis=1, keepdims=True)
        quick = name in ("dimness", "compression")
        return np.median((np.diff(change, axis=1) if quick else change).std(axis=1))

    assert unrest(**{name: 1.0}) > 1.5 * unrest()


@pytest.mark.slow
def test_a_small_picture_is_close_to_the_average_of_a_large_one():
    large = np.asarray(film(scenes(), np.arange(1), 128))[:, 0]
    np.testing.assert_allclose(255 * large, np.round(255 * large), atol=1e-3)
    assert np.abs(area_resize(large, 8, 8) - clips()[:, 0]).mean() < 0.02


def test_a_frame_does_not_depend_on_which_others_are_rendered():
    backward = film(scenes(compression=1.0), np.arange(FRAMES)[::-1], 8)
    np.testing.assert_allclose(backward[:, ::-1], clips(compression=1.0), atol=1e-6)


@pytest.mark.slow
def test_simulate_writes_what_it_says(rppg, tmp_path):
    flags = ("--seconds", 40, "--size", 24, "--nir", "--condition", "hr_bpm=55,90")
    for name, subjects, seed in (("a", 3, 1), ("b", 2, 1), ("c", 1, 2)):
        out = tmp_path / f"{name}.h5"
        assert (
            rppg("simulate", "--out", out, "--subjects", subjects, "--seed", seed, *flags).code == 0
        )
    with open_dataset(tmp_path / "a.h5") as dataset:
        assert len(dataset.all_recordings) == 3
        for recording in dataset.all_recordings:
            truth, vitals = recording.attributes, measure_vitals(recording.times_s, recording.bvp)
            assert vitals.hr_bpm == pytest.approx(truth["hr_bpm"], abs=0.5)
            assert vitals.sdnn_ms == pytest.approx(truth["sdnn_ms"], abs=4)
    with h5py.File(tmp_path / "a.h5") as a, h5py.File(tmp_path / "b.h5") as b:
        assert (a["s002/video"].shape, a["s002/nir"].shape) == (
            (1200, 24, 24, 3),
            (1200, 24, 24, 1),
        )
        assert np.array_equal(a["s002/video"], b["s002/video"])
        with h5py.File(tmp_path / "c.h5") as c:
            assert not np.allclose(a["s001/bvp"], c["s001/bvp"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--subjects", 0), "--subjects: must be from 1"),
        (("--seconds", "nan"), "--seconds: must be from 1"),
        (("--condition", "melanin=0,2"), "within 0 to 1"),
        (("--condition", "moton=1"), "did you mean 'motion'"),
    ],
)
def test_simulate_refuses_bad_flags(flags, message, rppg, tmp_path):
    done = rppg("simulate", "--out", tmp_path / "d.h5", *flags)
    assert (done.code, list(tmp_path.iterdir())) == (2, [])
    assert message in done.err
