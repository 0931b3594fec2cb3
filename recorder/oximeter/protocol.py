"""The bytes that a CMS50E takes and gives. Each packet ends in its sum, modulo 128."""

import re
from enum import Enum
from typing import NamedTuple, Protocol

REPORT_BYTES = 64
WAVE_HEAD, WAVE_BYTES = b"\xeb\x00", 6
READING_HEAD, READING_BYTES = b"\xeb\x01", 8

_FINGER_OUT_BIT = 0x20  # Of the bar graph's byte.
_RATE_HIGH_BIT = 0x02  # Of the flags.
# Only a packet's first byte has its top bit set, so one is found again after any noise.
_PACKET = re.compile(rb"\xeb(?:\x00[\x00-\x7f]{4}|\x01[\x00-\x7f]{6})")


class Device(Protocol):
    """The part of hidapi's device that is used."""

    def write(self, report: bytes) -> int: ...
    def read(self, max_length: int, timeout_ms: int) -> list[int]: ...
    def close(self) -> None: ...


class Command(Enum):
    """All that can be sent. What erases the device's memory, or sets its clock, is not here."""

    ASK_USER = b"\x8e\x03"
    ASK_MODEL = b"\x81"
    START_WAVE = b"\x9b\x00"
    START_READINGS = b"\x9b\x01"
    KEEP_ALIVE = b"\x9a"
    STOP = b"\x9b\x7f"


class Sample(NamedTuple):
    """A point of the pulse wave, 0 to 127; None while the finger is out."""

    value: int | None


class Reading(NamedTuple):
    """What the device computes once a second; None for what it does not know."""

    hr_bpm: int | None
    spo2_percent: int | None


class Damage(NamedTuple):
    """A run of bytes that is no packet."""

    length: int

    @property
    def likely_samples(self) -> int:
        """How many samples it would have held, if it was packets once and is not mere noise."""
        has_reading = self.length % WAVE_BYTES == READING_BYTES % WAVE_BYTES
        return max(round((self.length - has_reading * READING_BYTES) / WAVE_BYTES), 0)


Packet = Sample | Reading | Damage


def with_checksum(body: bytes) -> bytes:
    return body + bytes([sum(body) & 0x7F])


def command_report(command: Command) -> bytes:
    """What to write. The leading zero tells hidapi that the device's reports have no numbers."""
    return b"\0" + with_checksum(Command(command).value).ljust(REPORT_BYTES, b"\0")


def parse_report(report: bytes) -> list[Packet]:
    """The packets of one report, in order. No packet spans two reports."""
    packets: list[Packet] = []
    end = 0
    for match in _PACKET.finditer(report):
        if match[0] != with_checksum(match[0][:-1]):
            continue
        if match.start() > end:
            packets.append(Damage(match.start() - end))
        packets.append(_meaning(match[0]))
        end = match.end()
    if tail := report[end:].rstrip(b"\0"):
        packets.append(Damage(len(tail)))
    return packets


def _meaning(packet: bytes) -> Sample | Reading:
    if packet.startswith(WAVE_HEAD):
        _, _, _, value, bar, _ = packet
        return Sample(None if bar & _FINGER_OUT_BIT else value)
    flags, rate, spo2 = packet[2:5]
    rate += 128 if flags & _RATE_HIGH_BIT else 0
    return Reading(rate if 0 < rate < 255 else None, spo2 if 0 < spo2 <= 100 else None)
