from tyro.conf import UseAppendAction

from recorder.camera import require_opencv
from recorder.settings import CameraCodec, Mode, check_seconds
from rppg_jax.video.detectors import DetectorName
from rppg_jax.weights import DEFAULT_MODEL


def run(
    camera: str = "0",
    model: str = DEFAULT_MODEL,
    detector: DetectorName = "auto",
    window: float = 15.0,
    seconds: float | None = None,
    size: str = "640x480",
    fps: float = 30.0,
    camera_codec: CameraCodec = "YUY2",
    auto_exposure: bool = False,
    set: UseAppendAction[tuple[str, ...]] = (),
    no_preview: bool = False,
    json: bool = False,
) -> None:
    """Show the heart rate and pulse wave of the face before the camera.

    Args:
        camera: A camera's number, or a video to replay in real time.
        model: A name, a run folder, a .safetensors file, or my_file.py:my_model.
        detector: How to find the face; none takes the whole frame.
        window: How many seconds of the past each reading rests on.
        seconds: How long to run; by default until Ctrl-C or Q.
        size: The frame size to ask the camera for.
        fps: The frame rate to ask the camera for.
        camera_codec: What to ask the camera to send; YUY2 is uncompressed.
        auto_exposure: Leave exposure and white balance to the camera.
        set: A model option as KEY=VALUE.
        no_preview: Show no window.
        json: Print one JSON object a second, with the wave.
    """
    check_seconds("--seconds", seconds)
    mode = Mode.parse(size, fps, camera_codec)
    require_opencv()

    from recorder.live import LivePulse
    from recorder.monitor import monitor, print_reading
    from rppg_jax.inference.predictor import load
    from rppg_jax.options import parse_assignments

    pulse = LivePulse(load(model, **parse_assignments(set)), window_s=window, detector=detector)
    for elapsed_s, vitals in monitor(
        pulse, camera, mode, seconds=seconds, lock=not auto_exposure, preview=not no_preview
    ):
        print_reading(elapsed_s, vitals, json)
