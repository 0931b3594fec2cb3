"""Progress and notices. Both go to stderr, so that stdout holds results alone."""

import sys
from collections.abc import Iterable

from tqdm import tqdm


def notice(message: str) -> None:
    """Print one line without tearing a progress bar."""
    tqdm.write(message, file=sys.stderr)


def progress(
    items: Iterable | None = None,
    *,
    label: str,
    unit: str,
    total: float | None = None,
    done: float = 0,
) -> tqdm:
    """A bar that shows only once the work proves long, and seldom where stderr is a log file."""
    on_terminal = sys.stderr.isatty()
    return tqdm(
        items,
        desc=label,
        unit=unit,
        total=total,
        initial=done,
        leave=False,
        delay=1 if on_terminal else 10,
        mininterval=0.2 if on_terminal else 10,
    )
