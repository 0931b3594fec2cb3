"""TS-CAN (Liu et al., 2020): DeepPhys, with a shift in time before each motion convolution."""

from rppg_jax.models.base import require_multiple
from rppg_jax.models.deepphys import DeepPhys
from rppg_jax.models.spec import ModelSpec


class TsCan(DeepPhys):
    group_frames: int = 20

    @property
    def spec(self) -> ModelSpec:
        require_multiple(1, group_frames=self.group_frames)
        require_multiple(self.group_frames, frames=self.frames)
        return super().spec

    @property
    def shift_group(self) -> int:
        return self.group_frames
