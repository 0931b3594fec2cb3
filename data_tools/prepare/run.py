"""A whole run: list the recordings, prepare each into a part, and merge the parts."""

import contextlib
import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from data_tools.prepare import parts
from data_tools.prepare.convert import Settings
from data_tools.prepare.job import Job, Outcome
from data_tools.prepare.listing import list_entries
from data_tools.prepare.workers import core_count, run_jobs
from data_tools.reader import Entry
from data_tools.readers import rlap
from rppg_jax.console import notice, progress
from rppg_jax.data.dataset_writer import warn_of_small_frames
from rppg_jax.data.selection import assign_splits
from rppg_jax.errors import InputError
from rppg_jax.files import require_distinct, require_new
from rppg_jax.user_code import absolute_reference, is_user_code
from rppg_jax.video.detectors import describe_choice, load_detector, resolve_detector
from rppg_jax.video.picture import check_crop_shape


@dataclass(frozen=True)
class Summary:
    """What a run did. `reused` counts the recordings that an earlier run had already prepared."""

    file: str
    recordings: int
    subjects: int
    reused: int
    skipped: dict[str, str]


def prepare(
    layout: str,
    root: str | Path,
    out: str | Path,
    settings: Settings = Settings(),  # noqa: B008
    *,
    workers: int | None = None,
    video: str | None = None,
    cohort: str | None = None,
    overwrite: bool = False,
) -> Summary:
    """Write the dataset file `out`. The arguments are those of `rppg prepare`."""
    out = require_new(out, overwrite)
    root = Path(os.path.abspath(root))  # noqa: PTH100 (resolving would lose a link's name)
    layout = (
        absolute_reference(layout) if is_user_code(layout) else layout.lower().replace("_", "-")
    )
    if workers is not None and workers < 0:
        raise InputError("--workers", f"must be 0 or more, not {workers}")
    if video and layout != "rlap":
        raise InputError("--video", "only the layout rlap has several videos to choose from")
    reader, entries = list_entries(layout, root)
    entries = rlap.choose_video(entries, video) if video else entries
    inputs = [path for entry in entries for path in (entry.path, *entry.details.values())]
    require_distinct(out, root, *(path for path in inputs if isinstance(path, Path)))
    settings = _checked(settings)
    if workers is None:
        workers = min(core_count(), reader.max_workers or core_count())
    cohort = cohort or (reader.cohort(root, entries) if callable(reader.cohort) else reader.cohort)
    made_by = {"command": "prepare", "layout": layout, "root": str(root), "video": video}

    with parts.work_folder(out) as folder:
        stored = parts.stored_digests(out)
        base = root if root.is_dir() else root.parent
        job = Job(layout, base, settings, folder, frozenset(stored))
        outcomes = _run(job, entries, min(workers, len(entries)))
        # Over all that were found, so that mending a skipped recording moves no subject.
        splits = assign_splits([_known(entry) for entry in entries])
        ready = [
            (entry.name, digest, split)
            for entry, split in zip(entries, splits, strict=True)
            if (digest := outcomes[entry.name].digest)
        ]
        skipped = {e.name: cause for e in entries if (cause := outcomes[e.name].cause) is not None}
        if not ready and out.exists():
            raise InputError(out, "is left as it was, since no recording could be prepared")
        contents = parts.Contents(ready, skipped, made_by | dataclasses.asdict(settings), cohort)
        parts.merge(folder, contents, out, stored).replace(require_new(out, overwrite))
    if skipped:
        mend = "mend them and run again with --overwrite, which redoes no others"
        notice(f"{out}: {len(skipped)} of {len(entries)} recordings were skipped; {mend}")
    subjects = {entry.subject for entry in entries if entry.name not in skipped}
    reused = sum(outcome.reused for outcome in outcomes.values())
    return Summary(str(out), len(ready), len(subjects), reused, skipped)


def _checked(settings: Settings) -> Settings:
    """With `auto` decided. What would fail every recording alike fails here, once."""
    check_crop_shape(settings.size_px, settings.size_px, 3)
    detector = resolve_detector(settings.detector)
    load_detector(detector)
    if settings.detector == "auto":
        notice(describe_choice(detector))
    return dataclasses.replace(settings, detector=detector)


def _known(entry: Entry) -> dict[str, object]:
    stated = {key: value for key, value in entry.attributes.items() if value is not None}
    return {**stated, "subject": entry.subject}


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
    return outcomes
