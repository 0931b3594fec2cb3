"""BP4D+: Physiology/F001/T1/BP_mmHg.txt, and JPEG frames in 2D+3D/F001.zip, or unpacked."""

import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from data_tools.folders import fits, image_stems, nearest, walk
from data_tools.reader import Entry, Frames, Reader, Reference, Take
from rppg_jax.tables import read_table
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import require_file
from rppg_jax.video.container import DECODER_OPTIONS
from rppg_jax.video.libav import av

FPS, PULSE_HZ = 25.0, 1000.0
_PULSE, _VIDEOS = "BP_mmHg.txt", "2D+3D"
_MAX_IMAGE_BYTES = 64 << 20
_WORTH_A_NOTICE_S = 1.0


def find(root: Path) -> Iterator[Entry]:
    for folder in walk(root):
        found = fits(r"([FM]\d{3})/(T\d+)", "/".join(folder.path.parts[-2:]))
        if found and (folder.matching(_PULSE) or fits("Physiology", folder.path.parts[-3])):
            subject, task = found.groups()
            videos = nearest(folder.path, _VIDEOS) or folder.path.parents[1].with_name(_VIDEOS)
            unpacked = (videos / subject / task, videos / subject / subject / task)
            frames = next(filter(Path.is_dir, unpacked), videos / f"{subject}.zip")
            attributes = {"task": task, "gender": "male" if subject[0] in "Mm" else "female"}
            yield Entry(found[0], subject, frames, attributes, {"pulse": folder.file(_PULSE)})


def read(entry: Entry) -> Take:
    """The reference is a finger's continuous blood pressure: the dataset has no PPG."""
    wave = read_table(entry.details["pulse"]).numbers(0)
    source: Path | Iterable[np.ndarray] = entry.path
    if entry.path.is_dir():
        stems = image_stems(entry.path, ".jpg")
    else:
        members = _members(entry.path, entry.attributes["task"])
        source, stems = _unzipped(entry.path, members), [Path(name).stem for name in members]
    if len(stems) < 2 or not all(stem.isdecimal() for stem in stems):
        task = entry.attributes["task"]
        raise InputError(
            entry.path, f"contains no numbered JPEG frames of {task}; download it again"
        )
    # Timed by their numbers, so that a lost frame shifts no other.
    times_s = (np.array(stems, float) - int(stems[0])) / FPS
    video_s, wave_s, notices = times_s[-1] + 1 / FPS, len(wave) / PULSE_HZ, []
    if abs(video_s - wave_s) > _WORTH_A_NOTICE_S:
        cause = f"has {video_s:.1f} s of frames but {wave_s:.1f} s of blood pressure"
        notices.append(f"{cause}; matched from the start, so check it with `rppg audit`")
    frames, facts = Frames(source, times_s), {"codec": "mjpeg", "lossy": True}
    return Take(frames, Reference.at_rate(wave, PULSE_HZ), None, facts, notices)


def _members(path: Path, task: str) -> list[str]:
    """A task's frames in order. The archive holds a 3D mesh beside each."""
    with _open(path) as archive:
        found = [fits(rf"(?:.*/)?{task}/(\d+)\.jpg", name) for name in archive.namelist()]
    return [each[0] for each in sorted(filter(None, found), key=lambda each: int(each[1]))]


def _open(path: Path) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(require_file(path))
    except zipfile.BadZipFile:
        raise InputError(path, "is truncated, or not a ZIP archive; download it again") from None


def _unzipped(path: Path, members: Sequence[str]) -> Iterator[np.ndarray]:
    decoder = av.CodecContext.create("mjpeg", "r")
    decoder.options, decoder.thread_count = dict(DECODER_OPTIONS), 1
    with _open(path) as archive:
        for name in members:
            try:
                with archive.open(name) as member:
                    [frame] = decoder.decode(av.Packet(member.read(_MAX_IMAGE_BYTES)))
            except (zipfile.BadZipFile, zlib.error, av.FFmpegError, ValueError):
                raise InputError(path, f"its {name} is damaged; download it again") from None
            yield frame.to_ndarray(format="rgb24")


READER = Reader(find, read, "Physiology/F001/T1/BP_mmHg.txt, beside 2D+3D/F001.zip", "bp4d+")
