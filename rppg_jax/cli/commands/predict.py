from pathlib import Path

from tyro.conf import UseAppendAction

from rppg_jax.cli.output import BAD_INPUT, print_fields, print_json, report_error
from rppg_jax.cli.vitals_text import readable, require_outputs
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import require_distinct
from rppg_jax.utils.options import parse_assignments
from rppg_jax.video.cutting import choose_detector
from rppg_jax.video.detectors import DetectorName, describe_choice
from rppg_jax.video.framing import CropName
from rppg_jax.weights import DEFAULT_MODEL
from rppg_jax.weights.location import model_files


def run(
    videos: list[Path],
    /,
    model: str = DEFAULT_MODEL,
    nir: Path | None = None,
    detector: DetectorName = "auto",
    fps: float | None = None,
    out: Path | None = None,
    plot: Path | None = None,
    set: UseAppendAction[tuple[str, ...]] = (),
    overwrite: bool = False,
    json: bool = False,
    face: int | None = None,
    crop: CropName | None = None,
    margin: float | None = None,
    rates: Path | None = None,
) -> int:
    """Measure the heart rate, HRV and pulse waveform of the face in a video.

    Args:
        videos: Video files, or folders of images.
        model: A name, a run folder, a .safetensors or .onnx file, or my_file.py:my_model.
        nir: The near-infrared video, for a model that takes both.
        detector: How to find the face; none takes the whole frame. face-mesh runs MediaPipe's
            runtime, which reports usage to Google.
        fps: The frame rate, where the source has none or a wrong one.
        out: Write the waveform to this CSV file.
        plot: Plot the waveform and the heart rate over time to this PNG file.
        set: A model option as KEY=VALUE.
        overwrite: Replace the CSV files and the plot if they exist.
        json: Print one JSON object per video.
        face: Which face to read, from 1 for the leftmost; by default the largest.
        crop: How to frame the face; by default as the model was trained.
        margin: The factor by which the face box is enlarged, such as 1.5.
        rates: Write the heart rate over time, with its 90% confidence interval, to this CSV file.
    """
    if not videos:
        raise InputError("predict", "no video given; name one")
    outputs = [path for path in (out, rates, plot) if path]
    if len(videos) > 1 and (nir or outputs):
        raise InputError("predict", "--nir, --out, --rates and --plot need a single input video")
    require_outputs(outputs, [*videos, *filter(None, [nir])], overwrite)
    if plot:
        from rppg_jax.report.plots import plot_pulse, require_picture_name

        require_picture_name(plot)
    chosen = choose_detector(detector, crop or "face", margin, face)

    from rppg_jax.inference.measurement import load_to_measure, measure
    from rppg_jax.tables.waves import write_rates, write_wave

    for path in outputs:
        require_distinct(path, *model_files(model))
    measured = 0
    predictor = load_to_measure(model, **parse_assignments(set))
    for video in videos:
        try:
            found = measure(
                video,
                predictor,
                nir=nir,
                detector=chosen,
                fps=fps,
                face=face,
                crop=crop,
                margin=margin,
            )
        except InputError as error:
            report_error(error)
            continue
        if out:
            write_wave(out, found.times_s, found.bvp, overwrite)
        if rates or plot:
            series = found.rate_over_time()
            if rates:
                write_rates(rates, series, overwrite)
            if plot:
                plot_pulse(found.times_s, found.bvp, found, series, video.name, plot, overwrite)
        if measured and not json:
            print()
        fields = {"file": video, **found.summary()}
        print_json(fields) if json else print_fields(readable(fields))
        measured += 1
    if measured and detector == "auto":
        notice(describe_choice(chosen))
    return 0 if measured == len(videos) else BAD_INPUT
