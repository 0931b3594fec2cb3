"""What worker processes share."""

import multiprocessing
import os
import threading


def end_with_parent() -> None:
    """Have this worker exit when its parent does, even if that one is killed."""

    def follow() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
