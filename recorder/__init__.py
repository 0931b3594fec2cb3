"""Record datasets from a webcam and a pulse oximeter, and estimate heart rate in real time.

Names are imported on first use, because the live API needs JAX and `rppg record` does not.
"""

from typing import TYPE_CHECKING

from rppg_jax.utils.lazy import lazy_exports

if TYPE_CHECKING:
    from recorder.camera.base import Bgr, Camera, Shot
    from recorder.clock import Clock
    from recorder.live import LivePulse, LiveVitals
    from recorder.oximeter.simulated import Behaviour, SimulatedDevice
    from recorder.session import Setup, record_tasks
    from recorder.settings import Mode, Task

__all__ = [
    "Behaviour",
    "Bgr",
    "Camera",
    "Clock",
    "LivePulse",
    "LiveVitals",
    "Mode",
    "Setup",
    "Shot",
    "SimulatedDevice",
    "Task",
    "record_tasks",
]

__getattr__, __dir__ = lazy_exports(__name__)
