"""One path from frames to a waveform, and one from there to vitals, for every command."""

from typing import TYPE_CHECKING

from rppg_jax.utils.lazy import lazy_exports

if TYPE_CHECKING:
    from rppg_jax.inference.trust import FaceVitals, face_vitals
    from rppg_jax.inference.waveform import Waveform, read_waveform

__all__ = ["FaceVitals", "Waveform", "face_vitals", "read_waveform"]

__getattr__, __dir__ = lazy_exports(__name__)
