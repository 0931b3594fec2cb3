"""`biformer-small` and `fusion-tdt-small` are their papers' networks, and read a pulse."""

import h5py
import numpy as np
import pytest

import rppg_jax
from experiments import nir_gain, recompressed
from experiments.shipped import transformers
from rppg_jax import losses
from rppg_jax.eval import measure_vitals, waveform_r
from rppg_jax.weights import read_weights, shipped_weights
from tests.support.videos import write_video


def test_biformer_small_has_every_part_of_the_paper_and_came_from_its_recipe():
    weights = read_weights(shipped_weights("biformer-small"))
    parts = {"attention": True, "tdc": True, "spatiotemporal": True, "recurrent": "two-way"}
    assert weights.options.items() >= (parts | transformers.OPTIONS).items()
    made_by = weights.made_by
    assert made_by["recipe"].items() >= transformers.RECIPE.items()
    assert (made_by["steps"], made_by["init"]) == (transformers.BIFORMER_STEPS, None)
    assert len(made_by["train"]) + len(made_by["val"]) == transformers.TAPES


def test_the_papers_weights_prefer_a_sine_to_the_true_waveform_and_ours_do_not():
    angle = 2 * np.pi * 1.2 * np.arange(transformers.FRAMES) / 30
    sine, true = np.sin(angle), np.sin(angle) + 0.5 * np.sin(2 * angle)
    target = losses.Target(true, 72.0, 30.0)
    assert losses.dynamic(sine, target) < losses.dynamic(true, target)
    ours = transformers.dynamic_keeping_shape
    assert ours(true, target) < ours(sine, target)


def test_the_full_size_name_points_to_the_small_weights():
    with pytest.raises(rppg_jax.InputError, match="has no weights; use biformer-small, or"):
        rppg_jax.load("biformer")


@pytest.mark.slow
@pytest.mark.parametrize("crf", [None, 23])
def test_biformer_small_reads_both_real_recordings(crf, real_data, face_model, tmp_path):
    model = rppg_jax.load("biformer-small")
    for name, video, finger in recompressed.recordings(real_data):
        copy = recompressed.recompressed(video, crf, tmp_path / f"{name}.mkv") if crf else video
        found = rppg_jax.measure(copy, model)
        assert found.hr_bpm == pytest.approx(measure_vitals(found.times_s, finger).hr_bpm, abs=3)
        assert crf or waveform_r(found.times_s, found.bvp, finger) >= 0.85


@pytest.mark.slow
def test_fusion_small_reads_nine_in_ten_simulated_pairs(tmp_path):
    errors_bpm = nir_gain.errors_bpm("fusion-tdt-small", "All conditions", 200, tmp_path)
    assert np.mean(errors_bpm <= 3) >= 0.9


@pytest.mark.slow
def test_fusion_small_reads_the_infrared_video_when_the_colour_one_is_noise(rppg, tmp_path):
    flags = ("--subjects", 1, "--seconds", 12, "--size", 64, "--nir", "--condition", "motion=0")
    assert rppg("simulate", "--out", tmp_path / "pair.h5", *flags).code == 0
    with h5py.File(tmp_path / "pair.h5") as file:
        true_bpm, infrared = file["s001"].attrs["hr_bpm"], file["s001/nir"][..., 0]
    dark = np.random.default_rng(0).integers(0, 30, (*infrared.shape, 3), np.uint8)
    rgb, nir = write_video(tmp_path / "rgb.avi", dark), write_video(tmp_path / "nir.avi", infrared)
    flags = ("--model", "fusion-tdt-small", "--nir", nir, "--detector", "none", "--json")
    assert rppg("predict", rgb, *flags).json["hr_bpm"] == pytest.approx(true_bpm, abs=3)
