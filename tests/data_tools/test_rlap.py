import os
import shutil
import sys

import numpy as np
import pytest

from rppg_jax.data.dataset import open_dataset
from tests.data_tools import miniatures as mini
from tests.data_tools.miniatures import assert_aligned, clock
from tests.support.videos import write_video

NAME = "p001/R1"


def test_the_least_compressed_video_is_taken_unless_another_is_chosen(root, prepare):
    folder, video = mini.rlap(root), mini.frames(clock())
    write_video(folder / "video_ZIP_H264.mp4", video)
    write_video(folder / "video_ZIP_MJPG.avi", video, codec="mjpeg", pix_fmt="yuvj420p")

    def codec(*flags):
        assert_aligned(stored := prepare("rlap", *flags).stored[NAME])
        return stored.attributes["codec"]

    assert (codec(), codec("--video", "h264")) == ("ffv1", "h264")
    (folder / "video_ZIP_RAW_BGRA.avi").unlink()
    assert codec() == "mjpeg"
    kept = [row for row in range(90) if row != 40]  # A lost picture must shift no other.
    mini.write_pngs(folder / "pictures_ZIP_RAW_RGB", [f"{row:08}" for row in kept], video[kept])
    assert codec() == "png"
    assert "video_ZIP_MJPG.avi" in prepare("rlap", "--video", "AV1", code=2).err


@pytest.mark.parametrize("fps", [16, 23])
def test_the_times_win_over_the_header(fps, root, prepare):
    uneven_s = clock(hz=fps) + np.resize([0, 0.01, -0.008], 3 * fps)
    mini.rlap(root, times_s=uneven_s)
    assert_aligned(stored := prepare("rlap").stored[NAME])
    np.testing.assert_allclose(stored.times_s, uneven_s, atol=1e-6)
    assert (stored.attributes["declared_fps"], stored.attributes["reference_hz"]) == (30, 20)


def test_a_late_start_a_finger_out_and_an_early_end_are_unlabelled(root, prepare):
    mini.rlap(root, pulse_s=np.r_[clock(0.8, 20, 0.51), clock(0.5, 20, 2.01)])
    stored = prepare("rlap").stored[NAME]
    at_s = stored.times_s
    assert_aligned(stored, ((at_s > 0.51) & (at_s < 1.26)) | ((at_s > 2.01) & (at_s < 2.46)))
    assert "55 of 90 frames have no reference" in stored.notices


@pytest.mark.parametrize("content", [None, "", "timestamp,bvp\n", "timestamp,bvp\n16855"])
def test_a_recording_without_an_oximeter_is_kept_unlabelled(content, root, prepare):
    path = mini.rlap(root) / "BVP.csv"
    path.unlink() if content is None else path.write_text(content)
    stored = prepare("rlap").stored[NAME]
    assert_aligned(stored, labelled=False)
    assert "no reference pulse" in stored.notices


@pytest.mark.parametrize("cut", [1, 3, 6, 9, 15, 19])
def test_half_written_last_lines(cut, root, prepare):
    folder = mini.rlap(root, times_s=clock() + np.r_[0, np.full(89, 1.234e-4)])
    for path in (folder / "BVP.csv", folder / "frames_timestamp.csv"):
        path.write_bytes(path.read_bytes()[:-cut])
    stored = prepare("rlap").stored[NAME]
    assert_aligned(stored, np.arange(90) < 89 + np.isfinite(stored.bvp[-1]))
    assert np.isfinite(stored.bvp[-1]) or cut > 1


def test_frames_past_the_last_time_are_kept_but_not_labelled(root, prepare):
    mini.rlap(root, times_s=clock(2), pulse_s=clock(4, 20), video=mini.frames(clock(3)))
    stored = prepare("rlap").stored[NAME]
    assert_aligned(stored, np.arange(90) < 60)
    assert "has 90 frames but 60 frame times" in stored.notices


def test_a_video_cut_off_mid_frame_keeps_what_decodes(root, prepare):
    path = mini.rlap(root) / "video_ZIP_RAW_BGRA.avi"
    write_video(path, mini.frames(clock()), codec="rawvideo")
    content = path.read_bytes()
    path.write_bytes(content[: content.index(b"movi") + 50 * (16 * 16 * 3 + 8) + 300])
    done = prepare("rlap")
    assert_aligned(stored := done.stored[NAME])
    assert len(stored.times_s) == 50 and stored.attributes["declared_frames"] == 90
    for shown in (stored.notices, done.err):
        assert "cut off" in shown and "90 frames are declared, but 50 could be decoded" in shown


def test_the_last_frames_of_a_cut_off_ffv1_video_keep_their_times(root, prepare):
    path = mini.rlap(root) / "video_ZIP_RAW_BGRA.avi"
    content = path.read_bytes()
    path.write_bytes(content[: content.index(b"idx1") - 20])
    assert_aligned(prepare("rlap").stored[NAME])


def test_a_header_that_counts_too_few_frames(root, prepare):
    path = mini.rlap(root) / "video_ZIP_RAW_BGRA.avi"
    content = bytearray(path.read_bytes())
    content[content.index(b"strh") + 40] = 70  # The stream's length.
    path.write_bytes(content)
    assert_aligned(stored := prepare("rlap").stored[NAME])
    assert "70 frames are declared, but 90 could be decoded" in stored.notices


def test_what_the_recorder_noted_and_the_raw_clipping_are_kept(root, prepare):
    folder = mini.rlap(root)
    (folder / "info.txt").write_bytes(b"cam model: \xc2\xde\xbc C930c\r\nsimulated: true\r\n")
    mini.write_rows(folder / "missed_frames.csv", "timestamp", mini.UNIX_S + clock(0.1))
    wave = np.resize([3, 50, 127, 127, 127, 80, 40, 20, 10, 5], 70)
    mini.write_rows(folder / "BVP.csv", "timestamp,bvp", mini.UNIX_S + clock(3.5, 20), wave)
    attributes = prepare("rlap").stored[NAME].attributes
    expected = {"simulated": True, "camera": "C930c", "missed_frames": 3, "detector": "none"}
    assert attributes.items() >= (expected | {"reference_clipped_share": 0.3}).items()


def test_bad_labels_name_their_recording(root, prepare):
    mini.rlap(root)
    (mini.rlap(root, "p002/R1") / "BVP.csv").write_text("timestamp,bvp\n1.0,2\n1.1,x\n1.2,4\n")
    mini.rlap(root, "p003/R1", pulse_s=clock(start_s=3600))
    done = prepare("rlap", code=1)
    assert "p002/R1/BVP.csv: line 3" in done.skipped["p002/R1"]
    assert "covers none of the frames" in done.skipped["p003/R1"]
    assert_aligned(done.stored[NAME])


@pytest.mark.skipif(sys.platform != "linux", reason="other systems' names are always Unicode")
def test_a_subject_whose_folder_is_not_named_in_utf_8(root, prepare):
    mini.rlap(root).parent.rename(root / os.fsdecode(b"Ren\xe9"))
    [stored] = prepare("rlap").stored.values()
    assert_aligned(stored)


def test_a_labs_own_recordings_are_not_rlap_and_a_retake_keeps_its_task(root, prepare):
    folder = mini.rlap(root)

    def cohort():
        with open_dataset(prepare("rlap").out) as dataset:
            return dataset.cohort

    assert cohort() == "rlap"
    (folder / "info.txt").write_text("status: interrupted\n")
    assert cohort() == f"recorded:{root.name}"
    retake = shutil.copytree(folder, folder.with_name("R1_take2"))
    (retake / "info.txt").write_text("status: complete\n")
    with open_dataset(prepare("rlap").out) as dataset:
        chosen = dataset.recordings(where=["task=R1", "status=complete"])
        assert [recording.name for recording in chosen] == ["p001/R1_take2"]


@pytest.mark.parametrize(("size", "warned"), [(8, True), (16, False)])
def test_tiny_crops_come_with_a_warning(size, warned, root, tmp_path, rppg):
    mini.rlap(root)
    flags = ("--detector", "none", "--workers", 0, "--size", size)
    done = rppg("prepare", "rlap", root, "--out", tmp_path / "d.h5", *flags)
    assert (done.code, "8-bit integers" in done.err) == (0, warned)
