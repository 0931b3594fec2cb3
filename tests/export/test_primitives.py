"""What a researcher's own model may use gives the same in ONNX Runtime as in JAX."""

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import onnx
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax import lax
from scipy import special

from rppg_jax.export.to_onnx.interpreter import Unsupported
from rppg_jax.export.to_onnx.model import convert

SHAPE = (6, 5, 4, 3)
RNG = np.random.default_rng(0)
CLIPS = RNG.normal(size=(3, *SHAPE)).astype(np.float32)
MATRIX = RNG.normal(size=(3, 3)).astype(np.float32)


def layer(module, x, *args, **kwargs):
    """A Flax layer with random weights."""
    rng = np.random.default_rng(1)
    shapes = jax.eval_shape(lambda x: module.init(jax.random.key(0), x, *args, **kwargs), x)

    def draw(path, like):
        values = rng.normal(0, 0.3, like.shape).astype(np.float32)
        return 1 + values**2 if path[-1].key == "var" else values

    return module.apply(jax.tree.map_with_path(draw, shapes), x, *args, **kwargs)


def convolutions(x):
    yield layer(nn.Conv(4, (3,), strides=2, padding="CAUSAL"), x[:, 0, 0])
    yield layer(nn.Conv(6, (2, 3), kernel_dilation=(2, 1), feature_group_count=3), x)
    yield layer(nn.Conv(2, (3, 3, 2), strides=(2, 1, 2), padding="VALID"), x)
    yield layer(nn.Conv(2, (3, 3), padding="CIRCULAR"), x)
    yield layer(nn.Conv(2, (2,), padding=[(-1, 2)]), x)
    yield layer(nn.ConvTranspose(2, (4, 1, 1), strides=(2, 1, 1)), x)
    yield layer(nn.ConvTranspose(2, (3, 2), strides=(3, 2), transpose_kernel=True), x)
    yield jnp.convolve(x[:, 0, 0, 0], x[:3, 1, 1, 1], "same")


def products(x):
    yield layer(nn.Dense(2), x)
    yield jnp.einsum("thwc,shwc->hts", x, x)
    yield jnp.einsum("dc,thwc->wd", MATRIX, x)
    yield jnp.einsum("cd,thwc->cdt", MATRIX, x)
    yield jnp.outer(x[0, 0, 0], x[1, 1, 1]) + x[0, 0, 0] @ x[1, 0, 0]
    tokens = x.reshape(1, 6, -1)[..., :8]
    yield layer(nn.MultiHeadAttention(2), tokens, mask=nn.make_causal_mask(tokens[..., 0]))
    yield jax.nn.dot_product_attention(x, x, x, is_causal=True)
    yield layer(nn.Embed(3, 2), x.argmax(-1))


def pools_and_norms(x):
    yield nn.max_pool(x - 3, (3, 2), (2, 1), "SAME")
    yield nn.avg_pool(x, (2, 3, 2), (2, 1, 2), "SAME", count_include_pad=False)
    yield lax.reduce_window(x, np.inf, lax.min, (2, 1, 1, 1), (1,) * 4, "VALID", None, (2, 1, 1, 1))
    for norm in (nn.LayerNorm(), nn.RMSNorm(), nn.GroupNorm(3), nn.InstanceNorm()):
        yield layer(norm, x)
    yield layer(nn.BatchNorm(use_running_average=True), x)
    yield layer(nn.WeightNorm(nn.Dense(2)), x)
    yield x - lax.pmean(x.mean(), "batch")


def elementwise(x):
    x = x[0, :2].ravel()
    names = "relu relu6 elu selu celu gelu silu softplus soft_sign mish leaky_relu hard_swish "
    names += "hard_tanh log_sigmoid softmax log_softmax glu standardize logsumexp"
    yield from (getattr(jax.nn, name)(x) for name in names.split())
    names = "sin cos tan sinh cosh arctan arcsinh exp2 expm1 cbrt sign floor ceil round isfinite"
    yield from (getattr(jnp, name)(x) for name in names.split())
    yield from (jax.nn.gelu(x, approximate=False), jnp.arctan2(x, x[::-1]), lax.round(x))
    yield from (1e4 * jnp.log1p(1e-4 * x), 1e4 * jnp.expm1(1e-4 * x), jnp.log1p(x * x))
    yield from (x**3, (2 + x * x) ** -2, jnp.abs(x) ** 0.3, x % 0.7, lax.clamp(-0.5, x, 0.5))
    whole = (3 * x).astype(int)
    yield from (whole // 2, whole % 3, (x > 0) ^ (whole != 1), jnp.where(x > 0, x > 1, x < -1))
    yield jnp.nan_to_num(jnp.log(x))
    yield from (jnp.log2(1 + x * x), jnp.log10(1 + x * x), jnp.polyval(jnp.array([2.0, -1, 3]), x))
    yield from (jnp.sinc(x), jnp.logaddexp2(x, 1), jnp.hypot(x, 2), jnp.deg2rad(x))


def movement(x):
    yield from (x[::-2, 1:4:2], x.T, jnp.roll(x, 2, 0), jnp.tile(x, (2, 1, 1, 2)), x[:0])
    yield from (jnp.pad(x, 1, mode) for mode in ("constant", "edge", "reflect", "wrap"))
    yield lax.pad(x, x[0, 0, 0, 0], [(1, -1, 1), (-2, 1, 0), (0, 0, 2), (0, 0, 0)])
    yield jnp.pad(x > 0, 1)
    yield jnp.concatenate([x, jnp.ones((2, 5, 4, 3)), x[:0]])
    yield jnp.stack(jnp.unstack(x, axis=1), -1)
    yield from (x.repeat(2, axis=1), jnp.repeat(x, np.array([2, 0, 1]), axis=3))
    many = x.reshape(2, 3, 5, 2, 2, 3)
    yield (many * many[:, :1, :, :1]).transpose(5, 3, 1, 4, 2, 0)[:, ::-1].max(axis=(1, 4))
    for method in ("nearest", "linear", "cubic"):
        yield jax.image.resize(x, (9, 3, 4, 3), method)


def indexing(x):
    at, found = np.array([4, 0, 4, -1]), x[:, 0, 0].argmax(-1)
    yield from (x[at], x[at, :2, 1], x[at, :, at % 4], x[:, found], x[found[0]], jnp.diag(x[0, 0]))
    yield jnp.take(x, found * 4, axis=1, mode="fill", fill_value=7)
    yield jnp.take_along_axis(x, x.argmin(1, keepdims=True), 1)
    yield jnp.asarray(MATRIX)[found]
    yield lax.dynamic_slice(x, (3 * found[0], 1, found[1], 0), (2, 2, 2, 3))
    yield lax.dynamic_update_slice(x, x[:2, :2], (3 * found[0], 1, 0, 0))
    yield from (x.at[1:5:2, :, 0].set(1.5), x.at[..., 1].mul(x[..., 0]), x.at[at].add(x[:4]))
    yield from (x.at[at].max(x[1:5]), x.at[np.array([1, 9]), 2].set(x[:2, 0]))
    yield from (x.at[found[0]].set(x[5]), jnp.zeros(3).at[found].add(x[:, 1, 1, 1]))


def reductions(x):
    yield from (x.sum((0, 2)), x.var(), x.min(1), x.prod(-1), (x > 2).any(0), (x > -2).all())
    yield from (x.ravel()[:359].sum(), (x > 0).sum(), jnp.linalg.norm(x, axis=0))
    yield from (x.cumsum(0), lax.cumsum(x, 1, reverse=True), x.cumprod(2), lax.cummax(x, 0))
    yield from (jnp.sort(x, 1), jnp.argsort(jnp.round(x), 0), jnp.median(x, 0), *lax.top_k(x, 2))


def fourier(x):
    spectrum = jnp.fft.rfft(x, axis=0)
    yield from (jnp.abs(spectrum), jnp.angle(spectrum[1:3]), jnp.fft.irfft(spectrum * 1j, axis=0))
    yield jnp.fft.irfft(jnp.fft.rfft(x, axis=1) * np.array([1, 2j, 3]), 5, axis=1)
    yield jnp.fft.irfft2(jnp.fft.rfft2(x, axes=(0, 1)) ** 2, (6, 5), axes=(0, 1))
    yield jnp.fft.ifftn(jnp.fft.fftshift(jnp.fft.fftn(x))).imag
    mixed = (spectrum.conj() @ (MATRIX + 1j * MATRIX.T)) / (3 + jnp.exp(1j * x[:4]))
    yield jnp.where(x[:4] > 0, mixed, 0).at[0].set(0).mean(1).imag
    yield jnp.pad((x + 0j)[np.array([1, 0])], 1).real


def loops(x):
    series = x[:, 0, 0]

    def step(state, value):
        state = jnp.tanh(state @ MATRIX + value + series[0])
        return state, (state.sum(), value)

    for reverse in (False, True):
        yield from jax.tree.leaves(lax.scan(step, jnp.zeros(3), series, reverse=reverse))
    yield lax.scan(lambda z, v: (0.9j * z + v, z), jnp.zeros(3, complex), series)[1].imag
    yield lax.fori_loop(1, 6, lambda i, y: y.at[i].add(0.5 * y[i - 1]), series)
    yield lax.map(lambda frame: lax.map(jnp.cumsum, frame), x)
    yield from lax.while_loop(lambda s: s[0] < 9, lambda s: (2 * s[0], s[1] + 1), (x.max() ** 2, 0))
    yield lax.cond(x[0, 0, 0, 0] > 0, jnp.sin, lambda x: jnp.ones_like(x), x)
    yield lax.switch(series[0].argmax(), [jnp.sin, jnp.cos, jnp.tanh], series)
    yield layer(nn.Bidirectional(nn.RNN(nn.OptimizedLSTMCell(2)), nn.RNN(nn.GRUCell(2))), series)


def wrappers(x):
    clipped = jax.custom_vjp(jnp.sin)
    clipped.defvjp(lambda x: (jnp.sin(x), None), lambda _, grad: (grad.clip(-1, 1),))
    yield from (clipped(x), jax.checkpoint(jnp.cos)(x), jax.jit(lax.stop_gradient)(x))
    yield jax.grad(lambda x: jnp.tanh(x * x[0]).sum())(x)
    yield x + jax.random.uniform(jax.random.key(0), (3,))
    yield jnp.ones(2)


FAMILIES = (
    *(convolutions, products, pools_and_norms, elementwise, movement),
    *(indexing, reductions, fourier, loops, wrappers),
)


def converted(function, shape):
    return convert(function, {"clips": shape}, ["output"], {})


def in_onnx(load, function, clips):
    model = converted(function, clips.shape[1:])
    onnx.checker.check_model(model, full_check=True)
    return load(model.SerializeToString()).run(None, {"clips": clips})[0]


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_each_use_agrees_with_jax(family, onnx_session):
    def flat(x):
        return [jnp.ravel(y).astype(jnp.float32) for y in family(x)]

    with jax.numpy_rank_promotion("allow"):
        found = in_onnx(onnx_session, lambda x: jnp.concatenate(flat(x)), CLIPS)
        traced = jax.jit(jax.vmap(flat, axis_name="batch")).lower(CLIPS[:1])
    alone = traced.compile({"xla_backend_optimization_level": 0})
    expected = [np.concatenate(y) for y in zip(*(alone(x[None]) for x in CLIPS), strict=True)]
    ends = np.cumsum([y.shape[1] for y in expected])
    for use, (a, b) in enumerate(zip(np.split(found, ends[:-1], 1), expected, strict=True)):
        np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-4, err_msg=f"use {use}")


@given(sizes=st.lists(st.integers(1, 3), min_size=1, max_size=7), data=st.data())
def test_any_transpose_and_sum_agree_with_numpy(sizes, data, onnx_session):
    order = data.draw(st.permutations(range(len(sizes))))
    axes = tuple(data.draw(st.sets(st.sampled_from(order))))
    clips = np.random.default_rng(0).normal(size=(2, *sizes)).astype(np.float32)
    found = in_onnx(onnx_session, lambda x: x.transpose(order).sum(axes), clips)
    np.testing.assert_allclose(found, [x.transpose(order).sum(axes) for x in clips], atol=1e-4)


def test_a_complex_fill_value_keeps_both_parts(onnx_session):
    def taken(x):
        z = jnp.take(lax.complex(x, -x), np.array([1, 9]), mode="fill", fill_value=7 + 2j)
        return jnp.stack([z.real, z.imag])

    found = in_onnx(onnx_session, taken, np.float32([[3, 4]]))
    assert found.tolist() == [[[4, 7], [-4, 2]]]


def test_a_mean_over_a_clip_is_far_finer_than_the_pulse(onnx_session):
    clips = np.random.default_rng(0).normal(0.7, 0.001, (1, 449, 16, 16, 3)).astype(np.float32)
    found = in_onnx(onnx_session, lambda x: x.mean(axis=(0, 1, 2)), clips)
    assert np.abs(found - clips.mean(axis=(1, 2, 3), dtype=np.float64)).max() < 3e-7


@pytest.mark.parametrize(
    ("function", "exact", "values"),
    [
        (jax.nn.sigmoid, special.expit, [-200, -60, -25, -17, -9, 0, 200]),
        (jax.nn.softplus, lambda x: np.logaddexp(x, 0), [-60, -17, -4, 0, 200]),
        (jnp.exp, np.exp, [-60, -17, 0, 60]),
        (jnp.tanh, np.tanh, [-1e-9, 1e-6, 1e-3, 30]),
        (jnp.expm1, np.expm1, [-200, -1e-9, 1e-6, 1e-3, 30]),
        (jnp.log1p, np.log1p, [-0.9, -1e-9, 1e-6, 0.049, 0.051, 1e9]),
    ],
)
def test_tiny_results_keep_their_digits(function, exact, values, onnx_session):
    """A model may scale them up again, as an attention mask that is divided by its mean is."""
    x = np.float32([values])
    found = in_onnx(onnx_session, function, x)
    np.testing.assert_allclose(found, exact(np.float64(x)), rtol=1e-5, atol=1e-35)


def test_long_loops_and_transforms_and_repeated_constants_leave_the_file_small():
    def function(x):
        x = jnp.fft.irfft(jnp.fft.rfft(x)) + np.ones(2000, np.float32)
        for _ in range(8):
            x *= np.linspace(0, 1, 2000, dtype=np.float32)
        return lax.scan(lambda total, value: (total + value, total), 0.0, x, reverse=True)[1]

    assert converted(function, (2000,)).ByteSize() < 100_000


def test_an_unsupported_primitive_is_named_unless_nothing_needs_it():
    def unused(x):
        jax.debug.print("{}", lax.lgamma(x))
        return x

    assert len(converted(unused, (3,)).graph.node) == 1
    with pytest.raises(Unsupported) as raised:
        converted(lambda x: lax.map(lambda v: lax.lgamma(v), x), (3,))
    assert raised.value.primitive == "lgamma"
    assert raised.value.line.startswith(f"{__file__}:")
