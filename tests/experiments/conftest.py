import pytest

from tests.support.datasets import planted, write_recordings


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    """Ten subjects in five folds, with the attributes that the papers' protocols select by."""
    names = [f"p{number}" for number in range(10)]
    recordings = {
        name: planted(60 + 5 * n, size=4, seed=n, nir=True) for n, name in enumerate(names)
    }
    attributes = {
        name: {"subject": name, "fold": n % 5 + 1, "task": "R1"} for n, name in enumerate(names)
    }
    return write_recordings(tmp_path_factory.mktemp("data") / "d.h5", recordings, attributes)
