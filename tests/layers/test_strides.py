"""Strides, padding and channel dropout."""

import jax
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal

from rppg_jax import layers


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize(
    ("kernel_size", "padding", "strides"),
    [
        ((3, 3, 3), (1, 0, 0), (1, 2, 2)),
        ((2, 3, 3), (0, 1, 1), (2, 1, 1)),
        ((3, 3), "SAME", (2, 2)),
    ],
)
def test_strided_convolutions_equal_scipys(platform, kernel_size, padding, strides):
    rng = np.random.default_rng(0)
    x, kernel = rng.normal(size=(5, 6, 7, 2)), rng.normal(size=(*kernel_size, 2, 1))
    with layers.tracing_for(platform):
        ours = jax.jit(
            lambda x: layers.convolve(x, jax.numpy.asarray(kernel), padding, strides=strides)
        )(x)
    if len(kernel_size) == 2:
        kernel, padding, strides = kernel[None], (0, 1, 1), (1, *strides)
    padded = np.pad(x, [(cells, cells) for cells in (*padding, 0)])
    expected = scipy.signal.correlate(padded, kernel[..., 0], "valid")
    np.testing.assert_allclose(
        ours, expected[tuple(slice(None, None, s) for s in strides)], atol=1e-4
    )


def test_overlapping_max_pool_equals_scipys():
    x = np.random.default_rng(0).normal(-5, 1, (2, 7, 8, 3)).astype(np.float32)
    expected = scipy.ndimage.maximum_filter(x, (1, 3, 3, 1), mode="nearest")[:, ::2, ::2]
    np.testing.assert_array_equal(
        jax.jit(lambda x: layers.max_pool(x, (1, 3, 3), (1, 2, 2), (0, 1, 1)))(x), expected
    )


def test_dropout_can_take_whole_channels():
    dropped = np.asarray(layers.dropout(np.ones((3, 2, 400), np.float32), 0.25, np.uint32(1), True))
    assert (dropped == dropped[0, 0]).all()
    assert np.mean(dropped == 0) == pytest.approx(0.25, abs=0.06)
