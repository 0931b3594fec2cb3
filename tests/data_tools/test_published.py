import csv
import json
from collections import Counter

import h5py
import pytest

from data_tools import list_download, published_attributes, published_names
from rppg_jax.data.dataset import open_dataset
from tests.data_tools import miniatures as mini


def of_names(layout):
    names = published_names(layout)
    found = published_attributes(layout, [{"name": name} for name in names])
    return dict(zip(names, found, strict=True))


def values(done, key):
    return {name: each.attributes.get(key) for name, each in done.stored.items()}


@pytest.mark.parametrize("own_copy", [False, True])
def test_every_video_of_physbenchs_index_gets_its_fold(own_copy, real_data):
    index = real_data / "baselines/rlap_index.csv"
    rows = list(csv.DictReader(index.read_text().splitlines()))
    names = ["/".join(row["file"].split("/")[1:3]) for row in rows]
    assert set(names) == set(published_names("rlap"))
    ours = [{"name": n, "source_path": row["file"]} for n, row in zip(names, rows, strict=True)]
    physbenchs = [{"name": str(n), "path": row["file"]} for n, row in enumerate(rows)]
    for recordings in (ours, physbenchs):
        found = published_attributes("rlap", recordings, index if own_copy else None)
        assert [(each["subject_number"], each["video_kind"], each["fold"]) for each in found] == [
            (int(row["p"]), row["codec"], int(row["fold"])) for row in rows
        ]


def test_the_toolboxs_exclusions(real_data):
    theirs = json.loads((real_data / "baselines/recipes.json").read_text())["ubfc_phys_excluded"]
    ours = [name for name, each in of_names("ubfc-phys").items() if each["toolbox_excluded"]]
    assert sorted(name.replace("/", "_") for name in ours) == sorted(theirs)


@pytest.mark.parametrize(("layout", "train", "val"), [("pure", 47, 12), ("ubfc-rppg", 32, 10)])
def test_physbenchs_fixed_splits(layout, train, val):
    counts = Counter(each["split_physbench"] for each in of_names(layout).values())
    assert counts == {"train": train, "val": val}


def test_rlap_is_split_by_its_folds_despite_odd_folders(root, prepare):
    splits = {"p001/R1": "test", "P007/E1": "val", "p009_/R1": "train", "p009_/T3": "excluded"}
    for name in splits:
        mini.rlap(root, name)
    done = prepare("rlap")
    assert values(done, "split") == splits
    with open_dataset(done.out) as dataset:
        assert dataset.cohort == "rlap"
    mini.rlap(root, "p001/R1 copy")
    done = prepare("rlap")
    assert set(values(done, "fold").values()) == {None} and "R1 copy is not named" in done.err


def test_a_users_index_replaces_the_folds_and_redoes_no_frames(root, tmp_path, prepare):
    for name in ("p001/R1", "p001/R2", "p002/R1", "p009/R1"):
        mini.rlap(root, name)
    prepare("rlap")
    index = tmp_path / "index.csv"
    rows = ["D:\\RLAP\\P001\\R1\\video_ZIP_MJPG.avi;0", "/p009_/R1/video_ZIP_MJPG.avi;4"]
    index.write_text("\n".join(["File;Fold", *rows]), "utf-8-sig")
    done = prepare("rlap", "--index", index)
    assert (list(values(done, "fold").values()), done.reused) == ([0, 0, -1, 4], 4)
    assert list(values(done, "split").values()) == ["val", "val", "excluded", "test"]
    index.write_text("file,fold\n/p001/R1/video_ZIP_MJPG.avi,7\n")
    assert "line 2: its fold" in prepare("rlap", "--index", index, code=2).err
    assert "only the layout rlap" in prepare("pure", "--index", index, code=2).err


def test_a_file_from_before_the_folds_keeps_its_split_until_it_is_prepared_again(root, prepare):
    mini.rlap(root)
    with h5py.File(prepare("rlap").out, "r+") as file:
        del file["p001%2FR1"].attrs["fold"]
        file["p001%2FR1"].attrs["split"] = "train"
    with open_dataset(root.parent / "out.h5") as dataset:
        [old] = dataset.recordings("train")
    assert published_attributes("rlap", [{"name": old.name, **old.attributes}])[0]["fold"] == 4
    done = prepare("rlap")
    assert (done.reused, values(done, "split")) == (1, {"p001/R1": "test"})
    before = done.out.stat()
    assert prepare("rlap").out.stat().st_ino == before.st_ino  # Now there is nothing to write.


def test_mmpds_easy_subset(root, prepare):
    easy = {"light": "LED-low", "motion": "Stationary", "exercise": "False", "skin_color": 3}
    harder = {"light": "Nature", "motion": "Talking", "exercise": "True", "skin_color": 4}
    for number, change in enumerate([{}, *({key: value} for key, value in harder.items())]):
        mini.mmpd(root, 1, number, **easy | change)
    assert list(values(prepare("mmpd"), "toolbox_subset").values()) == [True] + [False] * 4


def test_vipl_keeps_its_listed_rate(root, prepare, real_data):
    real = (real_data / "labels/vipl/gt_HR.csv").read_bytes()
    for number, content in enumerate([real, b"HR\n255\n70\n0\n72\n", b"HR\n"], 80):
        (mini.vipl_hr(root, f"p{number}/v1/source1") / "gt_HR.csv").write_bytes(content)
    done = prepare("vipl-hr")
    assert list(values(done, "listed_hr_bpm").values()) == [
        pytest.approx(63.06, abs=0.01),
        71,
        None,
    ]
    assert list(values(done, "subject_number").values()) == [80, 81, 82]
    assert "2 of gt_HR.csv's 4 rows" in done.err and "has no listed_hr_bpm" in done.err


def test_a_listing_foretells_what_prepare_does(root, prepare):
    folders = [mini.ubfc_rppg(root, f"subject{number}") for number in (1, 3, 40, 41)]
    (folders[1] / "vid.avi").write_bytes(b"RIFF")
    (folders[2] / "ground_truth.txt").unlink()
    listed, done = list_download("ubfc-rppg", root), prepare("ubfc-rppg", code=1)
    assert {each["name"]: each["problem"] for each in listed if each["problem"]} == done.skipped
    for each in (listed[0], listed[3]):
        stored = done.stored[each["name"]]
        assert each["frames"] == len(stored.times_s)
        assert all(each[key] == stored.attributes[key] for key in ("split", "split_physbench"))
