import shutil

import numpy as np
import pytest
from scipy.signal import periodogram

from rppg_jax.eval import measure_vitals
from tests.data_tools.miniatures import clock, frames
from tests.support.videos import write_video


def test_the_real_rlap_recording(real_data, prepare):
    stored = prepare("rlap", "--video", "H264", at=real_data / "recording").stored["p001/v01"]
    assert measure_vitals(stored.times_s, stored.bvp).hr_bpm == pytest.approx(71, abs=0.5)
    assert len(stored.times_s) == 602 and np.isnan(stored.bvp).sum() == 3
    expected = {"codec": "h264", "lossy": True, "missed_frames": 0, "simulated": False}
    assert stored.attributes.items() >= (expected | {"camera": "C930c"}).items()
    assert stored.attributes["reference_hz"] == pytest.approx(19.85, abs=0.01)


@pytest.mark.parametrize(("subject", "fps"), [(1, 29.34), (11, 29.69), (25, 23.18)])
def test_real_ubfc_set_2_labels(subject, fps, real_data, root, prepare):
    name = f"subject{subject}"
    labels = real_data / "labels/ubfc2" / name / "ground_truth.txt"
    wave, _, times_s = np.loadtxt(labels)
    write_video(root / name / "vid.avi", frames(times_s, (4, 4)), fps=30, codec="rawvideo")
    shutil.copy(labels, root / name)
    stored = prepare("ubfc-rppg").stored[name]
    np.testing.assert_allclose(stored.bvp, wave, atol=1e-6)
    assert (np.abs(stored.times_s - times_s) > 1e-6).sum() == (subject == 1)  # It repeats a time.
    assert 1 / np.diff(stored.times_s).mean() == pytest.approx(fps, abs=0.01)


def test_real_ubfc_set_1_labels(real_data, root, prepare):
    labels = real_data / "labels/ubfc1/gtdump.xmp"
    video = frames(clock(42, 28.67), (4, 4))
    write_video(root / "5-gt/vid.avi", video, fps=28.67, codec="rawvideo")
    shutil.copy(labels, root / "5-gt")
    stored = prepare("ubfc-rppg").stored["5-gt"]
    times_ms, *_, wave = np.loadtxt(labels, delimiter=",").T
    expected = np.interp(stored.times_s, times_ms / 1e3, wave)
    assert np.isnan(stored.bvp[0])  # The log starts at 14 ms.
    assert np.corrcoef(stored.bvp[1:], expected[1:])[0, 1] > 0.999


def test_real_vipl_hr_labels(real_data, root, prepare):
    folder = root / "p1/v1/source1"
    write_video(folder / "video.avi", frames(np.zeros(1036), (4, 4)), fps=25, codec="rawvideo")
    for path in (real_data / "labels/vipl").iterdir():
        shutil.copy(path, folder)
    stored = prepare("vipl-hr").stored["p1/v1/source1"]
    assert stored.times_s[-1] == pytest.approx(34.736)
    assert np.isnan(stored.bvp).sum() == 1
    even = np.interp(clock(34), stored.times_s, stored.bvp)
    hz, power = periodogram(even, 30, "hann", nfft=8192)
    assert 60 * hz[np.argmax(power * (hz > 0.6))] == pytest.approx(63, abs=2)
