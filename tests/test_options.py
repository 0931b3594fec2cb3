from dataclasses import dataclass

import pytest

from rppg_jax.utils.errors import InputError
from rppg_jax.utils.options import with_options


@dataclass(frozen=True)
class Mixed:
    pair: tuple[float, int] = (1.0, 1)
    named: tuple[str, float] = ("a", 1.0)
    many: tuple[float, ...] = ()


def test_each_item_of_a_tuple_has_its_own_type():
    made = with_options(Mixed(), {"pair": [2, 3], "named": ["b", 0.5], "many": [1, 2, 3]}, "mixed")
    assert repr(made) == repr(Mixed((2.0, 3), ("b", 0.5), (1.0, 2.0, 3.0)))
    with pytest.raises(InputError, match="a whole number"):
        with_options(Mixed(), {"pair": [2, 0.5]}, "mixed")
