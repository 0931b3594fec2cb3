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
    """Convert a downloaded dataset into one HDF5 file of face crops and aligned labels.

    Args:
        layout: The dataset's format: rlap, ubfc-rppg, ubfc-phys, pure, vipl-hr, scamps, mmpd,
            cohface, ibvp, bp4d+, physdrive, manifest, or your own reader as my_file.py:my_reader.
        root: The dataset's folder, as downloaded; for manifest, the CSV file.
        out: The dataset file to write.
        detector: The face detector; none keeps the whole frame.
        size: The height and width of the face crops, in pixels.
        workers: The number of worker processes; by default one per core. 0 uses the main process.
        video: For rlap, use the video whose name contains this text, such as H264 or MJPG. By
            default the least compressed one.
        cohort: A name for this group of subjects. Give files that share subjects the same name, so
            that subject overlap between them is detected.
        compress: Compress the frames with gzip: still lossless, smaller, but slower.
        overwrite: Replace the dataset file if it exists. Its unchanged recordings are reused.
        json: Print the summary as one JSON object.
        fps: The frame rate, in frames per second, of videos that do not store one, such as raw
            streams and folders of images.
        index: For rlap, your copy of PhysBench's index file, to use instead of the built-in folds.
        shard: Prepare only shard I of N, written I/N, as one task of a job array. When all have
            finished, run the same command without --shard to merge them.
        crop: The crop method: face is this toolkit's own; toolbox is exactly rPPG-Toolbox's,
            detected on the first frame; toolbox-dynamic detects it again every 30 frames.
        margin: The factor by which the crop box is enlarged; by default 1.5 for toolbox crops,
            otherwise 1.
        face: Which face to use if there are several, from 1 for the leftmost; by default the
            largest.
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
