"""Other libraries are used through their public names alone: any release may change the rest."""

import ast
import re

import pytest

from tests.support.docs import ROOT

PACKAGES = ("rppg_jax", "data_tools", "recorder", "experiments")
# JAX's own compatibility policy leaves these out, though they have no underscore.
INTERNAL = r"jaxlib|jax\.(core|interpreters|lib)|.*\._(?!_)\w*"
DOCUMENTED = {"_asdict", "_exit", "_field_defaults", "_fields", "_make", "_replace"}
# Python has no public hook that runs before its thread pools end. This falls back to `atexit`.
NO_OTHER_WAY = {"rppg_jax/video/face_mesh.py": ["_register_atexit"]}


def private_names(source):
    """Internal modules, and attributes with an underscore that this file does not define."""
    nodes, dotted, attributes, own = list(ast.walk(ast.parse(source))), set(), set(), set()
    for node in nodes:
        match node:
            case ast.Import(names):
                dotted |= {each.name for each in names}
            case ast.ImportFrom(module, names):
                dotted |= {f"{module}.{each.name}" for each in names}
            case ast.FunctionDef(name) | ast.Attribute(ast.Name("self" | "cls"), name):
                own.add(name)
            case ast.Attribute(ast.Name("jax"), name):
                dotted.add(f"jax.{name}")
            case ast.Attribute(_, name):
                attributes.add(name)
            case ast.Call(ast.Name("getattr" | "hasattr" | "setattr"), [_, ast.Constant(name), *_]):
                attributes.add(name)
    modules = [name for name in dotted if re.fullmatch(rf"({INTERNAL})(\..*)?", name)]
    return sorted([*modules, *filter(re.compile("_[^_]").match, attributes - own - DOCUMENTED)])


def test_the_source_uses_none():
    paths = [path for package in PACKAGES for path in (ROOT / package).rglob("*.py")]
    found = {p.relative_to(ROOT).as_posix(): private_names(p.read_text("utf-8")) for p in paths}
    assert len(found) > 300
    assert {file: names for file, names in found.items() if names} == NO_OTHER_WAY


@pytest.mark.parametrize(
    ("source", "is_private"),
    [
        ("from jax._src import core", True),
        ("from jax.interpreters import batching", True),
        ("from jax import core", True),
        ("import jaxlib.xla_client", True),
        ("jax.core.Tracer", True),
        ("lowered._lowering.const_args", True),
        ("self.compiled._executable", True),
        ("getattr(lowered, '_lowering')", True),
        ("from jax.extend.core import Jaxpr\njax.lax.scan\njax.__version__", False),
        ("self._size = row._replace()\nother._size", False),
    ],
)
def test_each_kind_is_seen(source, is_private):
    assert bool(private_names(source)) == is_private
