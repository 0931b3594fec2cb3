"""PyAV, imported so that OpenCV's windows still work. Take `av` from here, never directly.

The Linux wheels of both hold X11 libraries under the same names, and the first to be loaded serves
both. PyAV's are bound to a private libxcb, so `cv2.imshow` hangs on them. OpenCV's are loaded first
here, without OpenCV itself. PyAV needs them only to capture the screen.
"""

import contextlib
import ctypes
import importlib.util
import sys
from pathlib import Path

__all__ = ["av", "breaks_opencv_windows"]


def _x11_libraries(package: str, folders: str) -> list[Path]:
    """Those that the package's wheel holds beside it."""
    try:
        spec = importlib.util.find_spec(package) if sys.platform == "linux" else None
    except (ImportError, ValueError):
        return []
    if not (spec and spec.origin):
        return []
    return sorted(Path(spec.origin).parent.parent.glob(f"{folders}.libs/libxcb-*.so*"))


def _duplicates() -> dict[Path, Path]:
    """OpenCV's copy of each library that PyAV has too, by PyAV's."""
    opencvs = {path.name: path for path in _x11_libraries("cv2", "opencv*")}
    return {path: opencvs[path.name] for path in _x11_libraries("av", "av") if path.name in opencvs}


def breaks_opencv_windows() -> bool:
    """Whether the program imported PyAV itself, before both OpenCV and this package."""
    with contextlib.suppress(OSError):
        loaded = Path("/proc/self/maps").read_text(errors="replace")
        return any(str(path.resolve()) in loaded for path in _duplicates())
    return False


if "av" not in sys.modules:
    for _library in _duplicates().values():
        with contextlib.suppress(OSError):  # With no X11 on the machine, there are no windows.
            ctypes.CDLL(str(_library))

import av  # noqa: E402
