"""A whole ONNX model from a function of one clip."""

from collections.abc import Callable, Mapping

import jax
import numpy as np
import onnx
from onnx import helper

import rppg_jax

# Importing these registers their rules.
from rppg_jax.export.to_onnx import control, indexing, products, reductions  # noqa: F401
from rppg_jax.export.to_onnx.graph import Graph, Shape
from rppg_jax.export.to_onnx.interpreter import inline
from rppg_jax.layers.conv import tracing_for
from rppg_jax.layers.norm import BATCH_AXIS

# ONNX Runtime has loaded these since 2022, in its web and mobile builds too.
OPSET, IR_VERSION = 17, 8
INPUT, OUTPUT = "clips", "output"


def convert(function: Callable, clip_shape: Shape, metadata: Mapping[str, str]) -> onnx.ModelProto:
    """Raises `Unsupported` at the first primitive that has no rule."""
    # The forms for "cpu" only get round XLA's slow 3D convolutions.
    with tracing_for("gpu"), jax.default_matmul_precision("highest"):
        trace = jax.make_jaxpr(lambda clip: function(clip), axis_env=[(BATCH_AXIS, 1)])
        traced = trace(jax.ShapeDtypeStruct(clip_shape, np.float32))
    graph = Graph()
    (output,) = inline(graph, traced, [graph.input(clip_shape, np.float32, INPUT)])
    model = helper.make_model(
        graph.finish([graph.output(output, OUTPUT)]),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="rppg-jax",
        producer_version=rppg_jax.__version__,
    )
    helper.set_model_props(model, dict(metadata))
    onnx.checker.check_model(model)
    return model
