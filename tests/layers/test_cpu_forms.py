"""The CPU's convolutions and norms against XLA's and Flax's own, which accelerators keep."""

import functools
import os
import subprocess
import sys

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P

from rppg_jax.layers import channels, conv_chunks, conv_forms, convolve, tracing_for
from rppg_jax.layers.blocks import ConvBlock
from rppg_jax.layers.norm import BATCH_AXIS, instance_norm, standardize


@pytest.fixture(autouse=True)
def small_clips_count_as_large(monkeypatch):
    monkeypatch.setattr(conv_forms, "FEW_PATCHES", 0)
    monkeypatch.setattr(conv_forms, "TINY_FRAME_PIXELS", 0)
    monkeypatch.setattr(conv_chunks, "CHUNK_VALUES", 6000)
    monkeypatch.setattr(conv_chunks, "WINOGRAD_PRODUCTS", 0)
    monkeypatch.setattr(channels, "MANY_PIXELS", 0)


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape).astype(np.float32)


def assert_same_on_both(function, *inputs, share=2e-5):
    found = []
    for platform in ("cpu", "gpu"):
        with tracing_for(platform):
            found.append(jax.tree.leaves(jax.jit(lambda *x: function(*x))(*inputs)))
    for ours, native in zip(*found, strict=True):
        assert ours.dtype == native.dtype
        np.testing.assert_allclose(
            np.float32(ours), np.float32(native), atol=share * float(np.abs(native).max())
        )


def with_gradients(function):
    def both(*inputs):
        y, pull = jax.vjp(function, *inputs)
        return y, pull(normal(9, *y.shape).astype(y.dtype))

    return both


def drawn_layer(seed):
    rng = np.random.default_rng(seed)
    kernel_size = tuple(rng.choice([1, 2, 3, 3, 5], 3).tolist())
    padding = ["SAME", "VALID", tuple(rng.integers(0, 3, 3).tolist())][seed % 3]
    strides = tuple(rng.integers(1, 4, 3).tolist()) if seed % 2 else ()
    size, (inputs, outputs) = rng.integers(5, 14, 3), rng.choice([1, 3, 8, 12, 26], 2)
    return (*size, inputs), (*kernel_size, inputs, outputs), padding, strides


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 14))]
)
def test_a_convolution_and_its_gradients_equal_xlas_own(seed):
    clip, kernel, padding, strides = drawn_layer(seed)
    layer = jax.vmap(functools.partial(convolve, padding=padding, strides=strides), (0, None))
    assert_same_on_both(with_gradients(layer), normal(0, 2, *clip), normal(1, *kernel))


@pytest.mark.parametrize(
    ("size", "kernel_size", "padding"),
    [((4, 3), (3, 3, 2), "SAME"), ((5, 6), (2, 3, 5), "VALID"), ((2, 2), (1, 3, 3), (1, 2, 1))],
)
def test_tiny_frames_take_one_matrix_product(size, kernel_size, padding, monkeypatch):
    monkeypatch.setattr(conv_forms, "TINY_FRAME_PIXELS", 64)
    layer = functools.partial(convolve, padding=padding)
    x, kernel = normal(0, 6, *size, 3), normal(1, *kernel_size, 3, 4)
    assert "conv_general" not in str(jax.make_jaxpr(layer)(x, kernel))
    assert_same_on_both(with_gradients(layer), x, kernel)


@pytest.mark.parametrize("frames", [19, pytest.param(16, marks=pytest.mark.slow)])
def test_winograds_form_keeps_a_faint_change_on_a_bright_level(frames):
    x, kernel = 0.6 + 1e-3 * normal(0, frames, 8, 8, 8), normal(1, 3, 2, 1, 8, 8)
    with tracing_for("cpu"):
        program = jax.jit(lambda x: convolve(x, kernel)).lower(x).as_text()
    assert program.count("stablehlo.convolution") == 6
    assert_same_on_both(convolve, x, kernel, share=3e-6)


def squares(x, kernel):
    return (convolve(x, kernel) ** 2).sum()


def in_shard_map(x, kernel):
    mesh = jax.make_mesh((1,), ("data",), (AxisType.Auto,))
    gradient = jax.grad(lambda kernel, x: squares(x[0], kernel))
    return jax.shard_map(gradient, mesh=mesh, in_specs=(P(), P("data")), out_specs=P())(kernel, x)


def exported_for_any_batch(x, kernel):
    like = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("batch"), *x.shape[1:]), x.dtype)
    batched = jax.jit(jax.vmap(lambda *inputs: convolve(*inputs), (0, None)))
    return jax.export.export(batched)(like, jax.typeof(kernel)).call(x, kernel)


TRANSFORMS = {
    "export": lambda x, k: exported_for_any_batch(x, k[0]),
    "shard_map": lambda x, k: in_shard_map(x, k[0]),
    "forward mode": lambda x, k: jax.jvp(convolve, (x[0], k[0]), (x[1], k[1])),
    "an ensemble": lambda x, k: jax.vmap(convolve, (None, 0))(x[0], k),
    "a gradient for each clip": lambda x, k: jax.vmap(jax.grad(squares, 1), (0, None))(x, k[0]),
    "a gradient penalty": lambda x, k: jax.grad(lambda k: (jax.grad(squares)(x[0], k) ** 2).sum())(
        k[0]
    ),
    "a Hessian-vector product": lambda x, k: jax.jvp(
        jax.grad(squares, (0, 1)), (x[0], k[0]), (x[1], k[1])
    ),
    "an ensemble's gradients": lambda x, k: jax.vmap(jax.grad(squares, (0, 1)))(x, k),
    "remat in a scan": lambda x, k: jax.grad(
        lambda k: jax.lax.map(jax.checkpoint(lambda clip: squares(clip, k)), x).sum()
    )(k[0]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TRANSFORMS)
def test_any_transformation_works(name):
    assert_same_on_both(TRANSFORMS[name], normal(0, 2, 9, 6, 7, 3), normal(1, 2, 3, 3, 3, 3, 4))


ON_TWO_DEVICES = r"""
import re, jax, numpy as np
from rppg_jax.layers import convolve, tracing_for

rng, mesh = np.random.default_rng(0), jax.sharding.Mesh(np.array(jax.devices()), ("data",))
x, kernel = (np.float32(rng.random(shape)) for shape in [(4, 8, 9, 9, 4), (3, 3, 3, 4, 4)])
x = jax.device_put(x, jax.NamedSharding(mesh, jax.P("data")))
programs = []
for platform in ("cpu", "gpu"):
    with tracing_for(platform):
        gradient = jax.grad(lambda k, x: (jax.vmap(lambda clip: convolve(clip, k))(x) ** 2).sum())
        programs.append(jax.jit(gradient).lower(kernel, x).compile())
np.testing.assert_allclose(*(program(kernel, x) for program in programs), rtol=1e-4)
(sent,) = re.findall(r"= (.*) all-\w+\(", programs[0].as_text())
assert "9,9" not in sent, sent
"""


@pytest.mark.slow
def test_two_devices_exchange_gradients_and_not_clips():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    subprocess.run([sys.executable, "-c", ON_TWO_DEVICES], env=os.environ | flags, check=True)


@pytest.mark.slow
def test_half_precision_keeps_its_type():
    x, kernel = normal(0, 9, 6, 7, 8).astype(jnp.bfloat16), normal(1, 3, 3, 3, 8, 4)
    assert_same_on_both(with_gradients(convolve), x, kernel, share=2e-2)


def test_an_accelerator_gets_one_native_convolution():
    with tracing_for("tpu"):
        program = jax.make_jaxpr(lambda x, k: convolve(x, k))(
            normal(0, 9, 6, 7, 3), normal(1, 3, 3, 3, 3, 4)
        )
    names = [equation.primitive.name for equation in program.eqns]
    assert [name for name in names if "convolution" in name or "conv_" in name] == [
        "conv_general_dilated"
    ]


def test_batch_norm_equals_flaxs_in_training():
    block, clips = ConvBlock(3, (1, 1, 1), True, nn.tanh), 2 + normal(0, 2, 4, 5, 6, 3)

    def outcomes(clips):
        variables = block.init(jax.random.key(0), clips[0])
        apply = functools.partial(block.apply, variables, mutable="batch_stats")
        batch = jax.vmap(apply, axis_name=BATCH_AXIS)
        return variables, batch(clips)[1], with_gradients(lambda x: batch(x)[0])(clips)

    assert_same_on_both(outcomes, clips)


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize(
    ("norm", "epsilon"), [(instance_norm, 1e-5), (lambda x: standardize(x, (0, 1, 2)), 0)]
)
def test_a_norm_over_the_clip_equals_its_definition(platform, norm, epsilon):
    def plain(x):
        mean, variance = (f(x, (0, 1, 2), keepdims=True) for f in (jnp.mean, jnp.var))
        return (x - mean) / jnp.sqrt(variance + epsilon)

    x = 3 + normal(0, 4, 5, 6, 3) * np.float32([[[[0.1, 1, 5]]]])
    with tracing_for(platform):
        (y, (gradient,)), (expected, (slope,)) = (
            jax.jit(with_gradients(f))(x) for f in (norm, plain)
        )
    np.testing.assert_allclose(y, expected, atol=1e-4)
    np.testing.assert_allclose(gradient, slope, atol=1e-3)
