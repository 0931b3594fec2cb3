"""What a release offered still imports, and is called the same way. A command's flags are the
arguments of its `run`, and a script's those of its `main` or its `Setup`."""

import copy
import functools
import importlib
import itertools
import pickle
import re
from pathlib import Path
from typing import NamedTuple

import pytest

from rppg_jax.cli import unpacks_to
from rppg_jax.compat import RENAMED_ARGUMENTS
from tests.released.json_keys import json_keys
from tests.released.listing import PACKAGES, SOME_DEFAULT, arguments, tuple_length

# Defaults that are now filled in later, to the same value; one that means "every model"; and the
# name that the released weights have now.
SAME_MEANING = {
    "experiments.full_size.main": {"models"},
    "recorder.commands.live.run": {"fps", "model"},
    "recorder.LivePulse": {"model"},
    "recorder.commands.record.run": {"fps"},
    "rppg_jax.cli.commands.fetch_detector.run": {"url"},
    "rppg_jax.cli.commands.metrics.run": {"protocol", "by"},
    "rppg_jax.cli.commands.train.run": {"seed", "accumulate", "log_every", "workers"},
}
# JAX must see all the fields of a pytree, so this one is read by name.
NOT_UNPACKED = {"rppg_jax.training.TrainState"}


def released(package):
    lines = Path(__file__).with_name("names.txt").read_text(encoding="utf-8").splitlines()
    return [line.split() for line in lines if line.split()[0].partition(".")[0] == package]


def breaks(old, new, same_meaning=()):
    """What keeps a call that fitted the arguments `old` from doing the same with `new`."""

    def in_order(words):
        return [w.partition("=")[0] for w in itertools.takewhile(lambda w: w[0] != "*", words)]

    was, now = (dict(w.partition("=")[::2] for w in words if w != "*") for words in (old, new))
    if in_order(new)[: len(in_order(old))] != in_order(old):
        yield f"the order is {in_order(new)}, not {in_order(old)}"
    for name, default in was.items():
        if name not in now:
            yield f"{name} is gone"
        elif default and not now[name]:
            yield f"{name} is now required"
        elif default not in ("", SOME_DEFAULT, now[name]) and name not in same_meaning:
            yield f"{name} defaults to {now[name]}, not {default}"
    yield from (f"{x} is new and required" for x in now if not (x in was or now[x] or x[0] == "*"))


@pytest.mark.slow
@pytest.mark.parametrize("package", PACKAGES)
def test_released_names_work_as_they_did(package):
    found, entries = [], released(package)
    for module, name, *words in entries:
        whole = f"{module}.{name}"
        try:
            value = functools.reduce(getattr, name.split("."), importlib.import_module(module))
        except (AttributeError, ImportError) as error:
            found.append(f"{whole}: {error}")
            continue
        if words and words[-1][0] == "#":
            length = int(words.pop()[1:])
            if tuple_length(value) != length and whole not in NOT_UNPACKED:
                found.append(f"{whole}: no longer unpacks to {length} values")
        if words:
            for old, new in RENAMED_ARGUMENTS.get(name, {}).items():
                words = [re.sub(rf"^{old}\b", new, word) for word in words]
            causes = breaks(words, arguments(value), SAME_MEANING.get(whole, ()))
            found += [f"{whole}: {cause}" for cause in causes]
    assert entries and not found, "\n".join(found)


@pytest.mark.slow
def test_released_json_keys_are_still_there(tmp_path):
    keys = set(Path(__file__).with_name("json_keys.txt").read_text(encoding="utf-8").splitlines())
    assert len(keys) > 200
    assert sorted(keys - json_keys(tmp_path)) == []


@pytest.mark.parametrize(
    ("now", "is_broken"),
    [
        (lambda a, b=1, d=0, *, c=2, e=0: 0, False),
        (lambda a, b=1, c=2: 0, False),
        (lambda a, d=0, b=1, *, c=2: 0, True),
        (lambda a, *, b=1, c=2: 0, True),
        (lambda a, b=2, *, c=2: 0, True),
        (lambda a, b, *, c=2: 0, True),
        (lambda a, b=1: 0, True),
        (lambda a, b=1, *, c=2, d: 0, True),
    ],
)
def test_each_kind_of_break_is_seen(now, is_broken):
    assert any(breaks(arguments(lambda a, b=1, *, c=2: 0), arguments(now))) == is_broken


def test_old_keywords_and_attributes_mean_the_new_ones(tmp_path):
    from rppg_jax.waves import Mends

    from rppg_jax import InputError, layers, read_wave

    for name, renamed in RENAMED_ARGUMENTS.items():
        if kind := getattr(layers, name, None):
            ((old, new),) = renamed.items()
            others = {"features": 2} if "features" in arguments(kind) else {}
            layer = kind(**others, **{old: (3, 5)})
            assert getattr(layer, old) == getattr(layer, new) == (3, 5)
            assert getattr(layer.clone(**{old: (1, 7)}), new) == (1, 7)

    class Own(layers.Conv):
        gain: float = 2.0

    assert Own(2, taps=(3,)).kernel_size == (3,)
    (tmp_path / "wave.csv").write_text("bvp\n" + "1\n2\n" * 100)
    with pytest.raises(InputError, match="ask the owner"):
        read_wave(tmp_path / "wave.csv", mends=Mends(rate="ask the owner"))


@unpacks_to(2)
class Grown(NamedTuple):
    first: int
    second: int
    later: int = 0


def test_a_grown_tuple_unpacks_as_before_and_keeps_its_later_fields():
    grown = Grown(1, 2, 3)
    assert ([*grown], len(grown), grown[-1]) == ([1, 2], 2, 2)
    for same in (pickle.loads(pickle.dumps(grown)), copy.deepcopy(grown), grown._replace(first=1)):
        assert same._asdict() == {"first": 1, "second": 2, "later": 3}
