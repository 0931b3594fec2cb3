"""Subjects, sources and other per-frame arrays reach the batch, from datasets and tapes alike."""

import h5py
import numpy as np
import pytest

from rppg_jax import ModelSpec
from rppg_jax.data import TapeConfig, clip_batches, open_clips, write_tape
from tests.support.datasets import breathing_dataset, planted_dataset

SPEC = ModelSpec(45, 2, 2, fps=15.0)


def one_pass(sources):
    clips = [open_clips(source, SPEC) for source in sources]
    with clip_batches(clips, sum(map(len, clips)), repeat=False) as batches:
        return next(batches)


@pytest.mark.parametrize("taped", [False, True])
def test_arrays_are_cut_and_resampled_with_the_clip(taped, tmp_path):
    sources = [
        breathing_dataset(tmp_path / "a.h5", (60, 90), (12, 20), seconds=8),
        planted_dataset(tmp_path / "b.h5", (70,), seconds=8, size=2),
    ]
    with h5py.File(sources[0], "r+") as file:
        for number, group in enumerate(file.values()):
            group["points"] = np.full((240, 5, 2), number)
    if taped:
        for source in sources:
            write_tape(source, SPEC, source.with_suffix(".tape"), TapeConfig())
        sources = [source.with_suffix(".tape") for source in sources]
    batch = one_pass(sources)
    first = batch["source"] == 0
    shown = (255 * batch["clip"][first, :, 0, 0, 2] - 100) / 20
    np.testing.assert_allclose(batch["resp"][first] - 3, shown, atol=0.03)
    assert len(set(batch["speed"][first])) > 2
    assert (batch["points"].shape[1:], set(batch["source"])) == ((45, 5, 2), {0, 1})
    assert np.isnan(batch["resp"][~first]).all()
    people = np.nan_to_num(batch["points"][:, 0, 0, 0], nan=2)
    assert len(set(zip(people, batch["subject"], strict=True))) == 3
    assert (set(batch["subject"]), batch["subject"].dtype) == ({0, 1, 2}, np.int32)


def test_an_array_changes_only_its_own_digest_and_one_that_cannot_come_is_named(tmp_path, capsys):
    path = planted_dataset(tmp_path / "a.h5", (60, 70), seconds=4, size=2)
    before = open_clips(path, SPEC)
    with h5py.File(path, "r+") as file:
        for number, group in enumerate(file.values(), 1):
            group.update(resp=np.ones(120), weight=np.ones(120), ragged=np.ones((120, number)))
            group.update(depth=np.ones((120, 64, 64), np.uint8), notes=np.ones(7))
    after = open_clips(path, SPEC)
    assert (after.identity, after.extras) == (before.identity, {"resp": (45,)})
    assert after.extras_identity != before.extras_identity
    said = capsys.readouterr().err
    assert all(f"'{name}' is left out" in said for name in ("weight", "ragged", "depth"))
