"""Other outputs than the pulse, constant outputs and adaptation, from the model to its scores."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rppg_jax
from rppg_jax import InputError, ModelSpec
from rppg_jax.data import read_results
from rppg_jax.export import export_model
from rppg_jax.inference import adaptation
from tests.support.datasets import breathing_dataset, planted

RATES_BPM, BREATHS_BPM = (60, 100), (10, 24)
TRACES = []


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    return breathing_dataset(tmp_path_factory.mktemp("outputs") / "d.h5", RATES_BPM, BREATHS_BPM)


def green(clip):
    return clip[..., 1].mean(axis=(1, 2))


def with_spec(function, **changes):
    function.spec = ModelSpec(60, 2, 2, 15.0, **changes)
    return function


class Several(nn.Module):
    spec = ModelSpec(60, 2, 2, 15.0, targets=("resp", "bvp", "colour"))

    @nn.compact
    def __call__(self, clip, train=False):
        TRACES.append(train)
        gain = self.param("gain", nn.initializers.ones, ())
        return {
            "bvp": -gain * green(clip),
            "resp": clip[:, 0, 0, 2],
            "colour": clip.mean((0, 1, 2)),
        }


def several():
    return rppg_jax.load(Several(), variables={"params": {"gain": np.float32(1)}})


def rate_of(clip):
    wave = green(clip) - green(clip).mean()
    return {"hr_bpm": np.abs(np.fft.rfft(wave * np.hanning(len(wave)), 900)).argmax()}


def frames():
    return planted(80, 12, size=2, noise=0.3)["video"]


def test_every_output_reaches_the_result_unfiltered_and_breathing_is_scored(dataset, tmp_path):
    first, _ = read_results(rppg_jax.evaluate(several(), dataset, tmp_path / "r.h5").result)
    shown = (255 * first.extra_outputs["resp"] - 100) / 20
    np.testing.assert_allclose(shown, first.extra_labels["resp"] - 3, atol=0.1)
    np.testing.assert_allclose(
        255 * first.extra_outputs["colour"][:, :2], [[180, 130]] * 720, atol=1
    )
    scores = rppg_jax.score(several(), dataset)
    np.testing.assert_equal(scores.summary(), rppg_jax.score_result(tmp_path / "r.h5").summary())
    found = [row.predicted_breaths_bpm for row in scores.recordings]
    assert found == pytest.approx(BREATHS_BPM, abs=0.3)
    assert scores.breathing.mae_bpm < 0.3 > scores.video.mae_bpm
    assert "breathing" not in rppg_jax.score("green", dataset).summary()


@pytest.mark.parametrize("protocol", ["physbench", "toolbox"])
def test_a_model_of_the_rate_alone_is_scored_without_a_wave(protocol, dataset):
    scores = rppg_jax.score(with_spec(rate_of, targets=("hr_bpm",)), dataset, protocol)
    assert [row.predicted_bpm for row in scores.recordings] == pytest.approx(RATES_BPM, abs=1)
    assert (scores.video.count, scores.skipped, scores.video.mae_bpm < 2) == (2, {}, True)
    assert np.isnan([scores.summary()["waveform_r"], scores.hrv.sdnn_mae_ms]).all()


def test_a_model_of_the_rate_alone_measures_a_video():
    found = rppg_jax.measure(
        frames(), with_spec(rate_of, targets=("hr_bpm",)), fps=30, detector="none"
    )
    assert (found.hr_bpm, found.duration_s) == pytest.approx((80, 12), abs=1)
    assert not found.reliable and np.isnan([found.sdnn_ms, found.quality]).all()
    np.testing.assert_allclose(found.rate_over_time().hr_bpm, [80] * 3, atol=1)


@pytest.mark.parametrize(
    ("function", "spec"),
    [
        (lambda clip: np.full(len(clip), 0.3), {}),
        (lambda clip: np.full(len(clip), green(clip).mean()), {"output": "derivative"}),
        (lambda clip: np.sin(np.arange(len(clip)) / 2), {}),
        (lambda clip: 72.0, {"targets": ("hr_bpm",)}),
    ],
)
def test_a_constant_output_is_called_that_and_given_no_rate(function, spec, dataset):
    scores = rppg_jax.score(with_spec(function, **spec), dataset)
    assert (scores.video.count, scores.video.unanswered) == (0, 2)
    assert all("output is constant" in cause for cause in scores.skipped.values())
    found = rppg_jax.measure(frames(), function, fps=30, detector="none")
    assert np.isnan(found.hr_bpm) and "output is constant" in found.doubt


def test_each_recording_adapts_the_unchanged_model_and_nothing_compiles_again(dataset, tmp_path):
    predictor, seen = several(), []

    def adapt(given, clips):
        seen.append((float(given.variables["params"]["gain"]), clips.shape, rate_of(clips[0])))
        return given.with_variables({"params": {"gain": -jnp.ones(())}})

    def waves(name, **options):
        result = rppg_jax.evaluate(predictor, dataset, tmp_path / name, **options).result
        return np.stack([recording.predict for recording in read_results(result)])

    before = waves("before.h5")
    TRACES.clear()
    np.testing.assert_array_equal(waves("after.h5", adapt=adapt), -before)
    assert not TRACES
    assert seen == [(1, (12, 60, 2, 2, 3), {"hr_bpm": rate}) for rate in RATES_BPM]
    with pytest.raises(InputError, match="must return a Predictor"):
        rppg_jax.score(predictor, dataset, adapt=lambda given, clips: given.variables)


class Causal(nn.Module):
    spec = ModelSpec(60, 2, 2, 15.0)

    def setup(self):
        self.gain = self.param("gain", nn.initializers.ones, ())

    def __call__(self, clip, train=False):
        return self.gain * green(clip)

    def init_state(self):
        return jnp.zeros(())

    def step(self, state, frame, interval_s):
        TRACES.append("step")
        return state, self(frame[None])[0]


def test_adapting_a_causal_model_does_not_compile_its_step_again(dataset):
    predictor = rppg_jax.load(Causal(), variables={"params": {"gain": np.float32(1)}})
    predictor.init_state()
    TRACES.clear()
    scores = rppg_jax.score(
        predictor, dataset, adapt=lambda given, clips: given.with_variables(given.variables)
    )
    assert scores.video.count == 2 and not TRACES


def test_the_clips_of_a_long_recording_are_thinned_evenly(dataset, monkeypatch):
    def clips_of(most_bytes):
        monkeypatch.setattr(adaptation, "MOST_BYTES", most_bytes)
        seen = []
        rppg_jax.score(several(), dataset, adapt=lambda given, clips: seen.append(clips) or given)
        return seen[0]

    whole = clips_of(1 << 20)
    np.testing.assert_array_equal(clips_of(4 * whole[0].nbytes), whole[::4])


@pytest.mark.parametrize("format", ["onnx", "stablehlo", "safetensors"])
def test_an_export_holds_every_output(format, tmp_path):
    exported = export_model(several(), tmp_path / f"m.{format}")
    assert exported.largest_difference < 1e-5
    if format == "onnx":
        clip = frames()[:60]
        again, wanted = rppg_jax.load(exported.file)(clip), several()(clip)
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), again, wanted)
