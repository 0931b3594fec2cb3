"""Walking a dataset's folder as it was downloaded."""

import os
import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from rppg_jax.utils.console import notice
from rppg_jax.video.images import IMAGE_CODECS, natural_order

MAX_DEPTH = 10
_LITTER = {"__macosx", "$recycle.bin", "system volume information", "lost+found", "@eadir"}
_IMAGE_SUFFIXES = tuple(IMAGE_CODECS)
_LEVELS_UP = 5  # From VIPL-HR's data/p1-5/p1/v1/source1 to the folder that holds fold/.


@dataclass(frozen=True)
class Folder:
    """A folder's contents, without litter. Images are only counted: there may be very many."""

    path: Path
    files: list[str]
    folders: list[str]
    images: int

    def matching(self, pattern: str) -> list[Path]:
        """The files whose whole name fits, in any letter case."""
        return [self.path / name for name in self.files if fits(pattern, name)]

    def file(self, name: str) -> Path:
        """The file of this name in any letter case; else where it should be, to be missed later."""
        return next(iter(self.matching(re.escape(name))), self.path / name)

    def subfolder(self, name: str) -> Path:
        """As `file`, for a folder."""
        return self.path / next((own for own in self.folders if own.lower() == name.lower()), name)


def fits(pattern: str, name: str) -> re.Match[str] | None:
    return re.fullmatch(pattern, name, re.IGNORECASE)


def visible(path: Path) -> Iterator[os.DirEntry[str]]:
    """What a folder holds, less hidden files (macOS's ._name among them) and system folders."""
    with os.scandir(path) as items:
        yield from (i for i in items if i.name[0] != "." and i.name.lower() not in _LITTER)


def list_folder(path: Path) -> Folder:
    files, folders, images = [], [], 0
    for item in visible(path):
        if item.name.lower().endswith(_IMAGE_SUFFIXES):
            images += 1
        elif Path(item).is_dir() if item.is_symlink() else item.is_dir():
            folders.append(item.name)
        else:
            files.append(item.name)
    return Folder(
        path, sorted(files, key=natural_order), sorted(folders, key=natural_order), images
    )


def image_stems(folder: Path, suffix: str = ".png") -> list[str]:
    """The names of a folder's frames, in the order in which they are decoded."""
    names = (item.name for item in visible(folder) if item.is_file())
    stems = (name[: -len(suffix)] for name in names if name.lower().endswith(suffix))
    return sorted(stems, key=natural_order)


def walk(root: Path) -> Iterator[Folder]:
    """`root` and each folder below it, once. Links are followed, but not back up the tree."""
    seen = set(root.resolve().parents)
    waiting = deque([(root, 0)])
    # Links wait for the real folders, so that a shortcut never gives a recording its name.
    links: deque[tuple[Path, int]] = deque()
    while waiting or links:
        path, depth = (waiting or links).popleft()
        if (real := path.resolve()) in seen:
            continue
        seen.add(real)
        try:
            folder = list_folder(path)
        except OSError as error:
            notice(f"{path}: skipped: {error.strerror}")
            continue
        yield folder
        if depth < MAX_DEPTH:
            for child in (path / name for name in folder.folders):
                (links if child.is_symlink() else waiting).append((child, depth + 1))


def nearest(folder: Path, *names: str) -> Path | None:
    """A list that belongs to the whole dataset: one of `names`, in `folder` or a little above."""
    places = [folder, *folder.parents[:_LEVELS_UP]]
    return next(
        (at / name for at in places for name in names if os.access(at / name, os.F_OK)), None
    )
