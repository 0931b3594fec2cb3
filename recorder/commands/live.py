from tyro.conf import UseAppendAction

from recorder.camera import asked_mode, require_opencv
from recorder.settings import CameraCodec, check_seconds
from rppg_jax.video.detectors import DetectorName
from rppg_jax.video.framing import CropName
from rppg_jax.weights import DEFAULT_MODEL


def run(
    camera: str = "0",
    model: str = DEFAULT_MODEL,
    detector: DetectorName = "auto",
    window: float = 15.0,
    seconds: float | None = None,
    size: str = "640x480",
    fps: float | None = None,
    camera_codec: CameraCodec = "YUY2",
    auto_exposure: bool = False,
    set: UseAppendAction[tuple[str, ...]] = (),
    no_preview: bool = False,
    json: bool = False,
    face: int | None = None,
    crop: CropName | None = None,
    margin: float | None = None,
) -> None:
    """Show the heart rate and pulse waveform from a camera in real time.

    Args:
        camera: A camera index, or a video file to replay in real time.
        model: A model name, a run folder, a .safetensors file, or my_file.py:my_model.
        detector: The face detector; none uses the whole frame. face-mesh runs MediaPipe's runtime,
            which reports usage to Google.
        window: The length of the sliding window for each estimate, in seconds.
        seconds: How long to run, in seconds; by default until Ctrl-C or Q.
        size: The resolution to request from the camera, as WIDTHxHEIGHT in pixels.
        fps: The frame rate to request from the camera, in frames per second; by default 30. Also
            used for a video that does not store one.
        camera_codec: The format to request from the camera; YUY2 is uncompressed.
        auto_exposure: Keep automatic exposure and white balance on, instead of locking them.
        set: Set a model option as KEY=VALUE.
        no_preview: Do not open a preview window.
        json: Print one JSON object per second, including the waveform.
        face: Which face to use if there are several, from 1 for the leftmost; by default the
            largest.
        crop: The crop method; by default the one that the model was trained with.
        margin: The factor by which the crop box is enlarged, such as 1.5.
    """
    check_seconds("--seconds", seconds)
    mode = asked_mode(camera, size, fps, camera_codec)
    require_opencv()

    from recorder.live import LivePulse
    from recorder.monitor import monitor, print_reading
    from rppg_jax.inference.loading import load
    from rppg_jax.utils.options import parse_assignments

    pulse = LivePulse(
        load(model, **parse_assignments(set)),
        window_s=window,
        detector=detector,
        face=face,
        crop=crop,
        margin=margin,
    )
    for elapsed_s, vitals in monitor(
        pulse, camera, mode, seconds=seconds, lock=not auto_exposure, preview=not no_preview
    ):
        print_reading(elapsed_s, vitals, json)
