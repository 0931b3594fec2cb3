"""Every network gives the same outputs and gradients by an accelerator's code path as by the
CPU's. Both paths run on the CPU here: no real accelerator is tried."""

import jax
import numpy as np
import pytest

from rppg_jax.layers import BATCH_AXIS, channels, conv_chunks, conv_forms, tracing_for
from tests.support.models import NEURAL, random_clips, random_variables, small_model

# It has no layer with a form for the CPU.
ONE_PATH = "skinmix"


def traced(model, platform, *inputs):
    """A training batch's waves and batch statistics, and the gradients of weights and pixels."""

    def loss(params, clips, variables):
        def of_clip(clip):
            own, rngs = variables | {"params": params}, {"dropout": jax.random.key(0)}
            return model.module.apply(own, clip, train=True, rngs=rngs, mutable=["batch_stats"])

        waves, statistics = jax.vmap(of_clip, axis_name=BATCH_AXIS)(clips)
        return (waves * np.random.default_rng(0).normal(size=waves.shape)).sum(), (
            waves,
            statistics,
        )

    with tracing_for(platform):
        return jax.jit(jax.grad(loss, (0, 1), has_aux=True)).lower(*inputs)


def assert_close(ours, native, share):
    """Each array by its own scale. A bias before a norm has a gradient of rounding errors alone."""
    largest = max(np.abs(leaf).max() for leaf in jax.tree.leaves(native))
    assert 0 < largest < np.inf

    def compare(path, a, b):
        scale = max(np.abs(b).max(), 0.01 * largest)
        np.testing.assert_allclose(a, b, atol=share * scale, err_msg=jax.tree_util.keystr(path))

    jax.tree.map_with_path(compare, ours, native)


@pytest.mark.slow
@pytest.mark.parametrize("name", NEURAL)
def test_outputs_and_gradients_are_the_same(name, monkeypatch):
    # The tiny sizes take the forms that the real ones do.
    monkeypatch.setattr(conv_forms, "FEW_PATCHES", 0)
    monkeypatch.setattr(channels, "MANY_PIXELS", 0)
    if name == "physnet":  # This one is slow to compile, and the same in every network.
        monkeypatch.setattr(conv_chunks, "WINOGRAD_PRODUCTS", 100_000)
    model = small_model(name)
    variables = random_variables(model)
    inputs = variables["params"], random_clips(model.spec, 2), variables
    programs = [traced(model, platform, *inputs) for platform in ("cpu", "tpu")]

    cpu, accelerator = (program.as_text() for program in programs)
    if cpu == accelerator:
        assert name == ONE_PATH
        return
    assert "kernel_gradient" not in accelerator
    assert "kernel_gradient" in cpu or model.spec.height <= 8
    (gradients, outputs), (native_gradients, native_outputs) = (
        program.compile({"xla_backend_optimization_level": 0})(*inputs) for program in programs
    )
    assert_close(outputs, native_outputs, 1e-3)
    for ours, native in zip(gradients, native_gradients, strict=True):
        assert_close(ours, native, 5e-3)
