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
    """Show the heart rate and pulse wave of the face before the camera.

    Args:
        camera: A camera's number, or a video to replay in real time.
        model: A name, a run folder, a .safetensors file, or my_file.py:my_model.
        detector: How to find the face; none takes the whole frame. face-mesh runs MediaPipe's
            runtime, which reports usage to Google.
        window: How many seconds of the past each reading rests on.
        seconds: How long to run; by default until Ctrl-C or Q.
        size: The frame size to ask the camera for.
        fps: The frame rate to ask the camera for; by default 30. Also that of a video with none.
        camera_codec: What to ask the camera to send; YUY2 is uncompressed.
        auto_exposure: Leave exposure and white balance to the camera.
        set: A model option as KEY=VALUE.
        no_preview: Show no window.
        json: Print one JSON object a second, with the wave.
        face: Which face to read, from 1 for the leftmost; by default the largest.
        crop: How to frame the face; by default as the model was trained.
        margin: The crop's size over that of its bare box, such as 1.5.
    """
    check_seconds("--seconds", seconds)
    mode = asked_mode(camera, size, fps, camera_codec)
    require_opencv()

    from recorder.live import LivePulse
    from recorder.monitor import monitor, print_reading
    from rppg_jax.inference.predictor import load
    from rppg_jax.options import parse_assignments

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
