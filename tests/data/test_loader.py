import itertools
import multiprocessing
import os

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from rppg_jax.data.batches import Schedule
from rppg_jax.data.clip_reader import TapeReader
from rppg_jax.data.loader import tape_batches
from rppg_jax.data.tape import TapeConfig, open_tape, write_tape
from rppg_jax.models.spec import ModelSpec
from rppg_jax.utils.errors import InputError
from tests.support.datasets import planted_dataset


def make_tape(path, spec, seconds, **options):
    dataset = planted_dataset(path.with_suffix(".dataset"), seconds=seconds, **options)
    write_tape([dataset], spec, path, TapeConfig(expand=0))
    return path


@pytest.fixture(scope="module")
def tapes(tmp_path_factory):
    """Nine clips and six."""
    folder, spec = tmp_path_factory.mktemp("tapes"), ModelSpec(60, 2, 2)
    return [make_tape(folder / "a.h5", spec, 6), make_tape(folder / "b.h5", spec, 4, seed=1)]


def stored(paths, key):
    parts = []
    for path in paths:
        with h5py.File(path) as file:
            parts.append(file[key][:])
    return np.concatenate(parts)


def take(paths, steps, batch_size=4, seed=0, **options):
    with tape_batches(paths, batch_size, seed=seed, **options) as batches:
        taken = list(itertools.islice(batches, steps))
        assert batches.step == options.get("start_step", 0) + len(taken)
    return {key: np.stack([batch[key] for batch in taken]) for key in taken[0]}


def numbers(paths, taken):
    """Which stored clip each one is, after checking that its labels are that clip's too."""
    known = {clip.tobytes(): at for at, clip in enumerate(stored(paths, "vid"))}
    found = np.array([[known[clip.tobytes()] for clip in batch] for batch in taken["clip"]])
    for key, name in [("wave", "bvp_normalized"), ("hr_bpm", "hr_bpm"), ("fps", "fps")]:
        assert_array_equal(taken[key], stored(paths, name)[found], strict=True)
    return found


def test_each_epoch_is_a_new_order_of_every_clip(tapes):
    taken = take(tapes, 15)
    epochs = numbers(tapes, taken).reshape(4, 15)
    assert_array_equal(np.sort(epochs), np.tile(np.arange(15), (4, 1)))
    assert len(set(map(tuple, epochs))) == 4 and taken["weight"].all()
    assert_array_equal(take(tapes, 15)["clip"], taken["clip"])
    assert not np.array_equal(take(tapes, 15, seed=1)["clip"], taken["clip"])


def test_the_order_never_changes_between_releases():
    assert Schedule(6, 8, 0, True, True).batch(0)[0].tolist() == [5, 2, 0, 4, 3, 1, 1, 4]


def test_shards_resume_the_same_global_batches(tapes):
    whole = take(tapes, 9)
    parts = [take(tapes, 4, start_step=5, shard_index=at, shard_count=2) for at in range(2)]
    for key in whole:
        assert_array_equal(np.concatenate([part[key] for part in parts], axis=1), whole[key][5:])


@pytest.mark.slow
@pytest.mark.oldest
def test_workers_give_the_same_batches_without_starting_jax(tapes, monkeypatch):
    expected = take(tapes, 9, batch_size=2, repeat=False, start_step=3)
    before = set(multiprocessing.active_children())
    with monkeypatch.context() as workers_only:
        # They inherit this, and would fail on starting any backend.
        workers_only.setenv("JAX_PLATFORMS", "none_such")
        with tape_batches(tapes, 2, seed=0, repeat=False, start_step=3, workers=2) as batches:
            first = next(batches)
            assert set(multiprocessing.active_children()) > before
            got = [first, *batches]
    assert set(multiprocessing.active_children()) == before
    for key in expected:
        assert_array_equal([batch[key] for batch in got], expected[key])


@given(clips=st.integers(1, 40), batch_size=st.integers(1, 50), shuffle=st.booleans())
def test_one_pass_weighs_each_clip_once(clips, batch_size, shuffle):
    schedule = Schedule(clips, batch_size, -3, shuffle, repeat=False)
    found, weights = np.concatenate([schedule.batch(at) for at in range(schedule.steps)], axis=1)
    assert sorted(found[weights == 1]) == list(range(clips))
    assert len(found) - clips < batch_size and found.max() < clips


def test_validation_pads_the_last_batch(tapes):
    taken = take(tapes, 99, shuffle=False, repeat=False)
    assert numbers(tapes, taken).ravel().tolist() == [*range(15), 0]
    assert taken["weight"].ravel().tolist() == [1] * 15 + [0]
    assert not list(tape_batches(tapes, 4, seed=0, repeat=False, start_step=4))


def test_a_tape_shorter_than_a_batch_trains(tapes):
    assert np.bincount(numbers(tapes[1:], take(tapes[1:], 3, 16)).ravel()).tolist() == [8] * 6


def test_a_view_that_is_kept_is_never_overwritten(tapes):
    with tape_batches(tapes, 1, seed=0, shuffle=False) as batches:
        kept = [next(batches)["clip"][0, 3] for _ in range(45)]
    assert_array_equal(kept, np.tile(stored(tapes, "vid")[:, 3], (3, 1, 1, 1)))


def test_our_tapes_are_read_by_offset(tapes):
    tape = open_tape(tapes[0])
    reader = TapeReader(tape, dict.fromkeys(tape.subjects, 0))
    assert reader._offsets.shape == (
        2,
        9,
    )


def test_uint8_stays_uint8_unless_mixed_with_float(tmp_path):
    spec = ModelSpec(6, 128, 128, fps=4)
    whole = make_tape(tmp_path / "a.h5", spec, 3, rates_bpm=[120])
    write_tape(
        [tmp_path / "a.dataset"], spec, tmp_path / "b.h5", TapeConfig(expand=0, keep_float=True)
    )
    alone = take([whole], 1, 2, shuffle=False)["clip"][0]
    assert_array_equal(alone, stored([whole], "vid"), strict=True)
    mixed = take([whole, tmp_path / "b.h5"], 1, shuffle=False)["clip"][0]
    assert mixed.dtype == np.float32
    assert_allclose(mixed, np.concatenate([alone, alone]) / 255, atol=0.501 / 255)


def test_refusals(tapes, tmp_path):
    other = make_tape(tmp_path / "c.h5", ModelSpec(30, 2, 2), 2)
    with pytest.raises(InputError, match="the same --model for both"):
        tape_batches([*tapes, other], 4, seed=0)
    with pytest.raises(InputError, match="multiple of the 3 processes"):
        tape_batches(tapes, 4, seed=0, shard_count=3)
    with pytest.raises(InputError, match="is a dataset file, not a tape"):
        tape_batches([tmp_path / "c.dataset"], 4, seed=0)
    batches = tape_batches([other], 4, seed=0)
    os.utime(other, (0, 0))
    with pytest.raises(InputError, match="changed while it was being read"):
        next(batches)
