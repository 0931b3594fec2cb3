"""TS-CAN (Liu et al., 2020): DeepPhys, with a shift in time before each motion convolution."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar

from rppg_jax.models import DeepPhys, Form, ModelSpec, Usual, require_multiple


class TsCan(DeepPhys):
    """TS-CAN (Liu et al., 2020): DeepPhys with a temporal shift before each motion convolution.

    It has DeepPhys's forms, and open-rppg's, which is PhysBench's with repeated ends instead of
    zero padding.
    """

    FORMS: ClassVar[Mapping[str, Form]] = {
        **DeepPhys.FORMS,
        "open-rppg": dataclasses.replace(DeepPhys.FORMS["physbench"], crop="open-rppg"),
    }

    group_frames: int = Usual(20)

    @property
    def spec(self) -> ModelSpec:
        require_multiple(1, group_frames=self.group_frames)
        require_multiple(self.group_frames, frames=self.frames)
        return super().spec

    @property
    def shift_group(self) -> int:
        return self.group_frames
