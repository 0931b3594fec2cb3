"""A state dict as `torch.save` writes it, written without PyTorch."""

import functools
import math
import pickle
import struct
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np

from rppg_jax.export.check import Runtime, run_in_jax
from rppg_jax.export.program import Source
from rppg_jax.export.torch_state import State, find_layers, from_state_dict, state_dict
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError
from rppg_jax.weights.torch_file import read_state_dict

ARCHIVE_VERSION = b"3\n"


def _text(text: str) -> bytes:
    return pickle.BINUNICODE + struct.pack("<I", len(text.encode())) + text.encode()


def _number(number: int) -> bytes:
    return pickle.BININT + struct.pack("<i", number)


def _tuple(*items: bytes) -> bytes:
    return pickle.MARK + b"".join(items) + pickle.TUPLE


def _named(module: str, name: str) -> bytes:
    return pickle.GLOBAL + f"{module}\n{name}\n".encode()


def _call(module: str, name: str, *arguments: bytes) -> bytes:
    return _named(module, name) + _tuple(*arguments) + pickle.REDUCE


def _tensor(key: int, array: np.ndarray) -> bytes:
    kind = _named("torch", "FloatStorage" if array.dtype.kind == "f" else "LongStorage")
    storage = _tuple(_text("storage"), kind, _text(str(key)), _text("cpu"), _number(array.size))
    strides = [math.prod(array.shape[axis + 1 :]) for axis in range(array.ndim)]
    return _call(
        "torch._utils",
        "_rebuild_tensor_v2",
        storage + pickle.BINPERSID,
        _number(0),  # The offset in the storage.
        _tuple(*map(_number, array.shape)),
        _tuple(*map(_number, strides)),
        pickle.NEWFALSE,  # requires_grad
        _call("collections", "OrderedDict"),  # Its hooks.
    )


def write_state_dict(path: Path, state: State) -> None:
    """A zip archive: a pickle that describes the tensors, and a member for each one's bytes."""
    arrays = [
        x.astype("<f4" if jnp.issubdtype(x.dtype, jnp.floating) else "<i8") for x in state.values()
    ]
    items = b"".join(_text(name) + _tensor(key, arrays[key]) for key, name in enumerate(state))
    body = _call("collections", "OrderedDict") + pickle.MARK + items + pickle.SETITEMS
    members = {
        "data.pkl": pickle.PROTO + b"\x02" + body + pickle.STOP,
        "byteorder": b"little",
        **{f"data/{key}": array.tobytes() for key, array in enumerate(arrays)},
        "version": ARCHIVE_VERSION,
    }
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(f"archive/{name}"), content)


def write(source: Source, path: Path) -> None:
    architecture, variables = source.trained.architecture, source.trained.variables
    if not variables:
        raise InputError(source.name, "has no weights to put in a state dict; use --format onnx")
    batches = source.trained.made_by.get("step")
    layers = find_layers(architecture)
    state = state_dict(source.name, layers, variables, batches if type(batches) is int else 0)
    write_state_dict(path, state)


def load(source: Source, path: Path) -> Runtime:
    """A state dict holds no code, so what is read from it is run in JAX."""
    try:
        import torch
    except ImportError:
        notice("PyTorch is not installed, so the file is read back without it")
        reader, state = "rppg-jax's reader", read_state_dict(path)
    else:
        loaded = torch.load(path, weights_only=True)
        reader, state = f"torch {torch.__version__}", {k: v.numpy() for k, v in loaded.items()}
    architecture = source.trained.architecture
    variables = from_state_dict(source.name, find_layers(architecture), architecture.shapes, state)
    return Runtime(f"{reader}, then JAX", functools.partial(run_in_jax, architecture, variables))
