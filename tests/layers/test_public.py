"""Every public layer works by itself, with nothing of the trainer around it."""

import inspect

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from rppg_jax import layers

SERIES, VIDEO = (6, 4), (4, 2, 2, 4)
SMALL = layers.BlockConfig(heads=2, feed_forward=4)
SEED = np.uint32(3)


class Calls(nn.Module):
    """For a function that makes variables."""

    function: object

    @nn.compact
    def __call__(self, x):
        return self.function(x)


class FromFirstState(nn.Module):
    layer: nn.Module

    def __call__(self, x):
        return self.layer(self.layer.init_state(), x, 1 / 30)[1]


MODULES = {
    "Attention": (layers.Attention(SMALL, train=True), VIDEO),
    "BiLstm": (layers.BiLstm(3), SERIES),
    "ComplexSsm": (FromFirstState(layers.ComplexSsm(4, states=2, head_size=2)), SERIES),
    "Conv": (layers.Conv(2, (3, 1, 1)), VIDEO),
    "ConvBlock": (layers.ConvBlock(2, (3,), train=True, pool=(2,)), SERIES),
    "FactorizedAttention": (layers.FactorizedAttention(train=True), VIDEO),
    "FeedForward": (layers.FeedForward(SMALL, train=True), VIDEO),
    "FusionStem": (layers.FusionStem((2, 2), train=True), (3, 8, 8, 3)),
    "Lstm": (layers.Lstm(3), SERIES),
    "Mamba": (layers.Mamba(states=2, bidirectional=True), SERIES),
    "PatchConv": (layers.PatchConv(2, (2,)), SERIES),
    "RegionAttention": (layers.RegionAttention(top_k=2, heads=2, train=True), VIDEO),
    "RunningNorm": (FromFirstState(layers.RunningNorm(SERIES[1:])), SERIES),
    "SpectralBlock": (layers.SpectralBlock(train=True), SERIES),
    "TanhBlock": (layers.TanhBlock(2, (3,), (1,), (2,)), SERIES),
    "TransformerBlock": (layers.TransformerBlock(SMALL, train=True), VIDEO),
    "attention_mask": (Calls(lambda x: layers.attention_mask(x, 1, "mask")), VIDEO),
    "frame_head": (Calls(lambda x: layers.frame_head(x / 99, SEED)), VIDEO),
    "batch_norm": (Calls(lambda x: layers.batch_norm(x, True, "norm")), SERIES),
    "clip_norm": (Calls(lambda x: layers.clip_norm(x, "norm", 1e-5)), SERIES),
    "layer_norm": (Calls(lambda x: layers.layer_norm(x, "norm")), SERIES),
}
FUNCTIONS = {
    "analyse_coded_pixels": (
        lambda x: layers.analyse_coded_pixels(x, 30.0)[1].signals,
        (16, 2, 2, 3),
    ),
    "analyse_pixels": (lambda x: layers.analyse_pixels(x, 30.0).signals, (16, 2, 2, 3)),
    "convolve": (lambda x: layers.convolve(x, jnp.ones((3, 4, 2))), SERIES),
    "dropout": (lambda x: layers.dropout(x, 0.5, layers.branch(SEED, 1)), SERIES),
    "filter_time": (lambda x: layers.filter_time(layers.moving_mean_matrix(6, 1), x), SERIES),
    "fold_temporal_difference": (lambda x: layers.fold_temporal_difference(x, 0.7), (3,) * 5),
    "frame_differences": (layers.frame_differences, VIDEO),
    "instance_norm": (layers.instance_norm, SERIES),
    "preprocess": (lambda x: layers.preprocess(x, "diff-normalized"), VIDEO),
    "shift_in_groups": (lambda x: layers.shift_in_groups(x, 2), VIDEO),
    "unit_wave_derivative": (layers.unit_wave_derivative, (6,)),
    "max_pool": (lambda x: layers.max_pool(x, (2,)), SERIES),
    "mean_pool": (lambda x: layers.mean_pool(x, (2,)), SERIES),
    "normalize_per_pixel": (lambda x: layers.normalize_per_pixel(x, 30.0), SERIES),
    "relative_change": (lambda x: layers.relative_change(x, 30.0), SERIES),
    "split_into_patches": (lambda x: layers.split_into_patches(x, (2,)), SERIES),
    "standardize": (layers.standardize, SERIES),
}
CASES = MODULES | {name: (Calls(function), shape) for name, (function, shape) in FUNCTIONS.items()}
PUBLIC = {name: getattr(layers, name) for name in layers.__all__}


def uniform(*shape):
    return np.random.default_rng(0).uniform(0.2, 0.8, shape).astype(np.float32)


def compiled(function):
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})


def test_every_layer_is_documented_and_has_a_case():
    for name, found in PUBLIC.items():
        if inspect.isfunction(found) or getattr(found, "__module__", "").startswith("rppg_jax"):
            assert found.__doc__, name
            assert name == "Pixels" or not (found.__doc__ or "").startswith(f"{name}("), name
        if inspect.isclass(found) and issubclass(found, nn.Module):
            assert name in MODULES


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_layer_works_alone_under_jit_vmap_and_grad(name):
    (layer, shape), key = CASES[name], jax.random.key(0)
    batch = uniform(2, *shape)
    variables = jax.tree.map(lambda x: uniform(*x.shape), jax.eval_shape(layer.init, key, batch[0]))

    def loss(x):
        y, _ = layer.apply(variables, x, rngs={"dropout": key}, mutable=True)
        return jnp.sum(y * uniform(*y.shape)[::-1])

    losses, gradients = compiled(jax.vmap(jax.value_and_grad(loss)))(batch)
    np.testing.assert_allclose(losses[1], compiled(loss)(batch[1]), rtol=1e-3, atol=1e-3)
    assert np.isfinite(gradients).all()
    assert np.abs(gradients).max() > 0


@pytest.mark.parametrize(("axis_name", "over"), [(None, (1,)), (layers.BATCH_AXIS, (0, 1))])
def test_batch_norm_uses_the_clips_that_it_sees(axis_name, over):
    norm, batch = MODULES["batch_norm"][0], uniform(3, *SERIES)
    variables = norm.init(jax.random.key(0), batch[0])
    run = jax.vmap(lambda x: norm.apply(variables, x, mutable=True)[0], axis_name=axis_name)
    mean, variance = batch.mean(over, keepdims=True), batch.var(over, keepdims=True)
    np.testing.assert_allclose(run(batch), (batch - mean) / np.sqrt(variance + 1e-5), atol=1e-4)


def test_a_transformer_block_without_a_seed_drops_out_by_the_key():
    block, x = MODULES["TransformerBlock"][0], uniform(*VIDEO)
    variables = jax.tree.map(
        lambda x: uniform(*x.shape), jax.eval_shape(block.init, jax.random.key(0), x)
    )
    run = compiled(lambda key: block.apply(variables, x, rngs={"dropout": key}, mutable=True)[0])
    assert not np.allclose(run(jax.random.key(1)), run(jax.random.key(2)))


def test_the_dropout_modules_functions_are_found_under_its_name():
    assert layers.dropout.dropout is layers.dropout
    assert layers.dropout.branch is layers.branch
