import importlib.util
import os
import shutil
import subprocess
import sys

import cv2
import numpy as np
import pytest

from data_tools import Entry, Frames, Reader, Reference, Settings, Take, prepare_dataset
from rppg_jax import InputError
from rppg_jax.data.dataset import open_dataset
from rppg_jax.eval import welch_rate_bpm
from tests.data_tools import miniatures as mini
from tests.data_tools.miniatures import assert_aligned, clock
from tests.support.videos import FaceScene, write_video


def manifest(root, *rows):
    (root / "manifest.csv").write_text("\n".join(["video,pulse,subject", *rows]))


def test_the_toolboxs_crop_is_opencvs_to_a_grey_level_and_is_recorded(root, prepare):
    scene = FaceScene(times_s=clock(1), size=(120, 160), motion=lambda time_s: (20 * time_s, -18))
    video = np.array(list(scene.frames()))
    mini.rlap(root, times_s=clock(1), video=video)
    cascade = cv2.CascadeClassifier(f"{cv2.data.haarcascades}haarcascade_frontalface_default.xml")
    x, y, w, h = max(cascade.detectMultiScale(video[0]), key=lambda box: box[2])
    left, top = int(max(0, x - w / 4)), int(max(0, y - h / 4))
    cut = video[:, top : top + int(1.5 * h), left : left + int(1.5 * w)]
    expected = [cv2.resize(frame, (72, 72), interpolation=cv2.INTER_AREA) for frame in cut]

    assert prepare("rlap", "--size", 72, "--detector", "haar").reused == 0
    done = prepare("rlap", "--size", 72, "--detector", "auto", "--crop", "toolbox")
    [stored] = done.stored.values()
    np.testing.assert_allclose(stored.video.astype(int), expected, atol=1)
    assert (stored.attributes["crop"], stored.attributes["crop_margin"]) == ("toolbox", 1.5)
    with open_dataset(done.out) as dataset:
        assert (dataset.made_by["crop"], done.reused) == ("toolbox", 0)
    assert "takes the whole frame" in prepare("rlap", "--margin", 2, code=2).err


@pytest.mark.slow
def test_the_face_mesh_crops_as_physbench_and_says_that_it_reports(root, real_data):
    offline = ["unshare", "-rn"]
    if not (importlib.util.find_spec("mediapipe") and shutil.which("unshare")):
        pytest.skip("needs MediaPipe's runtime, and unshare to keep it off the network")
    if subprocess.run([*offline, "true"]).returncode:
        pytest.skip("unshare cannot take the network away here")
    write_video(root / "a.avi", FaceScene(seconds=1).frames())
    manifest(root, "a.avi,,ann")
    flags = ["--out", root / "a.h5", "--detector", "face-mesh", "--workers", "1", "--size", "32"]
    done = subprocess.run(
        [*offline, sys.executable, "-m", "rppg_jax", "prepare", "manifest", root, *flags],
        env=os.environ | {"RPPG_FACE_MODEL": str(real_data / "face/face_landmarker.task")},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr.count("reports usage to Google")) == (0, 1), done.stderr
    [stored] = mini.load(root / "a.h5").values()
    assert stored.has_face.all() and stored.attributes["crop"] == "physbench"


@pytest.mark.parametrize("source", ["bare", "bare.mjpeg"])
def test_fps_times_only_the_videos_that_hold_no_rate(source, root, prepare):
    mini.manifest(root)
    mini.write_pngs(root / "bare", range(60), video := mini.frames(clock(hz=20)))
    write_video(root / "bare.mjpeg", video, codec="mjpeg", pix_fmt="yuvj444p")
    manifest(root, "a.avi,a.csv,ann", f"{source},a.csv,bo")
    done = prepare("manifest", code=1)
    assert "has no frame rate" in done.skipped["bare"] and "pass it as --fps" in done.err
    timed, bare = prepare("manifest", "--fps", 20).stored.values()
    assert_aligned(timed), assert_aligned(bare)
    assert "--fps is ignored" in timed.notices and not bare.notices
    assert "must be from" in prepare("manifest", "--fps", 0, code=2).err
    mini.rlap(root)
    assert "has its own frame times" in prepare("rlap", "--fps", 20, code=2).err


def test_an_empatica_file_as_a_label(root, prepare, real_data):
    write_video(root / "a.avi", mini.frames(clock(19, 10)), fps=10)
    (folder := root / "s1").mkdir()
    shutil.copy(root / "a.avi", folder / "vid_s1_T1.avi")
    (folder / "bvp_s1_T1.csv").symlink_to(real_data / "awkward/empatica.csv")
    mini.write_rows(root / "times.csv", "timestamp", clock(19, 10))
    rows = [
        f"{name},a.avi,s1/bvp_s1_T1.csv,ann,{times}" for name, times in ("a ", ("b", "times.csv"))
    ]
    (root / "manifest.csv").write_text("\n".join(["name,video,pulse,subject,frame_times", *rows]))
    for stored in [*prepare("manifest").stored.values(), *prepare("ubfc-phys").stored.values()]:
        assert np.abs(stored.bvp).max() < 1e3 and stored.attributes["reference_hz"] == 64
        assert welch_rate_bpm(stored.bvp, 10) == pytest.approx(71, abs=1.5)


def test_urls_are_refused_before_any_work(root, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mini.rlap(root)
    manifest(root, "made-up://bucket/a.avi,,ann")
    for arguments, options in [
        (("rlap", "made-up://bucket/rlap", "out.h5"), {}),
        (("rlap", root, "made-up://bucket/out.h5"), {"shard": "1/2"}),
        (("rlap", root, "out.h5"), {"index": "made-up://bucket/index.csv"}),
        (("made-up://bucket/mine.py:reader", root, "out.h5"), {}),
        (("manifest", root, "out.h5"), {}),
    ]:
        with pytest.raises(InputError, match="is a URL"):
            prepare_dataset(*arguments, **options)
    assert list(tmp_path.iterdir()) == [root]


def test_a_reader_as_an_object(root, tmp_path):
    def read(_):
        reference = Reference.at_rate(mini.pulse(clock(3.1, 50)), 50)
        return Take(Frames(iter(mini.frames(clock()))), reference)

    reader = Reader(lambda root: [Entry("rest", "ann", root)], read)
    settings = Settings(16, "none", fps=30)
    with pytest.raises(InputError, match="cannot import this reader"):
        prepare_dataset(reader, root, tmp_path / "a.h5", settings, workers=2)
    assert prepare_dataset(reader, root, tmp_path / "a.h5", settings).recordings == 1
    assert_aligned(mini.load(tmp_path / "a.h5")["rest"])
