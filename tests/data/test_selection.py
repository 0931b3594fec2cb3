from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rppg_jax.data.selection import assign_splits, select, split_subjects
from rppg_jax.utils.errors import InputError

RECORDINGS = [
    {"light": "lamp", "fold": 1, "glasses": True, "split": "train"},
    {"light": "dark", "fold": 2, "glasses": False, "split": "train"},
    {"light": "sun, low", "fold": 3.0, "split": "test"},
]


def splits(key, values):
    return assign_splits([{"subject": at, key: value} for at, value in enumerate(values)])


@given(st.sets(st.text("abc123", min_size=1), min_size=3))
def test_three_subjects_fill_every_split_whatever_their_order(subjects):
    found = split_subjects(subjects)
    assert set(found.values()) == {"train", "val", "test"}
    assert found == split_subjects(sorted(subjects, reverse=True) * 2)


def test_the_split_by_subject_never_changes():
    assert split_subjects(["s1", "s2", "s3"]) == {"s1": "train", "s2": "val", "s3": "test"}
    counts = Counter(split_subjects(map(str, range(50))).values())
    assert counts == {"train": 30, "val": 10, "test": 10}
    assert split_subjects(["only"]) == {"only": "train"}


def test_stated_splits_and_folds():
    assert splits("split", ["Train", "dev", "test"]) == ["train", "val", "test"]
    assert splits("fold", [-1, 0, 1, "2", 3.0, 4]) == ["excluded", "val", *["train"] * 3, "test"]
    assert splits("fold", ["test", "val", "train"]) == ["test", "val", "train"]
    assert assign_splits([{"subject": 1, "fold": 0, "split": "test"}]) == ["test"]


def test_folds_that_are_not_rlaps_do_not_split():
    assert splits("fold", [1, 2, 3, 4, 5]) == splits("other", range(5))


def test_a_subject_stays_in_one_split():
    assert assign_splits([{"subject": 1}, {"subject": 1, "split": "val"}]) == ["val", "val"]


@pytest.mark.parametrize(
    ("split", "where", "expected"),
    [
        (None, [], [0, 1, 2]),
        ("train", ["fold!=1"], [1]),
        (None, ["light=lamp", "light=dark"], [0, 1]),
        (None, ["fold=1,3"], [0, 2]),
        (None, ["fold!=1", "fold!=3"], [1]),
        (None, ["fold=1,2", "glasses=false"], [1]),
        (None, ["glasses!=True"], [1, 2]),
        (None, ["light=sun, low"], [2]),
    ],
)
def test_select(split, where, expected):
    assert select(RECORDINGS, split, where, "d.h5") == expected


@pytest.mark.parametrize(
    ("split", "where", "message"),
    [
        (None, ["lihgt=lamp"], "no attribute 'lihgt'; there are fold, glasses, light, split"),
        (None, ["light=neon"], "light is dark (1), lamp (1), sun, low (1)"),
        ("val", [], "no recording has split=val; split is test (1), train (2)"),
        ("tset", [], "did you mean 'test'"),
        (None, ["light"], "neither KEY=VALUE nor KEY!=VALUE"),
    ],
)
def test_a_bad_selection_says_what_there_is(split, where, message):
    with pytest.raises(InputError) as error:
        select(RECORDINGS, split, where, "d.h5")
    assert message in str(error.value)
