"""How a command's process is set up, and how it ends."""

import atexit
import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from rppg_jax.utils.user_code import MODULE_PREFIX

UNWINDING_S = 5.0


def collect_garbage_rarely() -> None:
    """JAX's modules are so many objects that searching them takes a tenth of a short command."""

    def skip_last_collection() -> None:
        # A user's own objects may have files to flush.
        if not any(name.startswith(MODULE_PREFIX) for name in list(sys.modules)):
            gc.freeze()

    gc.set_threshold(20_000)
    atexit.register(skip_last_collection)


def let_blas_threads_sleep() -> None:
    """Call before NumPy is imported: its idle threads would spin for 0.1 s on busy cores."""
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "20")  # 2**20 processor cycles.


class _Terminated(BaseException):
    pass


@contextmanager
def unwinding_on_sigterm() -> Iterator[None]:
    """Let half-written files be removed, and then die of the signal after all."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    # A finalizer or an event loop may swallow the exception, so the end does not depend on it.
    deadline = threading.Timer(UNWINDING_S, _die)
    deadline.daemon = True

    def unwind(_number: int, _frame: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        deadline.start()
        raise _Terminated

    signal.signal(signal.SIGTERM, unwind)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if deadline.is_alive():
            _die()


def _die() -> None:
    signal.raise_signal(signal.SIGTERM)
    os._exit(128 + signal.SIGTERM)  # A container's first process is deaf to the signal.
