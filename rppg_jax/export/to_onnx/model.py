"""A whole ONNX model from a function of one clip, or of one frame and a state."""

from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
import onnx
from onnx import helper

import rppg_jax

# Importing these registers their rules.
from rppg_jax.export.to_onnx import control, indexing, products, reductions  # noqa: F401
from rppg_jax.export.to_onnx.graph import Graph, Shape
from rppg_jax.export.to_onnx.interpreter import inline
from rppg_jax.layers import tracing_for
from rppg_jax.layers.norm import BATCH_AXIS

# ONNX Runtime has loaded these since 2022, in its web and mobile builds too.
OPSET, IR_VERSION = 17, 8


def convert(
    function: Callable,
    inputs: Mapping[str, Shape],
    outputs: Sequence[str],
    metadata: Mapping[str, str],
) -> onnx.ModelProto:
    """Raises `Unsupported` at the first primitive that has no rule."""
    # The forms for "cpu" only get round XLA's slow 3D convolutions.
    with tracing_for("onnx"), jax.default_matmul_precision("highest"):
        trace = jax.make_jaxpr(lambda *arrays: function(*arrays), axis_env=[(BATCH_AXIS, 1)])
        traced = trace(*(jax.ShapeDtypeStruct(shape, np.float32) for shape in inputs.values()))
    graph = Graph()
    arguments = [graph.input(shape, np.float32, name) for name, shape in inputs.items()]
    results = zip(inline(graph, traced, arguments), outputs, strict=True)
    model = helper.make_model(
        graph.finish([graph.output(result, name) for result, name in results]),
        opset_imports=[helper.make_opsetid("", OPSET)],
        ir_version=IR_VERSION,
        producer_name="rppg-jax",
        producer_version=rppg_jax.__version__,
    )
    helper.set_model_props(model, dict(metadata))
    onnx.checker.check_model(model)
    return model
