"""A whole run: list the recordings, prepare each into a part, and merge the parts."""

import contextlib
import dataclasses
import pickle
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from data_tools.folders import fits
from data_tools.prepare import parts
from data_tools.prepare.convert import Settings
from data_tools.prepare.download import find_download
from data_tools.prepare.job import Job, Outcome
from data_tools.prepare.shards import Shard, require_finished, shard_folder
from data_tools.prepare.workers import core_count, run_jobs
from data_tools.published import RLAP_NAME
from data_tools.reader import Entry, Reader
from data_tools.readers import READERS
from rppg_jax.data.dataset_writer import warn_of_small_frames
from rppg_jax.data.selection import count_values, list_counts
from rppg_jax.utils.console import notice, progress
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import require_distinct, require_new
from rppg_jax.video.cutting import choose_detector
from rppg_jax.video.decode import UNTIMED
from rppg_jax.video.detectors import announce, describe_choice, load_detector
from rppg_jax.video.framing import framing_of
from rppg_jax.video.picture import check_crop_shape

_FPS_RANGE = (0.1, 10_000)


@dataclass(frozen=True)
class Summary:
    """The result of `prepare_dataset`: what was written, reused and skipped.

    `reused` counts the recordings that an earlier call had already prepared.
    """

    file: str
    recordings: int
    subjects: int
    reused: int
    skipped: dict[str, str]


def prepare(
    layout: str | Reader,
    root: str | Path,
    out: str | Path,
    settings: Settings = Settings(),  # noqa: B008
    *,
    workers: int | None = None,
    video: str | None = None,
    cohort: str | None = None,
    overwrite: bool = False,
    index: str | Path | None = None,
    shard: str | tuple[int, int] | None = None,
) -> Summary:
    """Convert a downloaded dataset into one HDF5 file of face crops and aligned labels.

    Args:
        layout: A built-in reader's name, `my_file.py:my_reader`, or a `Reader`.
        root: The dataset's folder; for `manifest`, the CSV file.
        out: The dataset file to write.
        settings: The crop size, face detector and other preprocessing settings.
        workers: The number of worker processes; 0 uses the calling process. By default one per
            core, but 0 for a `Reader` object. A script that starts workers needs `if __name__ ==
            "__main__":`.
        video: For `rlap`, use the video whose name contains this text.
        cohort: A name for this group of subjects, the same for files that share subjects.
        overwrite: Replace `out` if it exists. Its unchanged recordings are reused, and if nothing
            has changed it is left as it is.
        index: For `rlap`, a copy of PhysBench's index file, to use instead of the built-in folds.
        shard: `(I, N)` or "I/N": prepare only shard I of N. A final call without it merges the
            shards.
    """
    out = require_new(out, overwrite)
    share = None if shard is None else Shard.parse(shard)
    download = find_download(layout, root, video, index)
    layout, root, own, reader, entries, _ = download
    _check_options(layout, own, settings, workers)
    inputs = [path for entry in entries for path in (entry.path, *entry.details.values())]
    require_distinct(out, root, index or root, *(path for path in inputs if isinstance(path, Path)))
    settings = _checked(settings)
    if workers is None:
        workers = 0 if own else min(core_count(), reader.max_workers or core_count())
    cohort = cohort or (reader.cohort(root, entries) if callable(reader.cohort) else reader.cohort)
    cohort = cohort or (layout if own else None)
    shared = {"layout": layout, "video": video, **dataclasses.asdict(settings)}
    made_by = {"command": "prepare", **shared, "root": str(root), "index": index and str(index)}

    def run(chosen: Sequence[Entry], folder: Path, stored: Iterable[str]) -> dict[str, Outcome]:
        job = Job(layout, download.base, settings, folder, frozenset(stored), own)
        return _run(job, chosen, min(workers, len(chosen)))

    if share:
        with shard_folder(out, share, shared) as folder:
            outcomes = run(share.of(entries), folder, parts.stored_digests(out))
        merging = "once all have finished, run the same command without --shard to merge them"
        notice(f"{out}: shard {share.number} of {share.total} has finished; {merging}")
        return _summary(folder, share.of(entries), outcomes)

    require_finished(out, shared)
    with parts.work_folder(out) as folder:
        stored = parts.stored_digests(out)
        outcomes = run(entries, folder, stored)
        summary = _summary(out, entries, outcomes)
        if not summary.recordings and out.exists():
            raise InputError(out, "is unchanged, since no recording could be prepared")
        splits = download.splits(outcomes)
        if layout == "rlap":
            _tell_of_folds(entries, splits)
            # A recording from the earlier output may bear folds that no longer apply.
            splits = [dict.fromkeys(["fold", "subject_number", "video_kind"]) | s for s in splits]
        ready = [
            (entry.name, digest, added)
            for entry, added in zip(entries, splits, strict=True)
            if (digest := outcomes[entry.name].digest)
        ]
        contents = parts.Contents(ready, summary.skipped, made_by, cohort)
        if not parts.holds(out, contents, stored):
            parts.merge(folder, contents, out, stored).replace(require_new(out, overwrite))
    if summary.skipped:
        hint = "fix them and run again with --overwrite, which reuses the others"
        notice(f"{out}: {len(summary.skipped)} of {len(entries)} recordings were skipped; {hint}")
    return summary


def _check_options(
    layout: str, own: Reader | None, settings: Settings, workers: int | None
) -> None:
    if workers is not None and workers < 0:
        raise InputError("--workers", f"must be 0 or more, not {workers}")
    if workers and own and not _can_be_imported(own):
        hint = "define its functions at the top of a file, or pass workers=0"
        raise InputError(layout, f"a worker process cannot import this reader; {hint}")
    if settings.fps is not None:
        if layout in READERS and layout != "manifest":
            raise InputError(
                "--fps", f"the layout {layout} has its own frame timestamps; remove this flag"
            )
        if not _FPS_RANGE[0] <= settings.fps <= _FPS_RANGE[1]:
            raise InputError(
                "--fps", "must be from {} to {}, not {}".format(*_FPS_RANGE, settings.fps)
            )


def _can_be_imported(reader: Reader) -> bool:
    try:
        pickled = pickle.dumps(reader)
    except (pickle.PicklingError, TypeError, AttributeError):
        return False
    return b"__main__" not in pickled or hasattr(sys.modules["__main__"], "__file__")


def _tell_of_folds(entries: Sequence[Entry], published: Sequence[Mapping[str, object]]) -> None:
    if "fold" in published[0]:
        counts = list_counts(count_values(published, "split"))
        notice(f"Split by PhysBench's folds of RLAP: {counts}")
    elif 0 < len(strays := [e.name for e in entries if not fits(RLAP_NAME, e.name)]) < len(entries):
        cause = f"{strays[0]} is not named like RLAP's recordings, so its folds are not used"
        notice(f"{cause}; if this is RLAP, move that out of the folder, or pass --index")


def _summary(file: Path, entries: Sequence[Entry], outcomes: Mapping[str, Outcome]) -> Summary:
    skipped = {e.name: cause for e in entries if (cause := outcomes[e.name].cause) is not None}
    subjects = {entry.subject for entry in entries if entry.name not in skipped}
    reused = sum(outcome.reused for outcome in outcomes.values())
    return Summary(str(file), len(entries) - len(skipped), len(subjects), reused, skipped)


def _checked(settings: Settings) -> Settings:
    """With `auto` decided. What would fail every recording alike fails here, once."""
    check_crop_shape(settings.size_px, settings.size_px, 3)
    detector = choose_detector(settings.detector, settings.crop, settings.margin, settings.face)
    announce(detector)
    load_detector(detector)
    if settings.detector == "auto" and not framing_of(settings.crop).detect_every:
        notice(describe_choice(detector))
    return dataclasses.replace(settings, detector=detector)


def _run(job: Job, entries: Sequence[Entry], workers: int) -> dict[str, Outcome]:
    outcomes: dict[str, Outcome] = {}
    frames = 0

    def tick(count: int) -> None:
        nonlocal frames
        frames += count
        bar.set_postfix_str(f"{frames:,} frames", refresh=False)
        bar.miniters = 0  # Or it would stand still until a recording is finished.
        bar.update(0)

    with (
        progress(label="preparing", unit="recording", total=len(entries)) as bar,
        contextlib.closing(run_jobs(job, entries, workers, tick)) as results,
    ):
        for entry, outcome in results:
            if outcome.fatal:
                raise outcome.fatal
            if not outcomes:
                warn_of_small_frames(job.settings.size_px)
            for message in outcome.notices:
                notice(f"{entry.name}: {message}")
            if outcome.cause is not None:
                notice(f"{entry.name}: skipped: {outcome.cause}")
            outcomes[entry.name] = outcome
            bar.update()
    if any(UNTIMED in (outcome.cause or "") for outcome in outcomes.values()):
        notice("If the videos without a frame rate all have the same one, pass it as --fps")
    return outcomes
