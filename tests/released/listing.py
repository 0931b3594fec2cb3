"""List the names and signatures that a checkout offers, one a line.

After a release, from its root: python -m tests.released.listing > tests/released/names.txt
"""

import ast
import dataclasses
import importlib
import inspect
from pathlib import Path

PACKAGES = ("rppg_jax", "data_tools", "recorder", "experiments")
SOME_DEFAULT = "..."
NOT_IMPORTED = ("__main__", "torch_models")  # One runs at once, and one needs PyTorch.


def is_plain(value):
    if isinstance(value, tuple):
        return type(value) is tuple and all(map(is_plain, value))
    return value is None or isinstance(value, int | float | str)


def arguments(function):
    """As in a `def`: `a`, `b=1`, `*rest`, and `*` before those that go by name alone."""
    try:
        if inspect.isclass(function) and dataclasses.is_dataclass(function):
            parameters = list(inspect.signature(function.__init__).parameters.values())[1:]
        else:
            parameters = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        return []
    if [each.name for each in parameters[-2:]] == ["parent", "name"]:
        del parameters[-2:]  # Flax puts these after every module's own fields.
    words = []
    for each in parameters:
        if each.kind is each.KEYWORD_ONLY and not any(word[0] == "*" for word in words):
            words.append("*")
        word = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "") + each.name
        if each.default is not each.empty:
            word += f"={each.default!r}" if is_plain(each.default) else f"={SOME_DEFAULT}"
        words.append(word.replace(" ", ""))
    return words


def tuple_length(kind):
    """How many values a named tuple unpacks to; None for anything else."""
    if inspect.isclass(kind) and issubclass(kind, tuple):
        return len([*kind(*kind._fields)])
    return None


def _defined(body):
    """Each public name, with its statement."""
    for node in body:
        targets = getattr(node, "targets", [getattr(node, "target", None)])
        names = [x.id for t in targets if t for x in ast.walk(t) if isinstance(x, ast.Name)]
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names = [node.name]
        elif not isinstance(node, ast.Assign | ast.AnnAssign):
            continue
        yield from ((name, node) for name in names if name[0] != "_" or name == "__call__")


def _lines(owner, body, prefix=""):
    for name, node in _defined(body):
        if prefix and isinstance(node, ast.AnnAssign):
            continue  # A field is among the arguments of its class.
        value = getattr(owner, name)
        is_called = isinstance(node, ast.FunctionDef | ast.ClassDef) and callable(value)
        length = tuple_length(value) if is_called else None
        words = (arguments(value) if is_called else []) + ([f"#{length}"] if length else [])
        yield " ".join([f" {prefix}{name}", *words])
        if isinstance(node, ast.ClassDef):
            yield from _lines(value, node.body, f"{prefix}{name}.")


def main():
    for path in sorted(path for package in PACKAGES for path in Path(package).rglob("*.py")):
        if path.stem not in NOT_IMPORTED:
            module = importlib.import_module(
                ".".join(path.with_suffix("").parts).removesuffix(".__init__")
            )
            print(module.__name__)
            lines = list(_lines(module, ast.parse(path.read_text()).body))
            own = {line.split()[0] for line in lines}
            lines += [f" {name}" for name in getattr(module, "__all__", ()) if name not in own]
            for line in lines:
                print(line)


if __name__ == "__main__":
    main()
