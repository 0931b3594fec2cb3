"""The frames and tables of one recording. All of it is called from one thread."""

import contextlib
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

from recorder.camera.base import Shot
from recorder.output.formats import open_store
from recorder.output.journal import CsvJournal
from recorder.oximeter.protocol import Sample
from recorder.oximeter.timing import Timed
from recorder.settings import Mode

_VIDEO_TABLES = {"frames_timestamp": "frame,timestamp", "missed_frames": "timestamp"}
_PULSE_TABLES = {"BVP": "timestamp,bvp", "HR": "timestamp,hr", "SpO2": "timestamp,spo2"}


@dataclass
class Tally:
    """How many events there were, and over what span."""

    count: int = 0
    first_s: float = 0.0
    last_s: float = 0.0

    def add(self, time_s: float, count: int = 1) -> None:
        self.first_s = self.first_s if self.count else time_s
        self.last_s = time_s
        self.count += count

    @property
    def rate_hz(self) -> float | None:
        return (self.count - 1) / (self.last_s - self.first_s) if self.count > 1 else None


class FolderWriter:
    def __init__(self, folder: Path, formats: Sequence[str], mode: Mode, has_pulse: bool) -> None:
        self.frames = Tally()
        self._sample_slots = Tally()  # Every sample that the device took, lost or not.
        self._samples_lost = self._finger_out = 0
        with contextlib.ExitStack() as files:
            self._tables: dict[str, CsvJournal] = {}
            for name, header in (_VIDEO_TABLES | (_PULSE_TABLES if has_pulse else {})).items():
                self._tables[name] = CsvJournal(folder / f"{name}.csv", header)
                files.callback(self._tables[name].close)
            self._stores = [
                files.enter_context(contextlib.closing(open_store(name, folder, mode)))
                for name in dict.fromkeys(formats)
            ]
            self._encoders = files.enter_context(ThreadPoolExecutor(len(self._stores)))
            self.close = files.pop_all().close

    def write_frame(self, shot: Shot) -> None:
        """Into every format and then the table, or into none: no row is without its frame."""
        index = self.frames.count
        encoded = list(self._encoders.map(lambda s: s.encode(index, shot.bgr), self._stores))
        try:
            for store, data in zip(self._stores, encoded, strict=True):
                store.store(index, data)
            self._tables["frames_timestamp"].append([f"{index},{shot.time_s:.6f}"])
        except Exception:
            for store in self._stores:
                store.abandon()
            raise
        for store in self._stores:
            store.commit()
        self.frames.add(shot.time_s)

    def write_losses(self, times_s: Sequence[float]) -> None:
        self._tables["missed_frames"].append(f"{time_s:.6f}" for time_s in times_s)

    def write_pulse(self, packets: Sequence[Timed]) -> None:
        rows: dict[str, list[str]] = {name: [] for name in _PULSE_TABLES}
        for time_s, packet, lost_before in packets:
            if isinstance(packet, Sample):
                lost = lost_before if self._sample_slots.count else 0
                self._sample_slots.add(time_s, 1 + lost)
                self._samples_lost += lost
                self._finger_out += packet.value is None
                values = {"BVP": packet.value}
            else:
                values = {"HR": packet.hr_bpm, "SpO2": packet.spo2_percent}
            for name, value in values.items():
                if value is not None:
                    rows[name].append(f"{time_s:.6f},{value}")
        for name in filter(rows.get, rows):
            self._tables[name].append(rows[name])

    def figures(self) -> dict[str, float | None]:
        """What is on disk, in numbers."""
        fps, pulse_hz = self.frames.rate_hz, self._sample_slots.rate_hz
        video = {
            "duration_s": self.frames.count / fps if fps else 0.0,
            "frames": self.frames.count,
            "fps": fps,
            "frames_lost": self._tables["missed_frames"].rows,
        }
        if "BVP" not in self._tables:
            return video
        return video | {
            "pulse_samples": self._tables["BVP"].rows,
            "pulse_hz": pulse_hz,
            "pulse_samples_lost": self._samples_lost,
            "finger_out_s": self._finger_out / pulse_hz if pulse_hz else 0.0,
        }
