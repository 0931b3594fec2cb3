"""Virtual time, and stand-ins for OpenCV's capture and for hidapi with each system's habits."""

import heapq
import itertools
import math
import threading

import av
import cv2
import numpy as np

from recorder.clock import Clock
from recorder.output.info import read_info
from recorder.oximeter.simulated import SimulatedDevice

EPOCH_S = 1_700_000_000.0


class VirtualClock(Clock):
    """One thread runs at a time, and time passes only in `sleep`: no test depends on speed."""

    def __init__(self):
        self._now_s, self._order, self._sleepers = EPOCH_S, itertools.count(), []

    def now(self):
        return self._now_s

    def from_counter(self, counter_s):
        return EPOCH_S - 500 + counter_s

    def sleep(self, seconds):
        turn = self._book(seconds)
        self._pass_on()
        assert turn.wait(300), "virtual time stands still"

    def spawn(self, work):
        turn = self._book(0)

        def run():
            turn.wait()
            try:
                work()
            finally:
                self._pass_on()

        threading.Thread(target=run, daemon=True).start()

    def after(self, seconds, action):
        self.spawn(lambda: (self.sleep(seconds), action()))

    def _book(self, seconds):
        turn = threading.Event()
        heapq.heappush(self._sleepers, (self._now_s + max(seconds, 0), next(self._order), turn))
        return turn

    def _pass_on(self):
        self._now_s, _, turn = heapq.heappop(self._sleepers)
        turn.set()


def fourcc(name):
    return int.from_bytes(name.encode(), "little")


def numbered_frame(number, size=(24, 32)):
    """Noise over the whole range, whose first pixel spells `number`."""
    frame = np.random.default_rng(number).integers(0, 256, (*size, 3), np.uint8)
    frame[0, 0] = (number // 256, number % 256, 0)
    return frame


def number_of(frame):
    return int(frame[0, 0, 0]) * 256 + int(frame[0, 0, 1])


class FakeCamera:
    """Stands for `cv2.VideoCapture`, and is its own capture. Frame n is taken at n / `true_fps`."""

    def __init__(self, clock):
        self.clock = clock
        self.numbers = {0}
        self.codecs = ("MJPG", "YUY2")
        self.sizes = ((32, 24), (48, 32))
        self.true_fps = self.granted_fps = 30.0
        self.has_controls, self.darkens_when_locked = True, False
        # The light's colour temperature, and that which DirectShow reads while it is automatic.
        self.light_k = self.reported_k = self.default_k = 4000
        self.dropped, self.gone_at, self.hangs = set(), math.inf, False
        self.stalls_s = {}  # By frame: how long its reader is held up. Four frames are buffered.
        self.asked, self.history, self.is_open = {}, [], False

    def __call__(self, number, backend):
        self.backend, self.is_open = backend, number in self.numbers
        self.codec, self.size = self.codecs[0], self.sizes[0]
        self.automatic = {cv2.CAP_PROP_AUTO_WB: 1, cv2.CAP_PROP_AUTO_EXPOSURE: 1}
        if backend == cv2.CAP_V4L2:
            self.automatic[cv2.CAP_PROP_AUTO_EXPOSURE] = 3
        self.controls = dict(self.automatic)
        self.manual_k = self.light_k
        self.opened_s, self.frame = self.clock.now(), -1
        return self

    def isOpened(self):
        return self.is_open

    def release(self):
        self.is_open = False

    def time_s(self, frame):
        return self.opened_s + frame / self.true_fps

    def set(self, key, value):
        self.asked[key] = value
        self.history.append((key, value))
        if key in self.controls:
            legal = (1, 3) if self.automatic[key] == 3 else (0, 1)
            if not self.has_controls or self.backend == cv2.CAP_AVFOUNDATION or value not in legal:
                return False
            self.controls[key] = value
            if key == cv2.CAP_PROP_AUTO_WB and self.backend == cv2.CAP_DSHOW:
                self.manual_k = self.default_k
        elif key == cv2.CAP_PROP_WHITE_BALANCE_BLUE_U:
            self.controls[cv2.CAP_PROP_AUTO_WB], self.manual_k = 0, value
        elif key == cv2.CAP_PROP_FOURCC:
            named = [codec for codec in self.codecs if fourcc(self._spelled(codec)) == value]
            self.codec = named[0] if named else self.codec
        else:
            size = tuple(map(self.asked.get, (cv2.CAP_PROP_FRAME_WIDTH, cv2.CAP_PROP_FRAME_HEIGHT)))
            self.size = size if size in self.sizes else self.size
            self.codec = self.codecs[0] if self.backend == cv2.CAP_DSHOW else self.codec
        return True

    def get(self, key):
        if key == cv2.CAP_PROP_FPS:
            return self.granted_fps
        if self.backend == cv2.CAP_AVFOUNDATION:
            return 0.0
        if key == cv2.CAP_PROP_FOURCC:
            return float(fourcc(self._spelled(self.codec)))
        if self.backend == cv2.CAP_DSHOW:
            return self.reported_k if key == cv2.CAP_PROP_WHITE_BALANCE_BLUE_U else -1.0
        if key == cv2.CAP_PROP_POS_MSEC:
            return 1000 * (self.time_s(self.frame) - self.clock.from_counter(0))
        return self.controls[key] if self.has_controls else -1.0

    def read(self):
        if not self.is_open or self.frame + 1 >= self.gone_at:
            self.clock.sleep(1000 if self.hangs else 0)
            return False, None
        self.frame = next(n for n in itertools.count(self.frame + 1) if n not in self.dropped)
        self.clock.sleep(self.time_s(self.frame) + 0.004 - self.clock.now())
        if stall_s := self.stalls_s.get(self.frame):
            self.clock.sleep(stall_s)
            self.dropped |= set(range(self.frame + 5, self.frame + 1 + int(stall_s * 30)))
        frame = numbered_frame(self.frame, self.size[::-1])
        if not self.controls[cv2.CAP_PROP_AUTO_WB] and self.manual_k != self.light_k:
            frame[..., 0] = frame[..., 0] * (self.light_k / self.manual_k)  # Too warm.
        is_dark = self.darkens_when_locked and self.controls != self.automatic
        return True, frame // 4 if is_dark else frame

    def _spelled(self, codec):
        return codec.replace("YUY2", "YUYV") if self.backend == cv2.CAP_V4L2 else codec


class FakeHidapi:
    """Stands for the module, and for the device that it opens."""

    def __init__(self, clock):
        self.clock = clock
        self.products = {b"charger": "Smart Charger", b"oximeter": "Pulse Oximeter"}
        self.renamed, self.refuses, self.behaviour = None, False, None
        self.written, self.path = [], None

    def enumerate(self, vendor_id, product_id):
        assert (vendor_id, product_id) == (0x28E9, 0x028A)
        return [{"path": path, "product_string": name} for path, name in self.products.items()]

    def device(self):
        return self

    def open_path(self, path):
        if self.refuses:
            raise OSError("open failed")
        self.path, self.truth = path, SimulatedDevice(self.clock, self.behaviour)

    def get_product_string(self):
        return self.renamed or self.products[self.path]

    def write(self, report):
        self.written.append((self.clock.now(), self.path, bytes(report)))
        return self.truth.write(report)

    def read(self, max_length, timeout_ms=0):
        assert timeout_ms > 0, "without a timeout hidapi blocks for ever"
        return self.truth.read(max_length, timeout_ms)

    def close(self):
        self.path = None


class Recorded:
    """A recording as other programs read it."""

    def __init__(self, folder):
        self.folder, self.info = folder, read_info(folder)

    def table(self, name):
        header, *rows = (self.folder / f"{name}.csv").read_text().splitlines()
        width = header.count(",") + 1
        return np.array([row.split(",") for row in rows], float).reshape(-1, width)

    @property
    def frame_times_s(self):
        return self.table("frames_timestamp")[:, 1]

    def frames(self, name="video_ZIP_RAW_BGRA.avi"):
        """BGR, read by PyAV: tests replace OpenCV's capture."""
        with av.open(str(self.folder / name)) as container:
            return [frame.to_ndarray(format="bgr24") for frame in container.decode(video=0)]
