"""Export the shipped weights to ONNX, for `rppg predict`, after they or their model change.

python -m experiments.export_shipped [--models NAME ...]

Each clip length needs a graph of its own. So that the weights ship only once, a graph takes them as
inputs, under their names in the `.safetensors` file.
"""

import gzip
import itertools
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import onnx
import tyro
from onnx import helper, numpy_helper

import rppg_jax
from rppg_jax.export import export_model
from rppg_jax.weights import SHIPPED, read_weights

SHIPPED_GRAPHS = SHIPPED / "onnx"

# A smaller constant takes less room than the nodes that would fetch it.
LEAST_VALUES = 64


def _origin(
    constant: np.ndarray, arrays: Mapping[str, np.ndarray]
) -> tuple[str, tuple[int, ...]] | None:
    """The weight that holds these values, and the order of its axes that lays them out so."""
    for name, array in arrays.items():
        if array.size == constant.size >= LEAST_VALUES and array.dtype == constant.dtype:
            for axes in itertools.permutations(range(array.ndim)):
                if np.array_equal(array.transpose(axes).ravel(), constant.ravel()):
                    return name, axes
    return None


def take_weights_as_inputs(graph: onnx.GraphProto, arrays: Mapping[str, np.ndarray]) -> None:
    for tensor in list(graph.initializer):
        if not (origin := _origin(numpy_helper.to_array(tensor), arrays)):
            continue
        (name, axes), constant = origin, tensor.name
        if all(each.name != name for each in graph.input):
            graph.input.append(
                helper.make_tensor_value_info(name, tensor.data_type, arrays[name].shape)
            )
        moved, shape = f"{constant}_moved", f"{constant}_shape"
        graph.node.insert(0, helper.make_node("Reshape", [moved, shape], [constant]))
        graph.node.insert(0, helper.make_node("Transpose", [name], [moved], perm=axes))
        tensor.CopyFrom(numpy_helper.from_array(np.array(tensor.dims, np.int64), shape))


def main(models: tuple[str, ...] = ("skinmix", "skinmix-v1", "seq-rppg")) -> None:
    """Write each model's graphs into the package.

    Args:
        models: Names of shipped weights. Those without an export run in JAX.
    """
    SHIPPED_GRAPHS.mkdir(exist_ok=True)
    for name in models:
        arrays = read_weights(SHIPPED / f"{name}.safetensors").arrays
        for outdated in SHIPPED_GRAPHS.glob(f"{name}.*"):
            outdated.unlink()
        for frames in rppg_jax.load(name).spec.clip_lengths:
            with tempfile.TemporaryDirectory() as folder:
                done = export_model(name, Path(folder, "model.onnx"), options={"frames": frames})
                model = onnx.load(done.file)
            take_weights_as_inputs(model.graph, arrays)
            out = SHIPPED_GRAPHS / f"{name}.{frames}.onnx.gz"
            out.write_bytes(gzip.compress(model.SerializeToString(), mtime=0))
            size_kb = out.stat().st_size / 1e3
            print(f"{out.name}: {size_kb:.0f} kB, within {done.largest_difference:.1e} of JAX")


if __name__ == "__main__":
    tyro.cli(main)
