"""Small simulated downloads of RLAP, PURE, UBFC-rPPG and VIPL-HR, each in its real layout.

    python -m experiments.downloads rlap RLAP --download.subjects 10 --download.seconds 40
    rppg prepare rlap RLAP --out rlap.h5 --detector none --size 16

The folders have the real subjects' names, so the real splits apply, and the pulse is life size. The
frames are face crops, which no detector needs to see. VIPL-HR's folds have made-up members.
"""

import itertools
import json
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Literal, NamedTuple

import av
import numpy as np
import tyro
from scipy.interpolate import CubicSpline
from scipy.io import savemat

from data_tools import published_attributes, published_names
from rppg_jax import InputError, SimulationConfig, write_simulated_dataset
from rppg_jax.cli import local_path, progress
from rppg_jax.data import Recording, open_dataset
from rppg_jax.simulation import ConditionRanges

Layout = Literal["rlap", "pure", "ubfc-rppg", "vipl-hr"]

_FPS = 30.0
_UNIX_S, _PURE_NS = 1_685_590_249.0, 1_392_643_993_642_815_000
_VIPL_FOLDS = {fold: range(fold, 108, 5) for fold in range(1, 6)}
_LABORATORY = ConditionRanges(
    hr_bpm=(55, 130), dimness=(0, 0.6), motion=(0, 0.6), light_change=(0, 0.5), compression=(0, 0.1)
)
# A pixel here stands for hundreds of a real video's, so real settings would wipe the pulse out.
_ENCODINGS = {
    "mjpeg": ("yuvj444p", {"qmin": "1", "qmax": "1"}),
    "libx264": ("yuv444p", {"qp": "1", "preset": "ultrafast"}),
    "rawvideo": ("bgr24", {}),
}


@dataclass(frozen=True)
class Download:
    """The size and content of a simulated download.

    Attributes:
        subjects: The number of subjects; by default all. A smaller number is drawn from each fold
            or split in turn.
        recordings: The number of recordings per subject, up to as many as the dataset has.
        seconds: The length of each recording in seconds, at 30 fps; one at a lower frame rate is
            longer.
        size_px: The height and width of the frames, in pixels; an even number.
        seed: The random seed for the faces and pulses. Each layout gets different ones.
        ranges: The ranges of the simulated conditions; by default those of a laboratory.
        rlap_videos: Which of RLAP's copies of each recording to write.
    """

    subjects: int | None = None
    recordings: int = 1
    seconds: float = 12.0
    size_px: int = 16
    seed: int = 0
    ranges: ConditionRanges = _LABORATORY
    rlap_videos: tuple[Literal["MJPG", "H264", "RGB"], ...] = ("MJPG", "H264", "RGB")


class Film(NamedTuple):
    """A simulated recording, played at some frame rate."""

    recording: Recording
    fps: float

    @property
    def times_s(self) -> np.ndarray:
        return self.recording.times_s * _FPS / self.fps

    @property
    def hr_bpm(self) -> int:
        return round(self.recording.attributes["hr_bpm"] * self.fps / _FPS)

    def frames(self, nir: bool = False) -> Iterator[av.VideoFrame]:
        height, width = self.recording.frame_sizes["rgb"][:2]
        for block in self.recording.blocks(height, width, ["nir" if nir else "rgb"]):
            for pixels in np.rint(255 * block.pixels).astype(np.uint8):
                yield av.VideoFrame.from_ndarray(np.repeat(pixels, 3 if nir else 1, -1), "rgb24")

    def oximeter(self, hz: float) -> tuple[np.ndarray, np.ndarray]:
        """Times that span the video, and the wave in an oximeter's whole numbers."""
        at_s = np.arange(round(len(self.times_s) / self.fps * hz)) / hz
        wave = CubicSpline(self.times_s, self.recording.bvp)(at_s.clip(max=self.times_s[-1]))
        return at_s, np.rint(50 + 15 * wave).clip(0, 127).astype(int)


def write_download(
    layout: Layout,
    root: str | Path,
    /,
    download: Download = Download(),
) -> list[str]:
    """Write a simulated download, and return the recording names that `prepare` will give it.

    Args:
        layout: The dataset whose folder layout to imitate.
        root: The folder to write; it must be new or empty.
        download: The size and content of the download.
    """
    root = local_path(root)
    if layout not in _WRITERS:
        raise InputError(layout, f"cannot be simulated; choose from {', '.join(_WRITERS)}")
    if root.exists() and (not root.is_dir() or any(root.iterdir())):
        raise InputError(root, "is not empty; name a new folder")
    if download.size_px % 2 or download.seconds < 4 or not download.rlap_videos:
        raise InputError("download", "needs an even size, 4 seconds or more, and one of the videos")
    names = _chosen_names(layout, download)
    config = SimulationConfig(
        subjects=len(names),
        seconds=download.seconds,
        size=download.size_px,
        nir=layout == "vipl-hr",
        seed=len(_WRITERS) * download.seed + list(_WRITERS).index(layout),
        ranges=download.ranges,
    )
    with tempfile.TemporaryDirectory() as scratch:
        write_simulated_dataset(simulated := Path(scratch, "simulated.h5"), config)
        with open_dataset(simulated) as dataset:
            pairs = list(zip(names, dataset.all_recordings, strict=True))
            for name, recording in progress(pairs, label=layout, unit="recording"):
                _WRITERS[layout](root, name, recording, download)
    if layout == "vipl-hr":
        (root / "fold").mkdir()
        for fold, people in _VIPL_FOLDS.items():
            savemat(root / f"fold/fold{fold}.mat", {f"fold{fold}": np.array([people], np.uint8)})
    return names


def _chosen_names(layout: Layout, download: Download) -> list[str]:
    names = _vipl_names() if layout == "vipl-hr" else published_names(layout)
    own: dict[int, list[str]] = defaultdict(list)
    groups: dict[object, list[int]] = defaultdict(list)
    known = published_attributes(layout, [{"name": name} for name in names])
    for name, attributes in zip(names, known, strict=True):
        if not own[number := attributes["subject_number"]]:
            groups[attributes.get("fold", attributes.get("split_physbench", number % 5))].append(
                number
            )
        own[number].append(name)
    unused = groups.pop(-1, [])
    # Every other group is taken from its end, so that a split by subject number divides them too.
    queues = [group[:: (-1) ** at] for at, group in enumerate(groups.values())]
    in_turn = [*filter(None, itertools.chain(*itertools.zip_longest(*queues))), *unused]
    subjects = len(in_turn) if download.subjects is None else download.subjects
    if not 1 <= subjects <= len(in_turn) or download.recordings < 1:
        raise InputError(layout, f"needs 1 to {len(in_turn)} subjects, and a recording for each")
    return [name for n in sorted(in_turn[:subjects]) for name in own[n][: download.recordings]]


def _vipl_names() -> list[str]:
    """Source 3, which has NIR beside it, comes first. The last two scenarios are the phone's."""
    clips = [(v, source) for v in range(1, 10) for source in (3, 1, 2) if v < 8 or source == 2]
    return [f"p{number}/v{v}/source{source}" for number in range(1, 108) for v, source in clips]


def _write_rlap(root: Path, name: str, recording: Recording, download: Download) -> None:
    folder, film = root / name, Film(recording, _FPS)
    rows = range(len(film.times_s))
    if "MJPG" in download.rlap_videos:
        _write_video(folder / "video_ZIP_MJPG.avi", film.frames(), "mjpeg", _FPS)
    if "H264" in download.rlap_videos:
        _write_video(folder / "video_ZIP_H264.mp4", film.frames(), "libx264", _FPS)
    if "RGB" in download.rlap_videos and folder.name.startswith("R"):
        _write_images(folder / "pictures_ZIP_RAW_RGB", [f"{row:08}" for row in rows], film.frames())
    at_s, wave = film.oximeter(20)
    _write_rows(folder / "frames_timestamp.csv", "frame,timestamp", rows, _UNIX_S + film.times_s)
    _write_rows(folder / "BVP.csv", "timestamp,bvp", _UNIX_S + at_s, wave)
    _write_rows(folder / "missed_frames.csv", "timestamp")
    (folder / "info.txt").write_text("simulated: true\n")


def _write_pure(root: Path, name: str, recording: Recording, _: Download) -> None:
    film = Film(recording, 29.9)
    at_s, wave = film.oximeter(59.5)
    frames_ns, pulse_ns = ([_PURE_NS + round(1e9 * t) for t in ts] for ts in (film.times_s, at_s))
    _write_images(root / name / name, [f"Image{ns}" for ns in frames_ns], film.frames())
    status = {"pulseRate": film.hr_bpm, "o2saturation": 98, "probeError": False}
    labels = {
        "/FullPackage": [
            {"Timestamp": ns, "Value": {"waveform": value, **status}}
            for ns, value in zip(pulse_ns, wave.tolist(), strict=True)
        ],
        "/Image": [{"Timestamp": ns} for ns in frames_ns],
    }
    (root / name / f"{name}.json").write_text(json.dumps(labels))


def _write_ubfc(root: Path, name: str, recording: Recording, _: Download) -> None:
    film = Film(recording, 23.3 if name in ("subject25", "subject26", "subject27") else 29.5)
    folder = root / "DATASET_2" / name
    _write_video(folder / "vid.avi", film.frames(), "rawvideo", film.fps)
    lines = [recording.bvp, np.full(len(film.times_s), film.hr_bpm), film.times_s]
    np.savetxt(folder / "ground_truth.txt", lines, "%16.7e", delimiter="")


def _write_vipl(root: Path, name: str, recording: Recording, _: Download) -> None:
    source = int(name[-1])
    film = Film(recording, 25.0 if source == 1 else _FPS)
    wave = film.oximeter(60)[1]
    seconds = int(film.times_s[-1]) + 1
    for number in (3, 4) if source == 3 else (source,):
        folder = root / "data" / f"{name[:-1]}{number}"
        # Every real header says 25 fps.
        _write_video(folder / "video.avi", film.frames(nir=number == 4), "mjpeg", 25)
        _write_rows(folder / "wave.csv", "Wave", wave)
        _write_rows(folder / "gt_HR.csv", "HR", [film.hr_bpm] * seconds)
        _write_rows(folder / "gt_SpO2.csv", "SpO2", [98] * seconds)
        if number != 2:
            _write_rows(folder / "time.txt", "", np.rint(1000 * film.times_s).astype(int))


_WRITERS: dict[str, Callable[[Path, str, Recording, Download], None]] = {
    "rlap": _write_rlap,
    "pure": _write_pure,
    "ubfc-rppg": _write_ubfc,
    "vipl-hr": _write_vipl,
}


def _write_rows(path: Path, header: str, *columns: Iterable[object]) -> None:
    rows = [",".join(map(str, row)) for row in zip(*columns, strict=True)]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{line}\n" for line in [header, *rows] if line), newline="\r\n")


def _write_video(path: Path, frames: Iterator[av.VideoFrame], codec: str, fps: float) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    first, (pix_fmt, options) = next(frames), _ENCODINGS[codec]
    with av.open(str(path), "w") as file:
        stream = file.add_stream(codec, Fraction(fps).limit_denominator(1000), options=options)
        assert isinstance(stream, av.VideoStream)
        stream.width, stream.height, stream.pix_fmt = first.width, first.height, pix_fmt
        stream.thread_count = 1
        for frame in itertools.chain([first], frames, [None]):
            file.mux(stream.encode(frame))


def _write_images(folder: Path, stems: Sequence[str], frames: Iterator[av.VideoFrame]) -> None:
    folder.mkdir(parents=True)
    encoder = av.CodecContext.create("png", "w")
    assert isinstance(encoder, av.VideoCodecContext)
    for stem, frame in zip(stems, frames, strict=True):
        if not encoder.is_open:
            encoder.width, encoder.height, encoder.pix_fmt = frame.width, frame.height, "rgb24"
            encoder.thread_count = 1
        [packet] = encoder.encode(frame)
        (folder / f"{stem}.png").write_bytes(bytes(packet))


if __name__ == "__main__":
    print("\n".join(tyro.cli(write_download)))
