"""MediaPipe's runtime reports usage to Google, so it runs only in processes with no network."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from rppg_jax.utils.errors import InputError
from rppg_jax.video import detectors
from rppg_jax.video.detectors import has_mediapipe, resolve_detector
from tests.support.videos import write_face_video

# Each scene's box beside the bounds that MediaPipe itself gives for the whole frame.
COMPARISON = """
import json, sys
import mediapipe as mp, numpy as np
from rppg_jax.video import LiveCropper, Video, face_crops

data, found = sys.argv[1], {}
base = mp.tasks.BaseOptions(model_asset_path=f"{data}/face/face_landmarker.task")
options = mp.tasks.vision.FaceLandmarkerOptions(base, num_faces=2)
with mp.tasks.vision.FaceLandmarker.create_from_options(options) as mesh:
    for name, face in [("tilted", 1), ("mask", 1), ("on_its_side", 1), ("two_faces", 2)]:
        picture = next(iter(Video(f"{data}/awkward/{name}.mp4"))).picture
        rgb = picture.crop(picture.whole, round(picture.height), round(picture.width))
        rgb = np.ascontiguousarray(rgb * 255 + 0.5, np.uint8)
        meshes = mesh.detect(mp.Image(mp.ImageFormat.SRGB, rgb)).face_landmarks
        meshes = [np.array([(p.x, p.y) for p in each]) * rgb.shape[1::-1] for each in meshes]
        points = max(meshes, key=lambda each: each[:, 0].max())
        crops = face_crops([rgb] * 4, 8, 8, fps=5, detector="face-mesh", face=face)
        first, *_ = crops.frames()
        cropper = LiveCropper(8, 8, detector="face-mesh", face=face)
        live = [cropper.push(rgb, index / 5).box for index in range(4)][-1]
        bounds = [*points.min(axis=0), *np.ptp(points, axis=0)]
        found[name] = {"faces": crops.faces, "boxes": [first.box, live], "bounds": bounds}
print(json.dumps(found))
"""


@pytest.fixture
def offline(face_model, skip_outside_ci):
    """Run Python in a network namespace of its own."""
    if not has_mediapipe():
        skip_outside_ci("needs the mediapipe extra")
    unshare = ["unshare", "-n"] if os.name == "posix" and os.geteuid() == 0 else ["unshare", "-rn"]
    if not shutil.which("unshare") or subprocess.run([*unshare, "true"]).returncode:
        skip_outside_ci("needs unshare -n, to keep MediaPipe off the network")

    def run(*arguments):
        line = [*unshare, sys.executable, *map(str, arguments)]
        done = subprocess.run(line, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done

    return run


@pytest.mark.oldest
@pytest.mark.slow
def test_the_crop_is_the_meshs_bounds(offline, real_data):
    done = offline("-c", COMPARISON, real_data)
    assert "Traceback" not in done.stderr
    for name, found in json.loads(done.stdout).items():
        assert found["faces"] == 1 + (name == "two_faces")
        for box in found["boxes"]:
            assert box == pytest.approx(found["bounds"], abs=0.08 * found["bounds"][2]), name


@pytest.mark.slow
def test_predict_reads_a_masked_face_and_says_only_who_is_told(offline, real_data):
    video = real_data / "awkward" / "mask.mp4"
    done = offline("-m", "rppg_jax", "predict", video, "--detector", "face-mesh", "--json")
    found = json.loads(done.stdout)
    assert found["hr_bpm"] == pytest.approx(71, abs=2) and found["detector"] == "face-mesh"
    said = [line for line in done.stderr.splitlines() if line.strip() and "reading" not in line]
    assert said == [detectors.MESH_NOTICE] and "reports usage to Google" in said[0]


@pytest.mark.slow
def test_prepare_in_workers(offline, tmp_path):
    write_face_video(tmp_path / "a.avi", seconds=1)
    (tmp_path / "a.csv").write_text(
        "timestamp,bvp\n" + "".join(f"{n / 30},{n % 25}\n" for n in range(40))
    )
    (tmp_path / "list.csv").write_text("video,pulse,subject\na.avi,a.csv,1\n")
    flags = ("--out", tmp_path / "a.h5", "--detector", "face-mesh", "--workers", 1, "--json")
    done = offline("-m", "rppg_jax", "prepare", "manifest", tmp_path / "list.csv", *flags)
    assert done.stderr.count("Google") == 1 and not json.loads(done.stdout)["skipped"]


def test_it_is_never_the_default_and_says_what_it_lacks(real_data, monkeypatch):
    monkeypatch.setattr(detectors, "has_mediapipe", lambda: False)
    with pytest.raises(InputError, match=r"pip install 'rppg-jax\[mediapipe\]'"):
        resolve_detector("face-mesh")
    monkeypatch.setattr(detectors, "has_mediapipe", lambda: True)
    with pytest.raises(InputError, match="run rppg fetch-detector"):
        resolve_detector("face-mesh")
    monkeypatch.setenv("RPPG_FACE_MODEL", str(real_data / "face" / "face_landmarker.task"))
    assert [resolve_detector(name) for name in ("face-mesh", "auto")] == ["face-mesh", "mediapipe"]
