from pathlib import Path

from rppg_jax.cli.output import print_fields, print_json
from rppg_jax.video.detectors import DetectorName

SOME_SKIPPED = 1


def run(
    layout: str,
    root: Path,
    /,
    out: Path,
    detector: DetectorName = "auto",
    size: int = 128,
    workers: int | None = None,
    video: str | None = None,
    cohort: str | None = None,
    compress: bool = False,
    overwrite: bool = False,
    json: bool = False,
) -> int:
    """Turn a downloaded dataset into one file of face crops and aligned reference pulse.

    Args:
        layout: rlap, ubfc-rppg, ubfc-phys, pure, vipl-hr, scamps, mmpd, cohface, manifest, or
            your own reader as my_file.py:my_reader.
        root: The dataset's folder, as downloaded; for manifest, the CSV file.
        out: The dataset file to write.
        detector: The face detector; none keeps the whole frame.
        size: The crops' side, in pixels.
        workers: Processes to use; by default one for each core. 0 works in this process.
        video: For rlap, a part of the name of the video to take, such as H264 or MJPG. By
            default, the least compressed.
        cohort: Names the set of people. Give one name to files that share subjects.
        compress: Store frames with gzip: as lossless, smaller, and slower.
        overwrite: Replace the dataset file if it exists. Its unchanged recordings are reused.
        json: Print the summary as one JSON object.
    """
    from data_tools.prepare import Settings, prepare

    settings = Settings(size, detector, compress)
    summary = prepare(
        layout,
        root,
        out,
        settings,
        workers=workers,
        video=video,
        cohort=cohort,
        overwrite=overwrite,
    )
    if json:
        print_json(summary)
    else:
        print_fields({**vars(summary), "skipped": len(summary.skipped)})
    return SOME_SKIPPED if summary.skipped else 0
