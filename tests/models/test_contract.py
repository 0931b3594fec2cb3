"""What the trainer and the evaluator rely on, for every model."""

import jax
import numpy as np
import pytest

import rppg_jax
from rppg_jax.layers import tracing_for
from rppg_jax.layers.norm import BATCH_AXIS
from rppg_jax.losses import negative_pearson
from rppg_jax.models.registry import BUILT_IN
from tests.support.models import (
    NEURAL,
    SMALL,
    random_clips,
    random_variables,
    small_model,
    write_random_weights,
)


def assert_same(actual, expected, tolerance=2e-3):
    assert np.std(expected) > 0
    np.testing.assert_allclose(actual, expected, atol=tolerance * np.std(expected) + 1e-7)


def compiled(function):
    """XLA rewrites and fuses as ever; only LLVM's slow polishing is left out."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def training_loss(model):
    def of_batch(variables, clips):
        def of_clip(clip):
            wave, _ = model.module.apply(
                variables, clip, train=True, rngs={"dropout": jax.random.key(0)}, mutable=True
            )
            return negative_pearson(wave, np.sin(np.arange(len(clip), dtype=np.float32)))

        return jax.vmap(of_clip, axis_name=BATCH_AXIS)(clips).mean()

    return of_batch


def test_no_model_is_left_out():
    assert set(SMALL) == set(BUILT_IN)


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
def test_eager_jitted_batched_and_reloaded_agree(name, tmp_path):
    model, path = small_model(name), tmp_path / "w.safetensors"
    variables, clips = write_random_weights(path, model), random_clips(model.spec, 3)
    eager = np.stack([model.apply(variables, clip) for clip in clips])
    assert (eager.shape, eager.dtype) == ((3, model.spec.frames), np.float32)

    loaded = rppg_jax.load(path)
    assert loaded.trained.architecture == model
    assert jax.tree.all(jax.tree.map(np.array_equal, loaded.trained.variables, variables))
    assert_same(loaded.batched(clips), eager)


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
def test_gradients_are_finite_on_flat_and_black_clips(name):
    model = small_model(name)
    variables, lively = random_variables(model), random_clips(model.spec, 2)
    gradient = compiled(jax.value_and_grad(training_loss(model), argnums=(0, 1)))
    for clips in (np.zeros_like(lively), np.full_like(lively, 0.5), lively):
        loss, (by_variable, by_pixel) = gradient(variables, clips)
        assert all(np.isfinite(x).all() for x in jax.tree.leaves((loss, by_variable, by_pixel)))
    assert np.abs(by_pixel).max() > 0
    kernels = jax.tree.leaves_with_path(by_variable.get("params", {}))
    assert not [path for path, x in kernels if x.ndim > 1 and not np.abs(x).max()]


@pytest.mark.slow
@pytest.mark.parametrize("name", NEURAL)
def test_bfloat16_is_used_and_stays_close(name):
    exact, quick = small_model(name), small_model(name, dtype="bfloat16")
    variables, clip = random_variables(exact), random_clips(exact.spec, 1)[0]
    expected, actual = (jax.jit(model.apply)(variables, clip) for model in (exact, quick))
    assert actual.dtype == np.float32
    assert 0 < np.abs(actual - expected).max() < 0.1 * np.abs(expected).max()


@pytest.mark.slow
@pytest.mark.parametrize("name", NEURAL)
def test_rematerialisation_keeps_the_variables_and_is_traced(name):
    plain, lean = small_model(name), small_model(name, remat=True)
    assert lean.shapes == plain.shapes
    inputs = random_variables(plain), random_clips(plain.spec, 2)
    with tracing_for("gpu"):  # The CPU's form of a large convolution is always computed again.
        programs = [str(jax.make_jaxpr(jax.grad(training_loss(m)))(*inputs)) for m in (plain, lean)]
    # Mamba's scan is always computed again.
    assert programs[0].count("prevent_cse") < programs[1].count("prevent_cse")
    assert ("prevent_cse" in programs[0]) == ("mamba" in name)


@pytest.mark.slow
def test_rematerialisation_gives_the_same_gradient():
    plain, lean = small_model("physformer"), small_model("physformer", remat=True)
    inputs = random_variables(plain), random_clips(plain.spec, 2)
    expected, actual = (
        compiled(jax.grad(training_loss(model)))(*inputs)["params"]["stem_0"]["conv"]["kernel"]
        for model in (plain, lean)
    )
    assert_same(actual, expected)
