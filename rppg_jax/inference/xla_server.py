"""A script that runs compiled XLA programs on the CPU, with jaxlib alone.

Importing JAX takes longer than decoding a short video. Doing without it takes private calls and a
stand-in module, so it is done in a process of its own, where a failure harms nothing else.

A request is a list of arrays. `[clip_shape, executable, *weights]` loads a program, and `[clips]`
runs the one for that shape. Each gets one reply: nothing, or `[outputs]`.
"""

import io
import sys
import types
from collections.abc import Sequence
from typing import IO, Any

import numpy as np

_MARK, _LENGTH_BYTES = b"rppg", 8


def pack(arrays: Sequence[np.ndarray]) -> bytes:
    """The arrays as `.npy` files, end to end."""
    packed = io.BytesIO()
    for array in arrays:
        np.save(packed, np.asarray(array, order="C"), allow_pickle=False)
    return packed.getvalue()


def unpack(message: bytes) -> list[np.ndarray]:
    packed, arrays = io.BytesIO(message), []
    while packed.tell() < len(message):
        arrays.append(np.lib.format.read_array(packed, allow_pickle=False))
    return arrays


def send(pipe: IO[bytes], message: bytes) -> None:
    pipe.write(_MARK + len(message).to_bytes(_LENGTH_BYTES) + message)
    pipe.flush()


def receive(pipe: IO[bytes]) -> bytes:
    """Raises `EOFError` if the other process has gone, or has printed into the pipe."""
    if pipe.read(len(_MARK)) != _MARK:
        raise EOFError
    length = int.from_bytes(pipe.read(_LENGTH_BYTES))
    if len(message := pipe.read(length)) < length:
        raise EOFError
    return message


class _NoExtraDtypes(types.ModuleType):
    """Stands in for `ml_dtypes`, which can take 0.7 s to import. No argument has such a dtype."""

    def __getattr__(self, name: str) -> type:
        if name.startswith("_"):
            raise AttributeError(name)
        return np.void


def _serve(requests: IO[bytes], replies: IO[bytes]) -> None:
    # jaxlib imports both as it makes its first array, and manages without JAX if that fails.
    sys.modules["jax"] = None  # type: ignore[assignment]
    sys.modules["ml_dtypes"] = _NoExtraDtypes("ml_dtypes")
    from jaxlib import _jax, xla_client

    client: Any = xla_client.make_cpu_client()
    device = client.local_devices()[0]

    def on_device(array: np.ndarray) -> Any:
        return _jax.dlpack_managed_tensor_to_buffer(array.__dlpack__(), device, None, True)

    programs = {}
    while True:
        first, *rest = unpack(receive(requests))
        if rest:
            executable = client.deserialize_executable(rest[0].tobytes(), [device])
            programs[tuple(first)] = executable, [on_device(array) for array in rest[1:]]
            send(replies, b"")
        else:
            executable, weights = programs[first.shape]
            results = executable.execute_sharded([*weights, on_device(first)])
            [[outputs]] = results.disassemble_into_single_device_arrays()
            send(replies, pack([outputs._single_device_array_to_np_array_did_copy()[0]]))


if __name__ == "__main__":
    _serve(sys.stdin.buffer, sys.stdout.buffer)
