"""Labels that have one value for each frame, and no times: iBVP's and PhysDrive's."""

from pathlib import Path

import numpy as np

from data_tools.reader import Frames, Reference, Take
from rppg_jax.video.decode import Video

_HARMLESS_FRAMES = 2


def frame_by_frame(video: Path, wave: np.ndarray, fps: float) -> Take:
    """Matched from the start. Stretching the wave to fit would change its rate."""
    frames, notices = Video(video, fps=fps).facts.declared_frames, []
    if frames and abs(frames - wave.size) > _HARMLESS_FRAMES:
        cause = f"has {frames} frames but {wave.size} labels"
        notices.append(f"{cause}; matched from the start, so check it with `rppg audit`")
    return Take(Frames(video, fps=fps), Reference.at_rate(wave, fps), notices=notices)
