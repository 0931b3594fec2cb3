"""PURE: a folder SS-TT of Image<nanoseconds>.png, and SS-TT.json beside it."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from data_tools.folders import fits, image_stems, list_folder, walk
from data_tools.reader import Entry, Frames, Reader, Reference, Take
from rppg_jax.tables.text import read_text
from rppg_jax.utils.errors import InputError

_SESSION = r"\d\d-\d\d"
_MOTIONS = {
    "01": "steady",
    "02": "talking",
    "03": "slow translation",
    "04": "fast translation",
    "05": "small rotation",
    "06": "medium rotation",
}


def find(root: Path) -> Iterator[Entry]:
    # In both layouts the labels lie beside the frames' folder. An empty folder (06-02) has neither.
    sessions: set[Path] = set()
    for folder in walk(root):
        labelled = [path.with_suffix("") for path in folder.matching(rf"{_SESSION}\.json")]
        filmed = [folder.path] if folder.images and fits(_SESSION, folder.path.name) else []
        for path in labelled + filmed:
            if path not in sessions:
                sessions.add(path)
                subject, setup = path.name.split("-")
                attributes = {"setup": int(setup), "motion": _MOTIONS.get(setup)}
                yield Entry(path.name, subject, path, attributes)


def read(entry: Entry) -> Take:
    path = entry.path.with_suffix(".json")
    try:
        labels = json.loads(read_text(path))
        listed_ns = [int(image["Timestamp"]) for image in labels["/Image"]]
        packages = labels["/FullPackage"]
        pulse_ns = [int(package["Timestamp"]) for package in packages]
        values = [package["Value"] for package in packages]
        wave = [np.nan if v.get("probeError") else float(v["waveform"]) for v in values]
        origin_ns = listed_ns[0]
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        cause = f"is not PURE's JSON ({type(error).__name__}: {error}); download it again"
        raise InputError(path, cause) from None
    source, frames_ns = _frames(entry.path, listed_ns)
    missing = len(set(listed_ns) - set(frames_ns))

    def seconds(stamps_ns: list[int]) -> list[float]:
        return [(stamp - origin_ns) / 1e9 for stamp in stamps_ns]  # A float cannot hold them whole.

    return Take(
        Frames(source, seconds(frames_ns)),
        Reference(seconds(pulse_ns), wave),
        attributes={"declared_frames": len(listed_ns)},
        notices=[f"{missing} image(s) that {path.name} lists are missing"] if missing else [],
    )


def _frames(folder: Path, listed_ns: list[int]) -> tuple[Path, list[int]]:
    """The images and the times in their names; failing those, the AVI that pyVHR makes of them."""
    if not folder.is_dir():
        raise InputError(folder, "the folder of frames is missing")
    if stems := image_stems(folder):
        if stray := [stem for stem in stems if not fits(r"Image\d+", stem)]:
            raise InputError(
                folder / f"{stray[0]}.png",
                "is not named by its timestamp; move it out of the folder",
            )
        return folder, [int(stem[len("Image") :]) for stem in stems]
    if videos := list_folder(folder).matching(r".*\.avi"):
        return videos[0], listed_ns
    raise InputError(folder, "holds no frames")


READER = Reader(find, read, "01-01.json beside a folder 01-01 of Image*.png", "pure")
