import numpy as np
import pytest
from numpy.testing import assert_array_equal

from rppg_jax.data.result import create_result, read_results, result_header
from rppg_jax.utils.errors import InputError
from tests.support.datasets import planted_dataset


@pytest.fixture
def project(tmp_path):
    folder = tmp_path.resolve() / "project"
    dataset = planted_dataset(folder / "data" / "d.h5", seconds=1)
    path = folder / "results" / "r.h5"
    with create_result(path, dataset_path=dataset, model="pos", clip_s=None) as result:
        result.add("z/<i>é", [1.7e9, 1.7e9 + 0.03], [0.5, np.nan], [np.nan, 2], {"fold": 1})
        result.add("a", [0.0], [1], [1], {})
        result.skip("b/c", "no face")
    return folder


def test_round_trip(project):
    first, second = read_results(project / "results/r.h5")
    assert (first.name, first.attributes, second.name) == ("z/<i>é", {"fold": 1}, "a")
    assert_array_equal(first.times_s, [1.7e9, 1.7e9 + 0.03])
    assert_array_equal([first.predict, first.label], [[0.5, np.nan], [np.nan, 2]])
    header = result_header(project / "results/r.h5")
    assert (header.model, header.clip_s, header.skipped) == ("pos", None, {"b/c": "no face"})


def test_the_link_survives_moving_both(project):
    moved = project.rename(project.with_name("moved"))
    assert result_header(moved / "results/r.h5").dataset == moved / "data/d.h5"
    (moved / "data/d.h5").rename(moved / "results/d.h5")
    assert result_header(moved / "results/r.h5").dataset == moved / "results/d.h5"
    (moved / "results/d.h5").unlink()
    assert result_header(moved / "results/r.h5").dataset is None


def test_the_link_survives_moving_the_result_alone(project):
    assert result_header((project / "results/r.h5").rename(project / "r.h5")).dataset == (
        project / "data/d.h5"
    )


def test_a_result_never_replaces_its_dataset(project):
    path = project / "data/d.h5"
    with (
        pytest.raises(InputError, match="also an input"),
        create_result(path, dataset_path=path, model="pos", clip_s=1, overwrite=True),
    ):
        pass


def test_info(project, rppg):
    info = rppg("info", project / "results/r.h5", "--json").json
    assert (info["kind"], info["model"], info["recordings"]) == ("result", "pos", 2)
    assert "skipped: b/c" in rppg("info", project / "results/r.h5").out


def test_other_outputs_and_their_labels_come_back_by_name(tmp_path):
    outputs = {"resp": [1, np.nan], "logits": [[1, 2, 3], [4, 5, 6]]}
    with create_result(tmp_path / "r.h5", dataset_path="d.h5", model="m", clip_s=1) as result:
        result.add("a", [0, 0.1], [0, 1], [1, 0], {}, outputs, {"resp": [7, 8]})
        with pytest.raises(ValueError, match="differ in shape"):
            result.add("b", [0, 0.1], [0, 1], [1, 0], {}, {"resp": [1]})
    (found,) = read_results(tmp_path / "r.h5")
    np.testing.assert_equal((found.extra_outputs, found.extra_labels), (outputs, {"resp": [7, 8]}))
