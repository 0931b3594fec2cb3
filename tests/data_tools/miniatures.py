"""Tiny datasets in each real layout. Video and reference both follow `pulse`, on a true clock."""

import json
import shutil
import zipfile
from typing import NamedTuple

import av
import h5py
import numpy as np
from scipy.io import savemat

from rppg_jax.data.dataset import open_dataset
from tests.support.datasets import SKIN
from tests.support.videos import write_video

UNIX_S = 1_685_590_249.0
PURE_NS = 1_392_643_993_642_815_000
IMAGE_FORMATS = {"png": ("png", "rgb24"), "bmp": ("bmp", "bgr24"), "jpg": ("mjpeg", "yuvj444p")}
QUICK = ("--detector", "none", "--size", 8, "--workers", 0)


def pulse(times_s):
    """About 72 bpm and quickening, so that no shift in time fits, not even by a whole beat."""
    times_s = np.asarray(times_s, float)
    return np.sin(2 * np.pi * (1.2 * times_s + 0.02 * times_s**2))


def clock(seconds=3.0, hz=30.0, start_s=0.0):
    return start_s + np.arange(round(seconds * hz)) / hz


def frames(times_s, size=(16, 16), grey=False):
    """Skin that darkens with the pulse, and is brighter in its top left quarter."""
    light = np.ones((*size, 1))
    light[: size[0] // 2, : size[1] // 2] = 1.2
    video = np.rint(light * (SKIN - 20 * pulse(times_s)[:, None, None, None])).astype(np.uint8)
    return video[..., 1] if grey else video


def write_rows(path, header, *columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    rows = [",".join(map(str, row)) for row in zip(*map(np.ndarray.tolist, columns), strict=True)]
    path.write_text("\n".join([header, *rows] if header else rows) + "\n")
    return path


def write_pngs(folder, names, video, suffix="png"):
    folder.mkdir(parents=True, exist_ok=True)
    for name, frame in zip(names, video, strict=True):
        codec, pix_fmt = IMAGE_FORMATS[suffix]
        encoder = av.CodecContext.create(codec, "w")
        encoder.height, encoder.width, encoder.pix_fmt = *frame.shape[:2], pix_fmt
        encoder.thread_count, encoder.options = 1, {"qmin": "1", "qmax": "1"}
        packets = encoder.encode(av.VideoFrame.from_ndarray(frame, "rgb24"))
        (folder / f"{name}.{suffix}").write_bytes(bytes(packets[0]))


def rlap(root, name="p001/R1", times_s=None, pulse_s=None, video=None):
    """The header says 30 fps whatever the times are; the pulse has 20 samples a second."""
    times_s = clock() if times_s is None else times_s
    pulse_s = clock(times_s[-1] + 0.4, 20, -0.2) if pulse_s is None else pulse_s
    folder = root / name
    video = frames(times_s) if video is None else video
    write_video(folder / "video_ZIP_RAW_BGRA.avi", video, codec="ffv1")
    rows = np.arange(len(times_s))
    write_rows(folder / "frames_timestamp.csv", "frame,timestamp", rows, UNIX_S + times_s)
    write_rows(folder / "BVP.csv", "timestamp,bvp", UNIX_S + pulse_s, pulse(pulse_s).round(4))
    return folder


def ubfc_rppg(root, name="subject1", fps=23.3):
    times_s = clock(hz=fps)
    write_video(root / name / "vid.avi", frames(times_s), fps=30, codec="rawvideo")
    lines = [pulse(times_s), np.ones(len(times_s)), times_s]
    np.savetxt(root / name / "ground_truth.txt", lines, "%16.7e", delimiter="")
    return root / name


def ubfc_set_1(root, name="5-gt"):
    write_video(root / name / "vid.avi", frames(clock(hz=28.67)), fps=28.67, codec="rawvideo")
    ms = np.arange(0, 3100, 16)
    write_rows(root / name / "gtdump.xmp", "", ms, ms * 0 + 72, ms * 0 + 97, pulse(ms / 1e3))
    return root / name


def ubfc_phys(root, person=1, task=1):
    folder = root / f"s{person}"
    write_video(folder / f"vid_s{person}_T{task}.avi", frames(clock(hz=35)), fps=35)
    write_rows(folder / f"bvp_s{person}_T{task}.csv", "", pulse(clock(3.1, 64)))
    write_rows(folder / f"eda_s{person}_T{task}.csv", "", clock(hz=4))
    return folder


def pure(root, name="01-01", nested=True, probe_error=lambda time_s: False):
    folder = root / name if nested else root
    frames_ns, pulse_ns = (
        [PURE_NS + round(time_s * 1e9) for time_s in each]
        for each in (clock(hz=29.85), clock(3.2, 57.7, -0.1))
    )
    write_pngs(folder / name, [f"Image{ns}" for ns in frames_ns], frames(clock(hz=29.85)))
    (folder / name / "Thumbs.db").write_bytes(b"\xd0\xcf")
    packages = [
        {"Timestamp": ns, "Value": {"waveform": pulse(at_s), "probeError": probe_error(at_s)}}
        for ns, at_s in zip(pulse_ns, clock(3.2, 57.7, -0.1).tolist(), strict=True)
    ]
    labels = {"/Image": [{"Timestamp": ns} for ns in frames_ns], "/FullPackage": packages}
    (folder / f"{name}.json").write_text(json.dumps(labels))
    return folder / name


def vipl_hr(root, name="p1/v1/source1", times_s=None, seconds=3.0, video=None):
    """The header says 25 fps, as it does in every real file."""
    folder, source = root / "data" / name, int(name[-1])
    times_s = clock(seconds, 30 if source > 1 else 16) if times_s is None else times_s
    video = frames(times_s, grey=source == 4) if video is None else video
    write_video(folder / "video.avi", video, fps=25, codec="ffv1")
    write_rows(folder / "wave.csv", "Wave", pulse(clock(seconds, 60)))
    if source != 2:
        write_rows(folder / "time.txt", "", np.rint(times_s * 1e3).astype(int))
    return folder


def vipl_folds(root, members):
    (root / "fold").mkdir()
    for fold, people in members.items():
        savemat(root / "fold" / f"fold{fold}.mat", {f"fold{fold}": np.array([people], np.uint8)})


def mmpd(root, person=1, number=0, **scene):
    path = root / f"subject{person}" / f"p{person}_{number}.mat"
    path.parent.mkdir(parents=True, exist_ok=True)
    video = frames(clock(), (16, 12)).astype(np.float32) / 255
    savemat(path, {"video": video, "GT_ppg": pulse(clock())[None], **scene}, do_compression=True)
    return path


def scamps(root, number=1, chunks=None):
    path = root / "scamps_videos" / f"P{number:06}.mat"
    path.parent.mkdir(parents=True, exist_ok=True)
    video = frames(clock(), (12, 16)) / 255
    video[:, :3, 8:] = 0  # Tells width from height.
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("RawFrames", data=video.T, chunks=chunks)
        file["d_ppg"] = pulse(clock())[:, None]
    return path


def cohface(root, name="1/0"):
    video, fine = frames(clock(hz=20)), {"qmin": "1", "qmax": "1", "g": "1"}
    write_video(root / name / "data.avi", video, fps=20, codec="mpeg4", options=fine)
    with h5py.File(root / name / "data.hdf5", "w") as file:
        file["time"], file["pulse"] = clock(3.1, 256), pulse(clock(3.1, 256))
        file.attrs.update({"illumination": np.bytes_("lamp"), "birth-date": "1984-02-29"})
    return root / name


def ibvp(root, name="p01_a", quality=1.0, header="BVP,SQPhysMD,SQ1,SQ2,Perfusion_Value"):
    folder, ones = root / name, np.ones(90)
    write_pngs(folder / f"{name}_rgb", range(90), frames(clock()), "bmp")
    (folder / f"{name}_t").mkdir()
    (folder / f"{name}_t/0.raw").write_bytes(bytes(8))
    write_rows(folder / f"{name}_bvp.csv", header, pulse(clock()), ones, ones, quality * ones, ones)
    return folder


def bp4d_plus(root, subject="F001", task="T1", zipped=True, lost=()):
    """The archive lists its frames out of order, with a mesh beside each."""
    folder, kept = root / "2D+3D" / subject / task, [n for n in range(75) if n not in lost]
    write_pngs(folder, [f"{n:04}" for n in kept], frames(clock(hz=25))[kept], "jpg")
    for number in kept:
        (folder / f"{number:04}.obj").write_text("v 0 0 0\n")
    if zipped:
        with zipfile.ZipFile(folder.parent.with_suffix(".zip"), "a") as archive:
            for path in sorted(folder.iterdir(), reverse=True):
                archive.write(path, f"{subject}/{task}/{path.name}")
        shutil.rmtree(folder.parent)
    write_rows(root / "Physiology" / subject / task / "BP_mmHg.txt", "", pulse(clock(3.1, 1000)))
    return root / "Physiology" / subject / task


def physdrive(root, name="AMH1/AS", aligned=False, labels=90):
    folder = root / name
    if aligned:
        write_pngs(folder / "Align", range(10000, 10090), frames(clock()))
    else:
        write_video(folder / "RGB.mp4", frames(clock()))
        write_video(folder / "IR.mp4", frames(clock(3.1, 15), grey=True), fps=15)
    (folder / "Label").mkdir()
    savemat(folder / "Label/BVP.mat", {"BVP": pulse(np.arange(labels) / 30)})
    return folder


def manifest(root):
    write_video(root / "a.avi", frames(clock()))
    write_rows(root / "a.csv", "timestamp,bvp", clock(3.1, 50), pulse(clock(3.1, 50)).round(4))
    (root / "manifest.csv").write_text("video,pulse,subject,light,lux\na.avi,a.csv,ann,lamp,2.5\n")
    return root / "manifest.csv"


BUILDERS = {
    "bp4d+": bp4d_plus,
    "cohface": cohface,
    "ibvp": ibvp,
    "manifest": manifest,
    "mmpd": mmpd,
    "physdrive": physdrive,
    "pure": pure,
    "rlap": rlap,
    "scamps": scamps,
    "ubfc-phys": ubfc_phys,
    "ubfc-rppg": ubfc_rppg,
    "vipl-hr": vipl_hr,
}


class Stored(NamedTuple):
    times_s: np.ndarray
    bvp: np.ndarray
    has_face: np.ndarray
    video: np.ndarray
    nir: np.ndarray | None
    attributes: dict
    notices: str


def load(path):
    with open_dataset(path) as dataset:
        return {
            each.name: Stored(
                each.times_s,
                each.bvp,
                each.has_face,
                each.group["video"][:],
                each.group["nir"][:] if "nir" in each.group else None,
                each.attributes,
                "\n".join(each.notices),
            )
            for each in dataset.all_recordings
        }


def assert_aligned(stored, labelled=None):
    """Times, label and pixels all follow the planted pulse. One frame's shift would be 0.25 off."""
    truth, valid = pulse(stored.times_s), np.isfinite(stored.bvp)
    np.testing.assert_array_equal(valid, True if labelled is None else labelled)
    np.testing.assert_allclose(stored.bvp[valid], truth[valid], atol=0.03)
    darkening = (SKIN[1] - stored.video[:, -1, -1, 1]) / 20
    np.testing.assert_allclose(darkening, truth, atol=0.2 if stored.attributes["lossy"] else 0.04)
