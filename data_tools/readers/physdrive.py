"""PhysDrive: DRIVER/SESSION/ with Label/BVP.mat, and RGB.mp4 and IR.mp4, or Align/*.png."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

from data_tools.folders import fits, list_folder, walk
from data_tools.reader import Entry, Frames, Reader, Take
from data_tools.readers.matlab import read_variable
from data_tools.readers.per_frame import frame_by_frame

FPS = 30.0
# Sessions are AS and AT on the owners' page, and A1 and A2 in their code.
_PLACE = r"(?:.*/)?(([ABC])([MF])([ZHWY])\d+)(?:/(([ABC])([ST12])))?"
_VEHICLES = {"A": "segment A0", "B": "segment B", "C": "segment C SUV"}
_LIGHTS = {"Z": "noon", "H": "dusk or dawn", "W": "night", "Y": "rain or cloud"}
_ROADS = {"A": "flat and clear", "B": "flat and congested", "C": "bumpy and congested"}


def find(root: Path) -> Iterator[Entry]:
    for folder in walk(root):
        found = fits(_PLACE, "/".join(folder.path.parts[-2:]).upper())
        # The radar's folders are named alike, and hold none of these.
        if found and any(fits(r"Label|Align|RGB\.mp4", n) for n in folder.folders + folder.files):
            driver, vehicle, gender, light, session, road, speech = found.groups()
            attributes = {
                "vehicle": _VEHICLES[vehicle],
                "gender": "male" if gender == "M" else "female",
                "light": _LIGHTS[light],
                "road": _ROADS.get(road),
                "talking": speech in "T2" if speech else None,
            }
            yield Entry(
                f"{driver}/{session}" if session else driver, driver, folder.path, attributes
            )


def read(entry: Entry) -> Take:
    folder = list_folder(entry.path)
    wave = read_variable(list_folder(folder.subfolder("Label")).file("BVP.mat"), "BVP").ravel()
    video, aligned, nir = folder.file("RGB.mp4"), folder.subfolder("Align"), folder.file("IR.mp4")
    if aligned.is_dir() and not video.exists():
        return frame_by_frame(aligned, wave, FPS)
    take = frame_by_frame(video, wave, FPS)
    return dataclasses.replace(take, nir=Frames(nir) if nir.exists() else None)


READER = Reader(find, read, "AMH1/AS/ with Label/BVP.mat, and RGB.mp4 or Align/", "physdrive")
