"""The chunked scan against the recurrence as it is written."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

from rppg_jax.export.to_onnx.model import convert
from rppg_jax.layers import Mamba, RunningNorm, selective_scan, tracing_for
from rppg_jax.models.registry import find_model


@pytest.fixture(params=["cpu", "gpu"])
def platform(request):
    with tracing_for(request.param):
        yield


def operands(length, channels=3, states=2, longest_dt=1.0):
    rng = np.random.default_rng(length)
    u, b, c = (rng.normal(size=(length, size)) for size in (channels, states, states))
    dt, a = rng.uniform(0, longest_dt, u.shape), -rng.uniform(0.01, 2, (channels, states))
    return [x.astype(np.float32) for x in (u, dt, a, b, c)]


def one_by_one(u, dt, a, b, c, xp=np):
    h, y = np.zeros(a.shape), []
    for t in range(len(u)):
        h = xp.exp(a * dt[t, :, None]) * h + (dt[t] * u[t])[:, None] * b[t]
        y.append(h @ c[t])
    return xp.stack(y)


@pytest.mark.parametrize(
    ("length", "chunk_steps", "block_chunks"),
    [(1, 4, 2), (4, 4, 2), (7, 4, 2), (37, 4, 3), (9, 2, 1), (5000, 128, 32)],
)
def test_the_scan_is_the_recurrence_however_it_is_cut(platform, length, chunk_steps, block_chunks):
    scan = jax.jit(lambda *x: selective_scan(*x, chunk_steps, block_chunks))
    for longest_dt in (0.05, 500.0):  # A long memory, and a decay that float32 rounds to zero.
        given = operands(length, longest_dt=longest_dt)
        expected = one_by_one(*given)
        found = scan(*given)
        np.testing.assert_allclose(found, expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.slow
def test_the_gradient_is_that_of_the_recurrence(platform):
    given, weights = operands(7), operands(7)[0][::-1]
    found, expected = (
        jax.jit(jax.grad(lambda x, scan=scan: jnp.sum(scan(*x) * weights)))(given)
        for scan in (
            functools.partial(selective_scan, chunk_steps=2, block_chunks=2),
            functools.partial(one_by_one, xp=jnp),
        )
    )
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-5)


def test_the_backward_pass_keeps_no_state_for_each_step(platform):
    length, channels, states = 2**15, 16, 16
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in operands(length, channels, states)]
    kept = jax.eval_shape(lambda *x: jax.vjp(selective_scan, *x)[1], *shapes)
    assert 0 < sum(x.size for x in jax.tree.leaves(kept)) < length * channels * states / 2


def iterations(jaxpr):
    """How many loop iterations run one after another."""
    total = 0
    for equation in jaxpr.eqns:
        assert equation.primitive.name != "while"
        inner = sum(map(iterations, jaxprs_in_params(equation.params)))
        total += equation.params["length"] * (1 + inner) if "length" in equation.params else inner
    return total


@pytest.mark.slow
def test_physmamba_takes_few_sequential_iterations_on_an_accelerator():
    model = find_model("physmamba")
    clip = jax.ShapeDtypeStruct(model.spec.clip_shape, jnp.float32)
    counts = {}
    for platform in ("onnx", "gpu"):  # The first has the CPU's scan, and no other loop.
        with tracing_for(platform):
            gradient = jax.grad(lambda *inputs: model.apply(*inputs).sum())
            counts[platform] = iterations(jax.make_jaxpr(gradient)(model.shapes, clip).jaxpr)
    assert counts["gpu"] <= 128 and counts["onnx"] > 50_000


@pytest.mark.parametrize("bidirectional", [False, True])
def test_only_a_bidirectional_layer_sees_the_future(bidirectional):
    layer, x = Mamba(states=2, bidirectional=bidirectional), operands(12, channels=4)[0]
    rng = np.random.default_rng(0)
    shapes = jax.eval_shape(layer.init, jax.random.key(0), x)
    variables = jax.tree.map(lambda like: np.float32(rng.normal(size=like.shape)), shapes)
    changed = x + (np.arange(12) == 8)[:, None]
    before, after = (jax.jit(layer.apply)(variables, series) for series in (x, changed))
    assert np.array_equal(before[:8], after[:8]) != bidirectional
    assert not np.array_equal(before[11], after[11])


def test_a_running_norm_stays_finite_after_a_long_gap():
    layer, x = RunningNorm((3,)), operands(6)[0]
    state, variables = layer.init_with_output(jax.random.key(0), method="init_state")
    state, y = layer.apply(variables, state, x, 5.0)
    assert np.isfinite(y).all() and (state["variance"] >= 0).all()


def test_blocks_and_chunks_export_as_loops_within_a_loop(monkeypatch):
    monkeypatch.setenv("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    u, dt, a, b, c = operands(37)
    model = convert(
        lambda u: selective_scan(u, dt * u**2, a, b, c, 4, 3), {"clips": u.shape}, ["output"], {}
    )
    session = onnxruntime.InferenceSession(model.SerializeToString())
    (found,) = session.run(None, {"clips": np.stack([u, u[::-1]])})
    expected = [one_by_one(x, dt * x**2, a, b, c) for x in (u, u[::-1])]
    np.testing.assert_allclose(found, expected, atol=1e-4)
