import pytest
from hypothesis import given
from hypothesis import strategies as st

from recorder.oximeter.protocol import (
    Command,
    Damage,
    Reading,
    Sample,
    command_report,
    parse_report,
)
from recorder.oximeter.simulated import Behaviour, SimulatedDevice

S = Sample
# Published captures of real devices (pulseoxdl, fiedle400).
REAL = {
    "EB0006 27041C EB0006 26041B EB0006 25041A": [S(39), S(38), S(37)],
    "EB0006 18030C EB0104515F7F001F EB0006 18030C": [S(24), Reading(81, 95), S(24)],
    "EB0006 400839 EB0006 3F0737 EB01044D5F7F001B EB0006 3F0737": [
        S(64),
        S(63),
        Reading(77, 95),
        S(63),
    ],
    "EB0007 1D0312 EB0007 25041B EB0004 40600F": [S(29), S(37), S(None)],
    "EB0004 40305F EB01067F7F7F006F": [S(None), Reading(None, None)],
}


def wave(value):
    return bytes([0xEB, 0, 6, value, value // 8, (0xEB + 6 + value + value // 8) % 128])


def good(report):
    return [packet for packet in parse_report(report) if not isinstance(packet, Damage)]


@pytest.mark.parametrize("text", REAL)
def test_real_bytes(text):
    assert parse_report(bytes.fromhex(text).ljust(64, b"\0")) == REAL[text]


def test_a_rate_over_127_has_its_high_bit_in_the_flags():
    assert parse_report(bytes.fromhex("EB0107165F7F0067")) == [Reading(150, 95)]


def test_the_commands_are_the_known_bytes_and_nothing_else_can_be_sent():
    reports = [command_report(command) for command in Command]
    assert {len(report) for report in reports} == {65}
    spelled = {report.rstrip(b"\0").hex() for report in reports}
    assert spelled == {"009b001b", "009b011c", "009a1a", "009b7f1a", "008e0311", "008101"}
    for erasing in (b"\x9d\x7f", b"\xa1\x00", b"\xa1\x01"):
        with pytest.raises(ValueError):
            command_report(erasing)


values = st.lists(st.integers(0, 127), min_size=1, max_size=4)


@given(values, st.data())
def test_a_changed_byte_costs_its_own_packet_and_no_other(values, data):
    report = bytearray(b"".join(map(wave, values)))
    at = data.draw(st.integers(0, len(report) - 1))
    report[at] ^= data.draw(st.integers(1, 255))
    assert good(report) == [S(v) for place, v in enumerate(values) if place != at // 6]


@given(values, st.data())
def test_every_packet_is_found_again_after_noise(values, data):
    halves = st.sampled_from([b"\xeb", b"\xeb\x00", b"\xeb\x01\x04", b"\xeb\x00\x06\x10\x02"])
    noise = halves | st.binary(max_size=9).filter(lambda junk: b"\xeb" not in junk)
    report = b"".join(data.draw(noise) + wave(value) for value in values)
    assert good(report) == list(map(S, values))


@given(st.lists(st.sampled_from([0xEB, 0, 1, 0x6B, 0x6C]) | st.integers(0, 255), max_size=64))
def test_any_bytes_are_accounted_for(raw):
    sizes = {Sample: 6, Reading: 8}
    read = sum(sizes.get(type(packet)) or packet.length for packet in parse_report(bytes(raw)))
    assert len(bytes(raw).rstrip(b"\0")) <= read <= len(raw)


def test_the_simulated_device_speaks_the_real_bytes_and_needs_keeping_alive(clock):
    behaviour = Behaviour(hr_bpm=81, spo2_percent=95, wave=lambda _: 24, finger_out=[(3, 4)])
    device = SimulatedDevice(clock, behaviour)
    assert device.read(64, 100) == []
    for start in ("009b001b", "009b011c"):
        device.write(bytes.fromhex(start).ljust(65, b"\0"))
    reports = list(iter(lambda: bytes(device.read(64, 100)), b""))
    assert len(reports) == pytest.approx(200, abs=3)
    assert {len(report) for report in reports} == {64}
    assert bytes.fromhex("EB0104515F7F001F EB000618030C") in b"".join(reports)
    assert bytes.fromhex("EB000440600F") in reports[70]
