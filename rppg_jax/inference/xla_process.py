"""Start `xla_server`, and talk to it without blocking."""

import contextlib
import os
import subprocess
import sys
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from rppg_jax.inference import xla_server
from rppg_jax.inference.predictor import Clips

# The outputs; None if the process has failed.
Reply = Future[list[np.ndarray] | None]


class XlaProcess:
    """Requests are answered in order. The process also ends if its parent is killed."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", xla_server.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            # It must find the same jaxlib. It never calls NumPy's BLAS, whose idle threads spin.
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
        )
        self._thread = ThreadPoolExecutor(1)

    def load(self, shape: tuple[int, ...], program: bytes) -> None:
        """Load a packed `Jitted.serialized`, for clips of this shape."""
        self._thread.submit(self._ask, xla_server.pack([np.array(shape)]) + program)

    def run(self, clips: Clips) -> Reply:
        return self._thread.submit(self._ask, xla_server.pack([clips]))

    @property
    def was_killed(self) -> bool:
        """Whether a signal ended it, which says nothing about the program that it ran."""
        return (self._process.poll() or 0) < 0

    def close(self) -> None:
        self._process.kill()
        self._thread.shutdown(cancel_futures=True)
        self._hang_up()

    def _ask(self, request: bytes) -> list[np.ndarray] | None:
        assert self._process.stdin and self._process.stdout
        try:
            xla_server.send(self._process.stdin, request)
            return xla_server.unpack(xla_server.receive(self._process.stdout))
        except (OSError, EOFError, ValueError):  # The last, once the pipes are closed.
            self._hang_up()
            return None

    def _hang_up(self) -> None:
        """Close the pipes, which ends the process, and wait for that."""
        with contextlib.suppress(OSError), self._process:  # Half a request may be left to flush.
            pass
