"""Faces that lean, several faces, and other toolkits' crops."""

import cv2
import numpy as np
import pytest

from rppg_jax.utils.errors import InputError
from rppg_jax.video.crops import face_crops
from rppg_jax.video.decode import Video
from rppg_jax.video.live import LiveCropper
from tests.support.videos import draw_face


def face(centre=(80, 80), side_px=70, size=(160, 160)):
    return draw_face(size, centre, side_px).astype(np.uint8)


def leaning(frame, degrees, centre):
    turn = cv2.getRotationMatrix2D(centre, -degrees, 1)
    return cv2.warpAffine(frame, turn, frame.shape[1::-1], borderValue=(90, 100, 120))


def read(frames, detector, shape=(8, 8), **options):
    crops = face_crops(frames, *shape, detector=detector, fps=5, **options)
    return crops, list(crops.frames())


@pytest.mark.parametrize("degrees", [35, -45, 65, 90, -90, 140, 180])
def test_a_face_is_found_at_any_angle_from_the_first_frame(detector, degrees):
    frame = leaning(face((120, 80), size=(160, 200)), degrees, (120, 80))
    crops, frames = read([frame] * 4, detector)
    assert all(each.has_face for each in frames) and crops.faces == 1
    assert (*frames[0].box.centre, frames[0].box.width) == pytest.approx((120, 80, 70), abs=12)


@pytest.mark.slow
@pytest.mark.parametrize("crop", ["face", "toolbox-tracked"])
@pytest.mark.parametrize("turns", [1, 2, 3])
def test_a_video_on_its_side_gives_the_upright_crop(detector, turns, crop):
    frame = face((110, 90), size=(180, 200))
    upright, turned = (
        read([each] * 4, detector, (12, 8), crop=crop)[1][0].pixels
        for each in (frame, np.rot90(frame, turns))
    )
    assert np.corrcoef(upright.ravel(), turned.ravel())[0, 1] > 0.9
    cropper = LiveCropper(12, 8, detector=detector, crop=crop)
    live = [cropper.push(np.rot90(frame, turns), index / 5) for index in range(4)][-1]
    np.testing.assert_allclose(live.pixels, turned, atol=1e-5)


def test_a_small_face_on_its_side(detector):
    _, frames = read([np.rot90(face((500, 100), 48, (360, 640)))] * 4, detector)
    assert frames[0].has_face and frames[0].box.centre == pytest.approx((100, 140), abs=10)


def test_a_head_that_leans_over_is_not_lost(detector):
    angles = np.r_[np.zeros(4), np.linspace(0, 90, 20), np.full(4, 90)]
    _, frames = read([leaning(face(), degrees, (80, 80)) for degrees in angles], detector)
    assert all(each.has_face for each in frames)
    assert np.abs([np.subtract(each.box.centre, 80) for each in frames]).max() < 16


def three_faces(sides_px=(50, 84, 64)):
    return np.hstack(
        [face((70, 80) if side else (900, 0), side or 50, (160, 140)) for side in sides_px]
    )


@pytest.mark.parametrize(("wanted", "number"), [(None, 2), (1, 1), (2, 2), (3, 3)])
def test_faces_are_counted_and_numbered_from_the_left(detector, wanted, number):
    crops, frames = read([three_faces()] * 5, detector, face=wanted)
    assert (crops.faces, crops.face) == (3, number) and all(each.has_face for each in frames)
    assert frames[0].box.centre == pytest.approx((140 * number - 70, 80), abs=8)
    assert [f"shows 3 faces; reading face {number}" in each for each in crops.notices] == [True]
    heard = []
    cropper = LiveCropper(8, 8, detector=detector, face=wanted, notify=heard.append)
    box = [cropper.push(three_faces(), index / 5).box for index in range(5)][-1]
    assert tuple(box) == pytest.approx(tuple(frames[-1].box)) and heard == [
        f"camera: {crops.notices[0]}"
    ]


def test_a_face_that_comes_later_takes_the_next_number(detector):
    scene = [three_faces((0, 70, 0))] * 5 + [three_faces((60, 70, 0))] * 22
    crops, frames = read(scene, detector)
    assert (crops.faces, crops.face) == (2, 1)
    crops, frames = read(scene, detector, face=2)
    assert not frames[0].has_face and frames[-1].has_face
    assert frames[-1].box.centre == pytest.approx((70, 80), abs=8)


def test_one_face_that_wanders_is_counted_once(detector):
    scene = [face((70 + 6 * index, 80), size=(160, 360)) for index in range(36)]
    crops, _ = read(scene, detector)
    assert (crops.faces, crops.notices) == (1, [])
    assert (crops.face_px, crops.movement) == pytest.approx((70, 30 / 70), rel=0.15)


def test_a_face_that_is_not_there(detector):
    crops, frames = read([three_faces()] * 4, detector, face=4)
    assert not any(each.has_face for each in frames)
    assert "shows 3 faces, so there is no face 4" in crops.no_face_cause


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"face": 0}, "counts from 1"),
        ({"face": 1.5}, "counts from 1"),
        ({"crop": "tolbox"}, "did you mean 'toolbox'"),
        ({"margin": np.nan}, "must be from"),
        ({"detector": "none", "face": 2}, "whole frame"),
        ({"detector": "none", "crop": "open-rppg"}, "whole frame"),
        ({"detector": "none", "margin": 1.5}, "whole frame"),
        ({"crop": "toolbox", "detector": "mediapipe"}, "toolbox-tracked"),
        ({"crop": "toolbox", "face": 1}, "toolbox-tracked"),
    ],
)
def test_settings_that_cannot_be_honoured_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        face_crops([face()], 8, 8, fps=5, **options)


def toolbox_crop(detected_in, frame):
    """The published procedure, in OpenCV's calls alone."""
    cascade = cv2.CascadeClassifier(cv2.data.haarcascades + "haarcascade_frontalface_default.xml")
    x, y, side, _ = max(cascade.detectMultiScale(detected_in), key=lambda box: box[2])
    x, y, side = int(max(0, x - side / 4)), int(max(0, y - side / 4)), int(1.5 * side)
    part = frame[y : y + side, x : x + side].astype(np.float32)
    return cv2.resize(part, (36, 36), interpolation=cv2.INTER_AREA) / 255


@pytest.mark.parametrize("centre", [(80, 80), (45, 45), (112, 115)], ids=["in", "top", "bottom"])
@pytest.mark.parametrize(("crop", "every"), [("toolbox", 99), ("toolbox-dynamic", 30)])
def test_the_toolboxs_crop_is_exact(centre, crop, every):
    scene = [face((centre[0] + index / 5, centre[1])) for index in range(32)]
    crops, frames = read(scene, "auto", (36, 36), crop=crop)
    assert crops.detector == "haar"
    for index in (0, 29, 30, 31):
        wanted = toolbox_crop(scene[index // every * every], scene[index])
        np.testing.assert_allclose(frames[index].pixels, wanted, atol=1e-4)


def test_without_a_face_the_toolbox_keeps_the_whole_frame_and_we_say_so():
    crops, frames = read([face((900, 0)), face()], "haar", crop="toolbox")
    assert [(each.box, each.has_face) for each in frames] == [((0, 0, 160, 160), True)] * 2
    assert "whole frame" in crops.notices[0]


def test_cubic_crops_are_opencvs_of_the_stored_crop():
    stored = read([face()] * 4, "haar", (128, 128))[1][0].pixels
    wanted = cv2.resize(np.ascontiguousarray(stored), (24, 36), interpolation=cv2.INTER_CUBIC)
    found = read([face()] * 4, "haar", (36, 24), resize="cubic")[1][0].pixels
    np.testing.assert_allclose(found, wanted, atol=1e-4)


def test_a_margin_enlarges_the_box_about_its_centre(detector):
    plain, wide = (read([face()] * 4, detector, margin=each)[1][0].box for each in (None, 1.5))
    assert (*wide.centre, wide.width) == pytest.approx((*plain.centre, 1.5 * plain.width))


@pytest.mark.parametrize("name", ["recording/p001/v01/video_ZIP_H264.avi", "second_face/video.mp4"])
def test_the_tracked_toolbox_crop_is_near_the_exact_one(real_data, detector, name):
    picture = next(iter(Video(real_data / name))).picture
    scene = [picture.crop(picture.whole, round(picture.height / 2), round(picture.width / 2))] * 4
    exact = read(scene, "auto", crop="toolbox")[1][0].box
    tracked = read(scene, detector, crop="toolbox-tracked")[1][0].box
    assert tuple(tracked) == pytest.approx(tuple(exact), abs=0.15 * exact.width)
