import shutil

import h5py
import numpy as np
import pytest

from data_tools.readers import READERS, scamps
from rppg_jax.data.dataset import open_dataset
from tests.data_tools import miniatures as mini
from tests.data_tools.miniatures import assert_aligned, clock

EXPECTED = {
    "bp4d+": ("F001/T1", "F001", 25, "2D+3D/F001.zip"),
    "ibvp": ("p01_a", "p01", 30, "p01_a/p01_a_rgb"),
    "physdrive": ("AMH1/AS", "AMH1", 30, "AMH1/AS/RGB.mp4"),
    "cohface": ("1/0", "1", 20, "1/0/data.avi"),
    "manifest": ("a", "ann", 30, "a.avi"),
    "mmpd": ("subject1/p1_0", "subject1", 30, "subject1/p1_0.mat"),
    "pure": ("01-01", "01", 29.85, "01-01/01-01"),
    "rlap": ("p001/R1", "p001", 30, "p001/R1/video_ZIP_RAW_BGRA.avi"),
    "scamps": ("P000001", "P000001", 30, "scamps_videos/P000001.mat"),
    "ubfc-phys": ("s1/T1", "s1", 35, "s1/vid_s1_T1.avi"),
    "ubfc-rppg": ("subject1", "subject1", 23.3, "subject1/vid.avi"),
    "vipl-hr": ("p1/v1/source1", "p1", 16, "data/p1/v1/source1/video.avi"),
}


@pytest.mark.parametrize("layout", READERS)
def test_each_layout_is_aligned_at_its_true_rate_despite_litter(layout, root, prepare):
    mini.BUILDERS[layout](root)
    shutil.copytree(root, root.parent / "copy")
    for file in [path for path in root.rglob("*") if path.is_file()]:
        file.with_name(f"._{file.name}").write_bytes(b"\0\5\26\7")
    (root.parent / "copy").rename(root / "__MACOSX")
    name, subject, fps, source = EXPECTED[layout]
    done = prepare(layout)
    assert list(done.stored) == [name]
    stored = done.stored[name]
    assert_aligned(stored)
    assert 1 / np.diff(stored.times_s).mean() == pytest.approx(fps, rel=1e-3)
    assert (stored.attributes["subject"], stored.attributes["source_path"]) == (subject, source)
    assert stored.attributes["lossy"] is (layout in ("cohface", "bp4d+", "physdrive"))
    assert stored.notices == ""


@pytest.mark.slow
@pytest.mark.parametrize("layout", READERS)
def test_a_wrong_layout_names_what_was_sought_and_found_and_what_fits(layout, root, prepare):
    mini.BUILDERS[layout](root)
    for wrong in READERS.keys() - {layout}:
        [line] = prepare(wrong, code=2).err.splitlines()
        assert f"looked for {READERS[wrong].looks_for}; found " in line
        assert line.endswith(f"it matches the layout '{layout}'")


def test_a_mistyped_layout(root, prepare):
    mini.ubfc_rppg(root)
    assert "it matches the layout 'ubfc-rppg'" in prepare("ubfc", code=2).err


def test_wrong_folder_levels(root, prepare):
    folder = mini.rlap(root / "downloads/RLAP")
    for level in (root, folder.parent, folder):
        assert list(prepare("rlap", at=level).stored) == ["p001/R1"]
    mini.write_pngs(folder / "pictures_ZIP_RAW_RGB", ["0"], mini.frames([0]))
    too_deep = prepare("rlap", at=folder / "pictures_ZIP_RAW_RGB", code=2).err
    assert (
        f"found 1 image file(s); the layout 'rlap' matches the parent folder, {folder}" in too_deep
    )
    assert "a file, not a folder" in prepare("rlap", at=folder / "BVP.csv", code=2).err
    (root / "p1-5.zip").write_bytes(b"PK")
    shutil.rmtree(root / "downloads")
    assert "such as p1-5.zip; unpack the archives" in prepare("vipl-hr", code=2).err
    assert "no such file or folder" in prepare("pure", at=root / "none", code=2).err


def test_links_are_followed_once_and_loops_end(root, tmp_path, prepare):
    mini.ubfc_rppg(root)
    (root / "subject3").symlink_to(mini.ubfc_rppg(tmp_path / "other disk", "subject3"))
    mini.ubfc_rppg(tmp_path, "subject9")  # Not part of this dataset.
    for name, target in {"latest": "subject1", "here": ".", "up": "..", "loop": "loop"}.items():
        (root / name).symlink_to(target)
    assert list(prepare("ubfc-rppg").stored) == ["subject1", "subject3"]


def test_recordings_that_share_a_name_are_all_kept(root, prepare):
    mini.rlap(root / "lab"), mini.rlap(root / "home")
    done = prepare("rlap")
    assert list(done.stored) == ["home/p001/R1", "lab/p001/R1"]
    assert "more than once" in done.err


def test_ubfc_both_sets_with_drive_renames_and_dropped_files(root, prepare):
    mini.ubfc_set_1(root / "DATASET_1")
    renamed, unlabelled, unfilmed = (
        mini.ubfc_rppg(root / "DATASET_2", f"subject{number}") for number in (21, 3, 4)
    )
    (renamed / "vid.avi").rename(renamed / "vid-001.avi")
    (unlabelled / "ground_truth.txt").unlink()
    (unfilmed / "vid.avi").rename(root / "vid-002.avi")
    (root / "DATASET_2/subject5").mkdir()
    done = prepare("ubfc-rppg", code=1)
    assert done.skipped == {
        "subject3": "DATASET_2/subject3/ground_truth.txt: no such file",
        "subject4": "DATASET_2/subject4/vid.avi: no such file",
        "subject5": "DATASET_2/subject5/ground_truth.txt: no such file",
    }
    for name, expected in {"5-gt": (1, True), "subject21": (2, False)}.items():
        assert_aligned(stored := done.stored[name])
        assert (stored.attributes["set"], stored.attributes["may_be_shown"]) == expected


def test_ubfc_phys_names_a_missing_video(root, prepare):
    mini.ubfc_phys(root, 40, 2)
    (mini.ubfc_phys(root, 40, 3) / "vid_s40_T3.avi").unlink()
    done = prepare("ubfc-phys", code=1)
    assert done.skipped == {"s40/T3": "s40/vid_s40_T3.avi: no such file"}
    assert done.stored["s40/T2"].attributes["scenario"] == "speech"


def test_pure_flat_layout_with_its_quirks(root, prepare):
    mini.pure(root, "01-02", nested=False, probe_error=lambda time_s: 1 < time_s < 1.5)
    images = sorted((root / "01-02").glob("*.png"))
    images[70].unlink()
    (root / "01-02/01-02.avi").write_bytes(b"made by pyVHR")
    (root / "06-02").mkdir()
    mini.pure(root, "02-01").with_suffix(".json").write_text('{"/Image": [')
    done = prepare("pure", code=1)
    assert list(done.skipped) == ["02-01"] and "is not PURE's JSON" in done.skipped["02-01"]
    stored = done.stored["01-02"]
    assert_aligned(stored, (stored.times_s < 1) | (stored.times_s > 1.51))
    assert len(stored.times_s) == len(images) - 1 and "1 image(s)" in stored.notices
    assert stored.attributes["motion"] == "talking"


@pytest.mark.oldest
def test_mmpd_scene_attributes(root, prepare, rppg):
    mini.mmpd(root, light="LED-low", motion="Watching Videos", makeup="True", skin_color=[[3]])
    mini.mmpd(root, 1, 1, motion="Stationary (after exercise)", makeup="False", skin_color=4.0)
    damaged = mini.mmpd(root, 2)
    damaged.write_bytes(damaged.read_bytes()[:600])
    done = prepare("mmpd", code=1)
    assert list(done.skipped) == ["subject2/p2_0"] and "download it again" in done.err
    scenes = [
        [each.attributes.get(key) for key in ("light", "motion", "makeup", "skin_color")]
        for each in done.stored.values()
    ]
    assert scenes == [
        ["LED-low", "Walking", True, 3],
        [None, "Stationary (after exercise)", False, 4],
    ]


@pytest.mark.parametrize("chunks", [None, (1, 4, 4, 7), (1, 1, 12, 90)])
def test_scamps_axes_are_reversed_slab_by_slab(chunks, root, prepare, monkeypatch):
    monkeypatch.setattr(scamps, "_SLAB_BYTES", 50_000)
    mini.scamps(root, chunks=chunks)
    stored = prepare("scamps").stored["P000001"]
    assert_aligned(stored)
    assert len(stored.video) == 90
    assert not stored.video[:, :2, 4:].any() and stored.video[:, 2:].all()


@pytest.mark.parametrize(
    "table",
    [
        "File,Split\nP000001.mat,Test\nP000002.mat,Train\nP000003.mat,Validation\n",
        "1,test\n2,train\n3,val\n",
        "Train,Val,Test\nP000002,P000003,P000001\n",
    ],
)
def test_scamps_official_split(table, root, prepare):
    for number in (1, 2, 3):
        mini.scamps(root, number)
    (root / "ScampsTrainTestSplit.csv").write_text(table)
    stored = prepare("scamps", at=root / "scamps_videos").stored
    assert [each.attributes["split"] for each in stored.values()] == ["test", "train", "val"]


def test_external_links_and_huge_frames_are_refused(root, prepare):
    good = mini.scamps(root)
    with h5py.File(mini.scamps(root, 2), "r+") as file:
        del file["RawFrames"]
        file["RawFrames"] = h5py.ExternalLink(str(good), "RawFrames")
    with h5py.File(mini.scamps(root, 3), "r+") as file:
        del file["RawFrames"]
        file.create_dataset("RawFrames", (3, 9000, 9000, 2), "f4", chunks=True)
    skipped = prepare("scamps", code=1).skipped
    assert "external link" in skipped["P000002"] and "the limit is" in skipped["P000003"]


def test_cohface_protocols_and_no_birth_date(root, prepare):
    for name in ("6/3", "7/0", "8/1"):
        mini.cohface(root, name)
    lists = {"all/train": "6/3/data\n6/3/data\n", "all/dev": "7/0/data", "all/test": "8/1/data"}
    for name, text in (lists | {"clean/test": "8/1/data\n"}).items():
        (root / "protocols" / name).parent.mkdir(parents=True, exist_ok=True)
        (root / "protocols" / f"{name}.txt").write_text(text)
    done = prepare("cohface")
    assert [each.attributes["split"] for each in done.stored.values()] == ["train", "val", "test"]
    attributes = done.stored["8/1"].attributes
    assert (attributes["split_clean"], attributes["illumination"]) == ("test", "lamp")
    assert attributes["reference_hz"] == 256
    assert b"1984-02" not in done.out.read_bytes() and b"birth" not in done.out.read_bytes()


@pytest.mark.parametrize("header", ["BVP,SQPhysMD,SQ1,SQ2,Perfusion_Value", "a,b,c,d,e"])
def test_ibvp_poor_segments_lose_their_label_and_keep_their_time(header, root, prepare):
    poor = (clock() >= 1) & (clock() < 1.5)
    mini.ibvp(root / "Confidential_No-media-use", "p08_d", np.where(poor, 0.3, 0.31), header)
    mini.ibvp(root, "p01_a", quality=0.0)
    (mini.ibvp(root, "p01_b") / "p01_b_bvp.csv").unlink()
    done = prepare("ibvp", code=1)
    assert "whole pulse as poor" in done.skipped["p01_a"] and "no such" in done.skipped["p01_b"]
    assert_aligned(stored := done.stored["p08_d"], ~poor)
    assert stored.attributes.items() >= {"may_be_shown": False, "task": "d"}.items()


def test_bp4d_zipped_or_unpacked_with_lost_frames_and_tasks(root, prepare):
    mini.bp4d_plus(root, "F042", "T1", lost=[30, 31])
    mini.bp4d_plus(root, "F042", "T10")
    mini.bp4d_plus(root, "M001", "T1", zipped=False, lost=[30, 31])
    mini.write_rows(root / "Physiology/F042/T11/BP_mmHg.txt", "", clock())
    mini.bp4d_plus(root, "M002")
    (root / "2D+3D/M002.zip").write_bytes((root / "2D+3D/M002.zip").read_bytes()[:999])
    done = prepare("bp4d+", code=1)
    assert "no numbered JPEG" in done.skipped["F042/T11"] and "truncated" in done.skipped["M002/T1"]
    assert [len(each.times_s) for each in done.stored.values()] == [73, 75, 73]
    for stored in done.stored.values():
        assert_aligned(stored)
    assert done.stored["M001/T1"].attributes["gender"] == "male"


def test_physdrive_in_both_layouts_and_without_its_radar(root, prepare):
    mini.physdrive(root / "RGB and IR (one subject sample)", "AMH1/AS")
    mini.physdrive(root, "CFW2/B2", aligned=True, labels=60)
    (root / "mmWave/AFH1/AFH1_00").mkdir(parents=True)
    filmed, aligned = prepare("physdrive").stored.values()
    np.testing.assert_allclose(filmed.nir[:, -1, -1, 0], filmed.video[:, -1, -1, 1], atol=4)
    assert_aligned(aligned, np.arange(90) < 60)
    assert "90 frames but 60 labels" in aligned.notices and aligned.nir is None
    scene = {"gender": "female", "light": "night", "road": "flat and congested", "talking": True}
    assert aligned.attributes.items() >= scene.items() and not filmed.attributes["talking"]


def test_cohorts_tell_which_files_share_people(root, tmp_path, prepare):
    def cohort(layout, at, *flags):
        with open_dataset(prepare(layout, *flags, at=at).out) as dataset:
            return dataset.cohort

    first, second = (mini.ubfc_phys(root / f"part{task}", 1, task) for task in (1, 2))
    assert cohort("ubfc-phys", first) == cohort("ubfc-phys", second) == "ubfc-phys"
    assert cohort("rlap", mini.rlap(root / "iso")) == "rlap"
    own = mini.rlap(root / "lab", "p001/v01", clock(1))
    assert cohort("rlap", own) == cohort("rlap", root / "lab") == "recorded:lab"
    table = mini.manifest(root / "study")
    assert cohort("manifest", table) == cohort("manifest", table.parent) == "manifest:study"
    assert cohort("manifest", table, "--cohort", "twins") == "twins"
