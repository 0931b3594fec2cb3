"""One recording of an open dataset file."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import h5py
import numpy as np
from jaxtyping import Bool, Float32, Float64

from rppg_jax.data import hdf5
from rppg_jax.models.spec import CHANNELS, Modality
from rppg_jax.video.frames import FrameBlock
from rppg_jax.video.resize import Resize, area_resize
from rppg_jax.video.resize import resize as resize_frames

FRAME_KEYS: dict[Modality, str] = {"rgb": "video", "nir": "nir"}
NOTICES_KEY = "_notices"
CACHE_SIDE_PX = 8

_BLOCK_BYTES = 16 << 20
_BLOCK_FRAMES = 2048
# How the datasets that PhysBench reads name a person: p001, subject3, s12, P000007.mat, 01-02.
_SUBJECT_IN_PATH = re.compile(r"(?:^|[/\\])((?:subject|p|s)?\d+)", re.IGNORECASE)


def cache_key(frames_key: str) -> str:
    return f"{frames_key}_{CACHE_SIDE_PX}x{CACHE_SIDE_PX}"


def subject_of(name: str, attributes: Mapping[str, Any]) -> str:
    """The `subject` attribute; PhysBench stores only the video's `path`, which tells it."""
    if "subject" in attributes:
        return str(attributes["subject"])
    path = str(attributes.get("path", name))
    found = _SUBJECT_IN_PATH.search(path) if "path" in attributes else None
    return found[1] if found else path


class Recording:
    """One recording of a dataset: face crops, timestamps and the reference waveform.

    Arrays are read from the file on each access.

    Attributes:
        name: Unique in its file.
        attributes: Plain Python values; `subject` is always among them.
        subject: The subject's ID; unique within the dataset only.
        notices: The warnings from when it was prepared.
        frame_sizes: The stored height and width, for each modality that it has.
        group: Its HDF5 group in the open file.
    """

    def __init__(self, name: str, group: h5py.Group, need_labels: bool = True) -> None:
        self.name = name
        self.group = group
        self.attributes = hdf5.read_attributes(group)
        self.attributes.pop(NOTICES_KEY, None)
        self.notices: list[str] = hdf5.read_json(group, NOTICES_KEY, list)
        self.subject = subject_of(name, self.attributes)
        self.attributes.setdefault("subject", self.subject)
        self._rows = len(hdf5.array(group, "timestamp", (None,)))
        if hdf5.optional_array(group, "bvp", (self._rows,)) is None and need_labels:
            fix = "make the file again, or use tape --unlabelled or train --loss sinc"
            raise hdf5.refusal(group, f"has no array 'bvp'; {fix}")
        hdf5.optional_array(group, "has_face", (self._rows,))
        stored: list[Modality] = ["rgb", "nir"] if "nir" in list(group) else ["rgb"]
        self.frame_sizes = {modality: self._frames(modality).shape[1:3] for modality in stored}

    @property
    def times_s(self) -> Float64[np.ndarray, "time"]:
        """The frame timestamps in seconds: strictly increasing, not necessarily from zero."""
        return hdf5.read_times(self.group)[0]

    @property
    def bvp(self) -> Float64[np.ndarray, "time"]:
        """The reference pulse at each frame; NaN where there is no valid label."""
        stored, kept = hdf5.optional_array(self.group, "bvp"), hdf5.read_times(self.group)[1]
        return np.full(kept.sum(), np.nan) if stored is None else hdf5.read_wave(stored, kept)

    @property
    def has_face(self) -> Bool[np.ndarray, "time"]:
        """Whether a face was found in each frame."""
        stored, kept = hdf5.optional_array(self.group, "has_face"), hdf5.read_times(self.group)[1]
        return (kept if stored is None else hdf5.read(stored).astype(bool))[kept]

    @property
    def extra_shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of one frame's values, for each of its other per-frame arrays."""
        own = {"timestamp", "bvp", "has_face", *FRAME_KEYS.values()}
        own |= {cache_key(key) for key in FRAME_KEYS.values()}
        arrays = hdf5.arrays_by_row(self.group, self._rows)
        return {name: values.shape[1:] for name, values in arrays.items() if name not in own}

    def extra(self, name: str) -> Float64[np.ndarray, "time ..."]:
        """Read another per-frame array, such as `resp`; NaN where it is not valid."""
        return hdf5.read_wave(hdf5.array(self.group, name), hdf5.read_times(self.group)[1])

    @property
    def identity(self) -> str:
        """A hash of its name, attributes, timestamps, labels and three of its frames."""
        digest = hashlib.sha256(json.dumps([self.name, self.attributes], sort_keys=True).encode())
        for series in (self.times_s, self.bvp, self.has_face):
            digest.update(series.astype("<f8").tobytes())
        digest.update(self.sample_pixels(list(self.frame_sizes)))
        return digest.hexdigest()[:16]

    def sample_pixels(self, modalities: Sequence[Modality]) -> bytes:
        """Return the bytes of the first, middle and last frame, for hashing."""
        arrays, rows = map(self._frames, modalities), (0, self._rows // 2, self._rows - 1)
        return b"".join(hdf5.read(frames, row).tobytes() for frames in arrays for row in rows)

    def require_modalities(self, modalities: Sequence[Modality]) -> None:
        """Raise `InputError` if the recording lacks one of these modalities."""
        for modality in modalities:
            if modality not in self.frame_sizes:
                raise hdf5.refusal(
                    self.group,
                    f"has no {modality.upper()} video, which the model needs; "
                    "use a dataset that has it, such as one from `rppg simulate --nir`",
                )

    def blocks(
        self,
        height: int,
        width: int,
        modalities: Sequence[Modality] = ("rgb",),
        resize: Resize = "area",
    ) -> Iterator[FrameBlock]:
        """Yield all frames in order, in blocks of bounded size, resized in floating point."""
        return self._resized(self.sources(height, width, modalities, resize), height, width, resize)

    def sources(
        self, height: int, width: int, modalities: Sequence[Modality], resize: Resize
    ) -> list[h5py.Dataset]:
        """Return, for each modality, the best stored array to resize to this size."""
        self.require_modalities(modalities)
        if resize != "area":
            return [self._frames(modality) for modality in modalities]
        return [self._source(modality, height, width) for modality in modalities]

    def _resized(
        self, sources: Sequence[h5py.Dataset], height: int, width: int, resize: Resize
    ) -> Iterator[FrameBlock]:
        times_s, kept = hdf5.read_times(self.group)
        has_face = self.has_face
        step = _block_frames(sources, height, width)
        done = 0
        for start in range(0, self._rows, step):
            rows = slice(start, start + step)
            pixels = fit_frames([hdf5.read(each, rows) for each in sources], height, width, resize)
            if not kept[rows].all():
                pixels = pixels[kept[rows]]
            frames = slice(done, done + len(pixels))
            done = frames.stop
            if len(pixels):
                yield FrameBlock(times_s[frames], pixels, has_face[frames])

    def _frames(self, modality: Modality) -> h5py.Dataset:
        shape = (self._rows, None, None, CHANNELS[modality])
        frames = hdf5.array(self.group, FRAME_KEYS[modality], shape)
        hdf5.require_pixels(frames, *frames.shape[1:3])
        return frames

    def _source(self, modality: Modality, height: int, width: int) -> h5py.Dataset:
        """The small copy, if it is what was asked for and still agrees with the frames."""
        frames = self._frames(modality)
        cache = hdf5.optional_array(self.group, cache_key(FRAME_KEYS[modality]))
        if cache is None or cache.shape != (self._rows, height, width, CHANNELS[modality]):
            return frames
        # A user may have edited the frames with h5py, knowing nothing of the copy.
        agrees = all(
            np.allclose(
                hdf5.read(cache, row), area_resize(hdf5.read(frames, row), height, width), atol=1e-6
            )
            for row in (0, self._rows // 2, self._rows - 1)
        )
        return cache if agrees else frames


def fit_frames(
    stored: Sequence[np.ndarray], height: int, width: int, resize: Resize
) -> Float32[np.ndarray, "time height width channel"]:
    """The same frames of each modality, as a model takes them."""
    parts = [resize_frames(frames, height, width, resize) for frames in stored]
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)


def _block_frames(sources: Sequence[h5py.Dataset], height: int, width: int) -> int:
    frame_bytes = sum(
        max(source.nbytes // len(source), 4 * height * width * source.shape[-1])
        for source in sources
    )
    frames = min(_BLOCK_FRAMES, max(1, _BLOCK_BYTES // frame_bytes))
    # Whole chunks, so that none of a compressed file's is unpacked twice.
    chunk = (sources[0].chunks or (1,))[0]
    return frames - frames % chunk if frames >= chunk else frames
