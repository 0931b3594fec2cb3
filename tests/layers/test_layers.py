import functools
import itertools

import flax.linen as nn
import jax
import numpy as np
import pytest
import scipy.signal
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st

from rppg_jax.layers import convolve, tracing_for
from rppg_jax.layers.blocks import ConvBlock
from rppg_jax.layers.dropout import dropout
from rppg_jax.layers.initializers import lecun_normal
from rppg_jax.layers.norm import BATCH_AXIS
from rppg_jax.layers.recurrent import BiLstm
from rppg_jax.layers.temporal import normalize_per_pixel
from rppg_jax.layers.transformer import fold_temporal_difference


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def by_scipy(x, kernel):
    padded = np.pad(x, [((size - 1) // 2, size // 2) for size in kernel.shape[:-2]] + [(0, 0)])
    outputs = [
        scipy.signal.correlate(padded, k, "valid", "direct") for k in np.moveaxis(kernel, -1, 0)
    ]
    return np.concatenate(outputs, axis=-1)


@pytest.mark.parametrize("kernel_size", [(3, 3, 3), (2, 4, 1)])
def test_a_frame_of_one_pixel_meets_the_kernels_centre(kernel_size):
    x, kernel = normal(0, 5, 1, 1, 2), normal(1, *kernel_size, 2, 2)
    np.testing.assert_allclose(convolve(x, kernel), by_scipy(x, kernel), atol=1e-5)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@settings(max_examples=8)
@given(kernel_size=st.lists(st.integers(1, 4), min_size=1, max_size=3), depthwise=st.booleans())
def test_every_form_of_convolution_equals_scipys(platform, kernel_size, depthwise):
    x = normal(0, *(5, 4, 3)[: len(kernel_size)], 2)
    kernel = normal(1, *kernel_size, 1 if depthwise else 2, 2)
    with tracing_for(platform):
        ours = jax.jit(functools.partial(convolve, depthwise=depthwise))(x, kernel)
    full = kernel * np.eye(2) if depthwise else kernel
    np.testing.assert_allclose(ours, by_scipy(x, full), atol=1e-4)


@pytest.mark.parametrize(("platform", "native"), [("cpu", False), ("gpu", True), ("tpu", True)])
def test_only_a_cpu_avoids_3d_convolutions(platform, native):
    with tracing_for(platform):
        program = jax.make_jaxpr(lambda x, k: convolve(x, k))(
            normal(0, 4, 4, 4, 2), normal(1, 3, 3, 3, 2, 2)
        )
    assert ("window_strides=(1, 1, 1)" in str(program)) == native


def test_tdc_equals_its_defining_sum():
    x, kernel, theta = normal(0, 4, 3, 3, 2), normal(1, 3, 3, 3, 2, 5), 0.7
    padded, expected = np.pad(x, [(1, 1)] * 3 + [(0, 0)]), np.zeros((4, 3, 3, 5))
    for at in np.ndindex(4, 3, 3):
        for offset in itertools.product(range(3), repeat=3):
            expected[at] += padded[tuple(np.add(at, offset))] @ kernel[offset]
            if offset[0] != 1:
                expected[at] -= theta * x[at] @ kernel[offset]
    ours = jax.jit(lambda: convolve(x, fold_temporal_difference(kernel, theta)))()
    np.testing.assert_allclose(ours, expected, atol=1e-4)


def test_the_bilstm_equals_a_plain_loop():
    x, params, expected = normal(0, 7, 3), {}, np.zeros((7, 2, 4))
    for side, (name, order) in enumerate(
        {"forward": range(7), "backward": range(6, -1, -1)}.items()
    ):
        w, u, b = normal(side + 1, 3, 16), normal(side + 3, 4, 16), normal(side + 5, 16)
        params[name] = {"input": {"kernel": w, "bias": b}, "recurrent": u}
        h = c = np.zeros(4)
        for t in order:
            gates = (x[t] @ w + h @ u + b).reshape(4, 4)
            i, f, _, o = scipy.special.expit(gates)
            c = f * c + i * np.tanh(gates[2])
            h = expected[t, side] = o * np.tanh(c)
    ours = jax.jit(BiLstm(4).apply)({"params": params}, x)
    np.testing.assert_allclose(ours, expected.reshape(7, 8), atol=1e-5)


def test_batch_norm_spans_the_clips_of_a_batch():
    clips = normal(0, 3, 50, 1) + np.arange(3).reshape(3, 1, 1)
    variables = {
        "params": {
            "conv": {"kernel": np.ones((1, 1, 1))},
            "norm": {"scale": np.ones(1), "bias": np.zeros(1)},
        },
        "batch_stats": {"norm": {"mean": np.zeros(1), "var": np.ones(1)}},
    }
    block = ConvBlock(1, (1,), train=True, activation=None, use_bias=False)
    apply = functools.partial(block.apply, variables, mutable="batch_stats")
    ours, changed = jax.jit(jax.vmap(apply, axis_name=BATCH_AXIS))(clips)
    np.testing.assert_allclose(ours, (clips - clips.mean()) / clips.std(), atol=1e-4)
    np.testing.assert_allclose(
        changed["batch_stats"]["norm"]["mean"], 0.1 * clips.mean(), atol=1e-6
    )


def test_dropout_drops_its_share_and_keeps_the_mean():
    first, second = (dropout(np.ones(40_000), 0.25, np.uint32(seed)) for seed in (1, 2))
    assert (float((first == 0).mean()), float(first.mean())) == pytest.approx((0.25, 1), abs=0.01)
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.02


def test_temporal_norm_evens_out_pixels_but_keeps_their_colour():
    wave = np.sin(2 * np.pi * 1.5 * np.arange(300) / 30)
    depth = np.outer([0.002, 0.1], [0.3, 1.0, 0.6])
    drift = 1 + 0.001 * np.linspace(0, 1, 300)[:, None, None]
    clip = np.array([[0.8], [0.3]]) * (1 + wave[:, None, None] * depth) * drift
    size = np.std(normalize_per_pixel(clip.astype(np.float32), 30), axis=0)
    np.testing.assert_allclose(size[0], size[1], rtol=0.02)
    np.testing.assert_allclose(size[0] / size[0, 1], [0.3, 1, 0.6], rtol=0.03)


@pytest.mark.parametrize("shape", [(3, 5), (3, 90, 70)])
def test_first_values_equal_flaxs(shape):
    key = jax.random.key(3)
    np.testing.assert_array_equal(
        lecun_normal(key, shape), nn.initializers.lecun_normal()(key, shape)
    )
