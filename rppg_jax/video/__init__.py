"""Decoding, face finding and tracking, resizing.

from rppg_jax.video import face_crops

for times_s, pixels, has_face in face_crops("face.mp4", 72, 72, crop="toolbox"):
    ...

Each name is imported at first use: `FrameBlock`, resizing and retiming need NumPy alone, and serve
hosts that cannot load OpenCV.
"""

from typing import TYPE_CHECKING

from rppg_jax.utils.lazy import lazy_exports

if TYPE_CHECKING:
    from rppg_jax.video.container import MAX_THREADS
    from rppg_jax.video.crops import FaceCrops, FaceFrame, face_crops
    from rppg_jax.video.decode import Video
    from rppg_jax.video.detectors import DetectorName
    from rppg_jax.video.frames import FrameBlock
    from rppg_jax.video.framing import CropName
    from rppg_jax.video.live import LiveCrop, LiveCropper
    from rppg_jax.video.resize import Box, area_crop, area_resize
    from rppg_jax.video.retime import retime_frames
    from rppg_jax.video.source import VideoFacts

__all__ = [
    "MAX_THREADS",
    "Box",
    "CropName",
    "DetectorName",
    "FaceCrops",
    "FaceFrame",
    "FrameBlock",
    "LiveCrop",
    "LiveCropper",
    "Video",
    "VideoFacts",
    "area_crop",
    "area_resize",
    "face_crops",
    "retime_frames",
]

__getattr__, __dir__ = lazy_exports(__name__)
