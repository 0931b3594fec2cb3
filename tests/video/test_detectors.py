import builtins
import subprocess
import sys

import numpy as np
import pytest

from rppg_jax.utils.errors import InputError
from rppg_jax.video.crops import face_crops
from rppg_jax.video.detectors import load_detector

BLACK = np.zeros((2, 32, 32, 3), np.uint8)


def test_without_the_model_auto_takes_the_cascade_and_says_so(capsys):
    assert face_crops(BLACK, 8, 8, fps=30).detector == "haar"
    assert "haar (rppg fetch-detector" in capsys.readouterr().err
    with pytest.raises(InputError, match="run rppg fetch-detector"):
        load_detector("mediapipe")


@pytest.mark.oldest
def test_with_the_model_auto_says_only_that_and_leaves_mediapipes_runtime_unloaded(face_model):
    code = (
        "import sys, numpy; from rppg_jax.video.crops import face_crops;"
        "list(face_crops(numpy.zeros((2, 32, 32)), 8, 8, fps=30));"
        "sys.exit('mediapipe' in sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "Face detector: mediapipe\n")


def test_a_wrong_name_or_model_file(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="did you mean 'haar'"):
        load_detector("har")
    monkeypatch.setenv("RPPG_FACE_MODEL", str(tmp_path / "a.tflite"))
    with pytest.raises(InputError, match="no such file; point RPPG_FACE_MODEL"):
        load_detector("auto")
    (tmp_path / "a.tflite").write_text("no model")
    with pytest.raises(InputError, match="SHA-256"):
        load_detector("auto")


def test_opencv_5_0_is_refused_in_one_line(face_model, monkeypatch):
    monkeypatch.setattr("cv2.__version__", "5.0.0")
    with pytest.raises(InputError, match="install the newest opencv-contrib-python"):
        load_detector("mediapipe")


def test_opencv_without_libgl_names_the_hint(monkeypatch):
    real_import = builtins.__import__

    def without_libgl(name, *rest, **options):
        if name == "cv2":
            raise ImportError("libGL.so.1: cannot open shared object file")
        return real_import(name, *rest, **options)

    monkeypatch.delitem(sys.modules, "rppg_jax.video.blazeface", raising=False)
    monkeypatch.setattr(builtins, "__import__", without_libgl)
    with pytest.raises(InputError, match="apt-get install libgl1"):
        load_detector("haar")
