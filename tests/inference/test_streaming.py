"""A causal model's `init_state` and `step`: in Python, in `predict`, in `live` and exported."""

import os

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

import rppg_jax
from recorder import LivePulse
from rppg_jax.export import export_model
from rppg_jax.export.to_onnx.interpreter import RULES
from rppg_jax.inference.streaming import Stream
from rppg_jax.inference.waveform import read_waveform
from rppg_jax.utils.errors import InputError
from rppg_jax.video.frames import FrameBlock
from rppg_jax.video.live import LiveCrop
from tests.support.models import random_clips, random_variables, small_model
from tests.support.videos import FaceScene


class HighPass(nn.Module):
    """Green's moving mean, less green. The rest of its state only has to survive an export."""

    output: str = "wave"

    @property
    def spec(self):
        return rppg_jax.ModelSpec(frames=12, height=2, width=2, output=self.output)

    def __call__(self, clip, train=False):
        return jax.lax.scan(lambda s, x: self.step(s, x, 1 / 30), self.init_state(), clip)[1]

    def init_state(self):
        return {"mean": jnp.float32(0.5), "count": 0, "turn": jnp.ones(2, jnp.complex64)}

    def step(self, state, frame, interval_s):
        green = frame[..., 1].mean()
        mean = jnp.where(state["count"] == 0, green, state["mean"])
        mean += jnp.tanh(interval_s / 0.5) * (green - mean)
        state = {"mean": mean, "count": state["count"] + 1, "turn": state["turn"] * 1j}
        return state, 100 * (mean - green) + 1e-3 * state["turn"][0].imag


class Clock(HighPass):
    """Gives the time since its start, times the frame's brightness."""

    def init_state(self):
        return jnp.zeros(())

    def step(self, state, frame, interval_s):
        return state + interval_s, (state + interval_s) * frame.mean()


class Peeks(HighPass):
    def __call__(self, clip, train=False):
        wave = super().__call__(clip)
        return wave - wave.mean()


class Swapped(nn.Module):
    spec = rppg_jax.ModelSpec(frames=12, height=2, width=2)

    def __call__(self, clip, train=False):
        return clip.mean(axis=(1, 2, 3))

    def init_state(self):
        return jnp.zeros(3)

    def step(self, state, frame, interval_s):
        return frame.mean(), state


def stepped(predictor, clip, intervals_s):
    state, values = predictor.init_state(), []
    for frame, interval_s in zip(clip, intervals_s, strict=True):
        state, value = predictor.step(state, frame, interval_s)
        values.append(value)
    return np.array(values)


def grey(level):
    return np.full((2, 2, 3), level, np.float32)


@pytest.fixture(scope="module")
def facephys():
    model = small_model("facephys")
    return rppg_jax.load(model.module, variables=random_variables(model))


def test_an_nnx_module_streams_only_if_it_offers_a_step():
    class Sum(nnx.Module):
        spec = HighPass().spec

        def __init__(self, rngs):
            self.gain = nnx.Param(jnp.float32(3))

        def __call__(self, clip):
            return self.gain[...] * clip.mean(axis=(1, 2, 3)).cumsum()

    class RunningSum(Sum):
        def init_state(self):
            return jnp.zeros(())

        def step(self, state, frame, interval_s):
            return state + frame.mean(), self.gain[...] * (state + frame.mean())

    assert not rppg_jax.load(Sum(nnx.Rngs(0))).streams
    found = stepped(rppg_jax.load(RunningSum(nnx.Rngs(0))), [grey(0.5)] * 2, [0.1] * 2)
    np.testing.assert_allclose(found, [1.5, 3])


@pytest.mark.parametrize(
    ("model", "frame", "interval_s", "complaint"),
    [
        (Peeks(), grey(0), 0.1, "differs from its output on a whole clip"),
        (Swapped(), grey(0), 0.1, r"must return \(state, value\)"),
        ("green", np.zeros((1, 1, 3)), 0.1, "takes a frame of shape"),
        (lambda clip: clip, np.zeros((32, 32, 3)), 0.1, "has no init_state and step"),
        (Clock(), grey(0), 0.0, "interval_s must be above 0"),
        (Clock(), grey(255), 0.1, "divide the clip by 255"),
    ],
)
def test_a_wrong_step_or_use_of_it_is_refused(model, frame, interval_s, complaint):
    with pytest.raises(InputError, match=complaint):
        rppg_jax.load(model).step(None, frame, interval_s)


def test_the_model_is_told_true_intervals_and_starts_afresh_after_a_gap():
    stream, times_s = Stream(rppg_jax.load(Clock())), np.array([5, 5.02, 5.07, 5.27, 6, 6.01])
    values = [stream.push(time_s, grey(1)) for time_s in times_s]
    np.testing.assert_allclose(values, 1 / 30 + times_s - [5, 5, 5, 5, 6, 6], atol=1e-6)


def test_missing_frames_are_filled_in():
    predictor = rppg_jax.load(HighPass())
    stream, levels = Stream(predictor), np.array([0.2, 0.3, 0.4, 0.5, 0.4, 0.3, 0.2])
    expected = stepped(predictor, list(map(grey, levels)), [1 / 30] * 7)
    found = [stream.push(index / 30, grey(levels[index])) for index in (0, 3, 6)]
    np.testing.assert_allclose(found, expected[::3], atol=1e-4)


def test_a_derivative_is_summed_into_the_wave():
    class Brightness(Clock):
        def step(self, state, frame, interval_s):
            return state, frame.mean() - 0.4

    times_s = np.arange(301) / 30
    wave = np.sin(2 * np.pi * 1.5 * times_s)
    pixels = np.stack([grey(0.5 + change / 10) for change in np.diff(wave)])
    block = FrameBlock(times_s[:-1], pixels, np.ones(300, bool))
    found = read_waveform(rppg_jax.load(Brightness("derivative")), [block]).wave
    np.testing.assert_allclose(10 * found[60:240], wave[60:240], atol=0.05)


def test_live_steps_once_a_frame_and_reads_what_predict_reads(monkeypatch):
    scene = FaceScene(seconds=12.02, size=(32, 32), face_px=32)
    predictor, frames = rppg_jax.load(HighPass()), list(scene.frames())
    whole = rppg_jax.measure(frames, predictor, detector="none", fps=30)
    pulse, steps = LivePulse(predictor, window_s=9.99, detector="none"), []
    step = rppg_jax.Predictor.step
    monkeypatch.setattr(rppg_jax.Predictor, "step", lambda *a: steps.append(1) or step(*a))
    monkeypatch.delattr(rppg_jax.Predictor, "launch")
    for time_s, frame in zip(scene.frame_times_s, frames, strict=True):
        pulse.push(frame, time_s)
        last = pulse.read()
    assert len(steps) == len(frames)
    np.testing.assert_allclose(last.bvp, whole.bvp[-300:] - whole.bvp[-300:].mean(), atol=1e-4)
    assert last.reliable and last.hr_bpm == pytest.approx(72, abs=1)


def test_live_starts_the_model_afresh_for_a_new_face(monkeypatch):
    pulse, box = LivePulse(Clock(), detector="none"), (0, 0, 2, 2)
    for index in range(120):
        # One frame without a face: too short a gap to restart the model by itself.
        seen = LiveCrop(None if index == 30 else box, grey(1))
        monkeypatch.setattr(pulse._cropper, "push", lambda *_, seen=seen: seen)
        pulse.push(grey(1), index / 30)
    assert pulse._window[-1].value == pytest.approx(89 / 30, abs=1e-4)


def loaded_step(path):
    """The file's step, and the size of its state."""
    if path.suffix == ".stablehlo":
        exported = jax.export.deserialize(bytearray(path.read_bytes()))
        return jax.jit(exported.call), exported.in_avals[0].shape[1]
    os.environ["ORT_DISABLE_TELEMETRY"] = "1"
    import onnxruntime

    session, names = onnxruntime.InferenceSession(path), ("state", "frame", "interval_s")
    assert session.get_modelmeta().custom_metadata_map["format"] == "rppg-jax-onnx-step"

    def run(*arrays):
        return session.run(["next_state", "output"], dict(zip(names, arrays, strict=True)))

    return run, session.get_inputs()[0].shape[1]


def test_an_exported_step_loads_as_a_model_that_streams(tmp_path):
    in_jax = rppg_jax.load(HighPass())
    exported = rppg_jax.load(export_model(in_jax, tmp_path / "m.onnx").file)
    assert exported.streams and exported.spec == in_jax.spec
    [clip] = random_clips(in_jax.spec, 1)
    np.testing.assert_allclose(exported(clip), in_jax(clip), atol=1e-5)
    ours, theirs = (
        each.step(each.step(each.init_state(), clip[0], 0.03)[0], clip[1], 0.05)[1]
        for each in (exported, in_jax)
    )
    assert ours == pytest.approx(theirs, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["onnx", "stablehlo"])
@pytest.mark.parametrize("built_in", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_exported_step_starts_from_zeros_and_carries_its_state(
    built_in, suffix, request, tmp_path
):
    predictor = request.getfixturevalue("facephys") if built_in else rppg_jax.load(HighPass())
    done = export_model(predictor, tmp_path / f"m.{suffix}")
    assert done.step and done.largest_difference < 1e-4
    run, size = loaded_step(done.file)
    clips = random_clips(predictor.spec, 2)
    intervals_s = np.random.default_rng(1).uniform(0.02, 0.06, clips.shape[:2]).astype(np.float32)
    state, values = np.zeros((2, size), np.float32), []
    for index in range(predictor.spec.frames):
        state, value = run(state, clips[:, index], intervals_s[:, index])
        values.append(value)
    expected = [stepped(predictor, *video) for video in zip(clips, intervals_s, strict=True)]
    np.testing.assert_allclose(np.stack(values, axis=1), expected, atol=1e-4)


def test_a_step_that_is_wrong_leaves_no_file(monkeypatch, tmp_path):
    with pytest.raises(InputError, match="differs from its output on a whole clip"):
        export_model(Peeks(), tmp_path / "m.onnx")
    monkeypatch.setitem(RULES, "tanh", RULES["sqrt"])
    with pytest.raises(InputError, match="differs from JAX"):
        export_model(HighPass(), tmp_path / "m.onnx")
    with pytest.raises(InputError, match="remove --whole-clip"):
        export_model(HighPass(), tmp_path / "m.safetensors", whole_clip=True)
    assert not list(tmp_path.iterdir())
