"""Read a PyTorch state dict without PyTorch: from `torch.save`'s two formats, or from .npz."""

import io
import math
import struct
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import require_file
from rppg_jax.weights.pickle_text import Name, read_pickle

# Far above the 30 MB of a full-size PhysFormer.
MAX_BYTES = 2 << 30
LEGACY_MAGIC = 0x1950A86A20F9469CFC6C
STORAGE_TYPES = {
    "torch.FloatStorage": "<f4",
    "torch.DoubleStorage": "<f8",
    "torch.HalfStorage": "<f2",
    "torch.LongStorage": "<i8",
    "torch.IntStorage": "<i4",
    "torch.ByteStorage": "u1",
}
_DAMAGE = (
    *(ValueError, KeyError, IndexError, TypeError, AttributeError, EOFError, OverflowError),
    *(struct.error, zipfile.BadZipFile, zlib.error),
)


class _Storage(NamedTuple):
    key: str
    dtype: np.dtype


class _Tensor(NamedTuple):
    storage: _Storage
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


def read_state_dict(path: str | Path) -> dict[str, np.ndarray]:
    path = require_file(path)
    try:
        _require_small(path.stat().st_size)
        if not zipfile.is_zipfile(path):
            with path.open("rb") as file:
                return _from_legacy(file)
        with zipfile.ZipFile(path) as archive:
            _require_small(sum(member.file_size for member in archive.infolist()))
            return _from_archive(archive)
    except _DAMAGE as error:
        fix = "save it as torch.save(model.state_dict(), path)"
        raise InputError(path, f"is not a plain PyTorch state dict: {error}; {fix}") from None


def _require_small(size_bytes: int) -> None:
    if size_bytes > MAX_BYTES:
        raise ValueError(f"it exceeds the limit of {MAX_BYTES >> 30} GB")


def _from_archive(archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    names = archive.namelist()
    index = next((name for name in names if name.endswith("/data.pkl")), None)
    if index is None:
        return {
            _plain_name(name.removesuffix(".npy")): np.load(io.BytesIO(archive.read(name)))
            for name in names
        }
    saved = read_pickle(io.BytesIO(archive.read(index)), _build, _storage)
    folder = index.removesuffix(".pkl") + "/"
    blobs = {name.removeprefix(folder): archive.read(name) for name in names if folder in name}
    return _arrays(saved, blobs)


def _from_legacy(file: IO[bytes]) -> dict[str, np.ndarray]:
    """Before PyTorch 1.6: five pickles in a row, then each storage behind its length."""
    dtypes: dict[str, np.dtype] = {}

    def note(reference: tuple) -> _Storage:
        storage = _storage(reference)
        dtypes[storage.key] = storage.dtype
        return storage

    if file.peek(1)[:1] != b"\x80" or read_pickle(file, _build, note) != LEGACY_MAGIC:  # type: ignore[attr-defined]
        raise ValueError("torch.save did not write it")
    _protocol, _system, saved, keys = (read_pickle(file, _build, note) for _ in range(4))
    blobs = {}
    for key in keys:
        size_bytes = struct.unpack("<Q", file.read(8))[0] * dtypes[key].itemsize
        _require_small(size_bytes)
        blobs[key] = file.read(size_bytes)
    return _arrays(saved, blobs)


def _storage(reference: tuple) -> _Storage:
    _, kind, key, *_ = reference
    if kind.dotted not in STORAGE_TYPES:
        raise ValueError(f"it holds a {kind.dotted}")
    return _Storage(key, np.dtype(STORAGE_TYPES[kind.dotted]))


def _build(name: Name, arguments: tuple) -> Any:
    match name.dotted:
        case "collections.OrderedDict":
            return dict(*arguments)
        case "torch._utils._rebuild_tensor_v2":
            return _Tensor(*arguments[:4])
        case "torch._utils._rebuild_parameter":
            return arguments[0]
    raise ValueError(f"loading it would run {name.dotted}")


def _plain_name(name: str) -> str:
    return name.removeprefix("module.")  # DataParallel's wrapper.


def _arrays(saved: Any, blobs: Mapping[str, bytes]) -> dict[str, np.ndarray]:
    for wrapper in ("state_dict", "model_state_dict", "model"):
        if isinstance(saved.get(wrapper), dict):
            saved = saved[wrapper]
    return {
        _plain_name(name): _array(tensor, blobs[tensor.storage.key])
        for name, tensor in saved.items()
        if isinstance(tensor, _Tensor)
    }


def _array(tensor: _Tensor, blob: bytes) -> np.ndarray:
    """NumPy checks that the view stays inside the blob."""
    size = tensor.storage.dtype.itemsize
    if math.prod(tensor.shape) * size > len(blob):
        raise ValueError("a tensor is larger than its storage")
    strides = [stride * size for stride in tensor.strides]
    return np.ndarray(
        tensor.shape, tensor.storage.dtype, blob, tensor.offset * size, strides
    ).copy()
