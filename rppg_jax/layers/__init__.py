"""Layers that the models share. Each takes one clip, time first and channels last.

    block = SpectralBlock(kernel_size=5)
    variables = block.init(key, x)  # x is (time, channel)
    jax.vmap(block.apply, (None, 0))(variables, batch)

Batch with `vmap`. To let batch norm see the whole batch in training, give it
`axis_name=BATCH_AXIS`; without that, each clip is normalised by itself.

A layer computes in the type of its input, so a model turns to bfloat16 with one cast. Parameters,
normalisation and Fourier transforms stay in float32.
"""

from rppg_jax.compat import keep_old_names
from rppg_jax.layers.blocks import ConvBlock, TanhBlock, max_pool, mean_pool
from rppg_jax.layers.causal import ComplexSsm, RunningNorm
from rppg_jax.layers.conv import (
    Conv,
    PatchConv,
    convolve,
    full_precision,
    split_into_patches,
)
from rppg_jax.layers.conv_forms import Features, Kernel
from rppg_jax.layers.dropout import branch, dropout, dropout_seed
from rppg_jax.layers.factorization import FactorizedAttention
from rppg_jax.layers.frame_attention import attention_mask, frame_head, unit_wave_derivative
from rppg_jax.layers.fusion_stem import FusionStem
from rppg_jax.layers.initializers import lecun_normal
from rppg_jax.layers.mamba import Mamba, selective_scan
from rppg_jax.layers.norm import (
    BATCH_AXIS,
    KERAS_EPSILON,
    TORCH_EPSILON,
    batch_axis,
    batch_norm,
    clip_norm,
    instance_norm,
    layer_norm,
    standardize,
)
from rppg_jax.layers.pixel_statistics import (
    Pixels,
    analyse_coded_pixels,
    analyse_pixels,
    whiten_pixels,
)
from rppg_jax.layers.platform import tracing_for
from rppg_jax.layers.preprocessing import Preprocessing, frame_differences, preprocess
from rppg_jax.layers.recurrent import BiLstm, Lstm
from rppg_jax.layers.region_attention import RegionAttention
from rppg_jax.layers.spectral import SpectralBlock
from rppg_jax.layers.temporal import (
    filter_time,
    moving_mean_matrix,
    normalize_per_pixel,
    relative_change,
    shift_in_groups,
)
from rppg_jax.layers.transformer import (
    Attention,
    BlockConfig,
    FeedForward,
    Tokens,
    TransformerBlock,
    fold_temporal_difference,
)
from rppg_jax.utils.seeds import Seed

__all__ = [
    "BATCH_AXIS",
    "KERAS_EPSILON",
    "TORCH_EPSILON",
    "Attention",
    "BiLstm",
    "BlockConfig",
    "ComplexSsm",
    "Conv",
    "ConvBlock",
    "FactorizedAttention",
    "Features",
    "FeedForward",
    "FusionStem",
    "Kernel",
    "Lstm",
    "Mamba",
    "PatchConv",
    "Pixels",
    "Preprocessing",
    "RegionAttention",
    "RunningNorm",
    "Seed",
    "SpectralBlock",
    "TanhBlock",
    "Tokens",
    "TransformerBlock",
    "analyse_coded_pixels",
    "analyse_pixels",
    "attention_mask",
    "batch_axis",
    "batch_norm",
    "branch",
    "clip_norm",
    "convolve",
    "dropout",
    "dropout_seed",
    "filter_time",
    "fold_temporal_difference",
    "frame_differences",
    "frame_head",
    "full_precision",
    "instance_norm",
    "layer_norm",
    "lecun_normal",
    "max_pool",
    "mean_pool",
    "moving_mean_matrix",
    "normalize_per_pixel",
    "preprocess",
    "relative_change",
    "selective_scan",
    "shift_in_groups",
    "split_into_patches",
    "standardize",
    "tracing_for",
    "unit_wave_derivative",
    "whiten_pixels",
]

# The function hides its module's name here, and `layers.dropout.dropout` has to keep working.
vars(dropout).update(dropout=dropout, branch=branch)


keep_old_names(__name__)
