"""Recording datasets from a webcam and an oximeter, and reading the pulse live."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from recorder.live import LivePulse, LiveVitals

__all__ = ["LivePulse", "LiveVitals"]


def __getattr__(name: str) -> Any:
    """The live API brings JAX with it, which `rppg record` and `rppg --help` do without."""
    if name not in __all__:
        raise AttributeError(f"module 'recorder' has no attribute '{name}'")
    from recorder import live

    return getattr(live, name)
