"""The scripts are the proof that the public API suffices."""

import ast
import importlib
import importlib.util
import re
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[2] / "experiments"
OURS = ("rppg_jax", "data_tools", "recorder", "tests")
# A named tuple's methods are public, for all their underscore.
PRIVATE = r"_(?!_|fields$|replace$|asdict$|make$)\w*"


def is_public(dotted):
    """Whether each step into our packages is a package, or a name in that package's `__all__`."""
    root, *steps = dotted.split(".")
    if root not in OURS:
        return True
    if root == "tests":
        return False
    package = importlib.import_module(root)
    for at, step in enumerate(steps):
        spec = importlib.util.find_spec(f"{package.__name__}.{step}")
        if not (spec and spec.submodule_search_locations):
            private = any(re.fullmatch(PRIVATE, name) for name in steps[at:])
            return step.endswith("__") or (step in getattr(package, "__all__", ()) and not private)
        package = importlib.import_module(spec.name)
    return hasattr(package, "__all__")


def is_package(module):
    return module.split(".")[0] not in OURS or hasattr(importlib.import_module(module), "__path__")


def private_names(source):
    """Imports, and attributes of imported names, that reach past the public API."""
    tree, bound, found = ast.parse(source), {}, set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                root = alias.name.split(".")[0]
                bound[alias.asname or root] = alias.name if alias.asname else root
                found |= set() if is_public(alias.name) and is_package(alias.name) else {alias.name}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            for alias in node.names:
                bound[alias.asname or alias.name] = name = f"{node.module}.{alias.name}"
                found |= set() if is_public(name) and is_package(node.module) else {name}
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            first, _, rest = ast.unparse(node).partition(".")
            plain = all(step.isidentifier() for step in rest.split("."))
            if plain and first in bound and not is_public(name := f"{bound[first]}.{rest}"):
                found.add(name)
    return sorted(found)


@pytest.mark.slow
def test_the_scripts_use_public_names_alone():
    sources = {path.relative_to(SCRIPTS): path.read_text("utf-8") for path in SCRIPTS.rglob("*.py")}
    assert len(sources) > 30
    found = {str(path): private_names(source) for path, source in sources.items()}
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("source", "public"),
    [
        ("from rppg_jax.eval import bandpass\nimport rppg_jax\nrppg_jax.eval.detrend", True),
        ("from rppg_jax.eval.filters import bandpass", False),
        ("from rppg_jax.eval import filters", False),
        ("import rppg_jax.eval.filters", False),
        ("import rppg_jax as r\nr.eval.filters.bandpass", False),
        ("from rppg_jax import Predictor\nPredictor._checked", False),
        ("from rppg_jax.utils.errors import InputError", False),
        ("def f():\n    from tests.support import datasets", False),
    ],
)
def test_the_rule_tells_public_from_private(source, public):
    assert (not private_names(source)) == public
