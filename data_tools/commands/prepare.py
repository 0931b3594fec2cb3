from pathlib import Path

from rppg_jax.cli.output import print_fields, print_json
from rppg_jax.video.detectors import DetectorName
from rppg_jax.video.framing import CropName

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
    fps: float | None = None,
    index: Path | None = None,
    shard: str | None = None,
    crop: CropName = "face",
    margin: float | None = None,
    face: int | None = None,
) -> int:
    """Turn a downloaded dataset into one file of face crops and aligned reference pulse.

    Args:
        layout: rlap, ubfc-rppg, ubfc-phys, pure, vipl-hr, scamps, mmpd, cohface, ibvp, bp4d+,
            physdrive, manifest, or your own reader as my_file.py:my_reader.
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
        fps: The frame rate of videos that hold none, such as bare streams and folders of images.
        index: For rlap, your copy of PhysBench's index, in place of the built-in folds.
        shard: I/N: prepare the I-th of N shares, as one task of a job array. Once all have
            finished, the same command without --shard merges them.
        crop: What is cut out: face is our own crop; toolbox is exactly rPPG-Toolbox's, placed on
            the first frame, and toolbox-dynamic places it again every 30 frames.
        margin: The crop's size over that of its bare box; by default 1.5 for toolbox crops, else 1.
        face: Which of several faces to take, from 1 for the leftmost; by default the largest.
    """
    from data_tools.prepare import Settings, prepare

    settings = Settings(size, detector, compress, fps, crop, margin, face)
    summary = prepare(
        layout,
        root,
        out,
        settings,
        workers=workers,
        video=video,
        cohort=cohort,
        overwrite=overwrite,
        index=index,
        shard=shard,
    )
    if json:
        print_json(summary)
    else:
        print_fields({**vars(summary), "skipped": len(summary.skipped)})
    return SOME_SKIPPED if summary.skipped else 0
