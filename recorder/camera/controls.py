"""Locking a webcam's exposure and white balance, and checking the lock against its pictures."""

from collections.abc import Callable
from typing import NamedTuple

import cv2
import numpy as np
from jaxtyping import Float

Colour = Float[np.ndarray, "3"]

_MAX_BRIGHTNESS_RATIO = 1.5
_MAX_TINT_RATIO = 1.05  # Of any colour's share of the picture.
_DIRECTSHOW_TEMPERATURE = cv2.CAP_PROP_WHITE_BALANCE_BLUE_U


class Control(NamedTuple):
    """A camera's automatic adjustment: its OpenCV property, and the values for off and on."""

    name: str
    switch: int
    manual: int
    automatic: int


_WHITE_BALANCE = Control("white balance", cv2.CAP_PROP_AUTO_WB, 0, 1)
_CONTROLS = {
    cv2.CAP_V4L2: (Control("exposure", cv2.CAP_PROP_AUTO_EXPOSURE, 1, 3), _WHITE_BALANCE),
    cv2.CAP_DSHOW: (Control("exposure", cv2.CAP_PROP_AUTO_EXPOSURE, 0, 1), _WHITE_BALANCE),
}


class Locks:
    """The controls of one capture that are switched off."""

    def __init__(self, capture: cv2.VideoCapture, backend: int) -> None:
        self._capture, self._backend = capture, backend
        self._was: dict[Control, float] = {}

    @property
    def names(self) -> list[str]:
        return [control.name for control in self._was]

    def lock(self, before: Colour, settled_colour: Callable[[], Colour]) -> None:
        """Lock what can be locked without changing the picture, whose mean colour was `before`.

        A camera may fall back to a stored setting, and not keep the one that it had found.
        """
        for control in _CONTROLS.get(self._backend, ()):
            self._switch_off(control)
        if not self._was:
            return
        after = settled_colour()
        if _ratio(after.mean(), before.mean()) > _MAX_BRIGHTNESS_RATIO:
            self.unlock()
        elif _WHITE_BALANCE in self._was and _tint_ratio(after, before) > _MAX_TINT_RATIO:
            self._capture.set(_WHITE_BALANCE.switch, self._was.pop(_WHITE_BALANCE))
        else:
            return
        settled_colour()  # The way back is not to be recorded.

    def unlock(self) -> None:
        for control, was in self._was.items():
            self._capture.set(control.switch, was)
        self._was = {}

    def _switch_off(self, control: Control) -> None:
        # DirectShow may set a switch but not read it: it answers -1.
        was = self._capture.get(control.switch)
        # There OpenCV also resets the white balance, so the camera's own finding is put back.
        resets = control == _WHITE_BALANCE and self._backend == cv2.CAP_DSHOW
        kelvin = self._capture.get(_DIRECTSHOW_TEMPERATURE) if resets else 0
        accepted = self._capture.set(control.switch, control.manual)
        if accepted and kelvin > 0:
            self._capture.set(_DIRECTSHOW_TEMPERATURE, kelvin)
        if accepted and self._capture.get(control.switch) in (control.manual, -1):
            self._was[control] = control.automatic if was < 0 else was


def _ratio(one: np.ndarray, other: np.ndarray) -> float:
    return float(np.maximum(one / other, other / one).max())


def _tint_ratio(one: Colour, other: Colour) -> float:
    return _ratio(one / one.sum(), other / other.sum())
