"""A camera read in its own thread, so that capture waits on nothing else."""

from collections.abc import Callable
from pathlib import Path

from recorder.camera.base import Camera, Shot
from recorder.camera.replay import Replay
from recorder.camera.webcam import Webcam
from recorder.clock import Clock, Watchdog, Worker
from recorder.settings import Mode
from rppg_jax.utils.errors import InputError

SILENCE_S = 5.0


def open_camera(source: str, mode: Mode, clock: Clock, lock: bool) -> Camera:
    """A webcam by its number or its /dev/video name; anything else is a video to replay."""
    number = source.removeprefix("/dev/video")
    if number.isascii() and number.isdecimal() and len(number) < 3:
        return Webcam(int(number), mode, clock, lock)
    if not source:
        raise InputError("--camera", "is empty; give a camera index or a video file")
    return Replay(Path(source), mode, clock)


class Feed:
    """Keeps the `latest` frame and, once begun, hands each one to a listener that never blocks."""

    def __init__(self, camera: Camera, clock: Clock) -> None:
        self.camera = camera
        self.latest: Shot | None = None
        self.has_begun = False
        self._clock, self._opened_s = clock, clock.now()
        self._listener: Callable[[Shot], None] | None = None
        self._silence = Watchdog(clock, SILENCE_S)
        self._worker = Worker(clock, self._step, camera.close)
        self._worker.start()

    @property
    def is_settled(self) -> bool:
        waited_s = self._clock.now() - self._opened_s
        return self.latest is not None and waited_s >= self.camera.settle_s

    @property
    def has_ended(self) -> bool:
        """Whether a video has been played to its end."""
        return self._worker.done and not self._worker.error

    def begin(self, listener: Callable[[Shot], None]) -> None:
        self._listener = listener

    def fault(self) -> Exception | None:
        """Call this often: it also watches for a camera that hangs."""
        is_stuck = self._silence.is_stuck(self.latest.time_s if self.latest else 0)
        if is_stuck and not self._worker.done and not self.camera.is_simulated:
            return InputError(
                self.camera.name, f"gave no frame for {SILENCE_S:g} s; check its cable"
            )
        return self._worker.error

    def close(self) -> None:
        self._worker.stop()

    def _step(self) -> bool:
        listener = self._listener
        if listener and not self.has_begun:
            self.camera.begin()
            self.has_begun = True
        if (shot := self.camera.read()) is None:
            return False
        self.latest = shot
        if listener:
            listener(shot)
        return True
