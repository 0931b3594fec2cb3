"""List what a checkout offers, one name a line: each command and script with its flags, and each
package's `__all__` with those names' arguments and attributes.

After a release, run `python -m tests.released.listing` from its root, and add the new lines to
names.txt, together with any other name that its manual imports.
"""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

PACKAGES = ("rppg_jax", "data_tools", "recorder", "experiments")
SOME_DEFAULT = "..."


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


def _offered():
    """Each module, with the names that it offers."""
    for path in (path for package in PACKAGES for path in Path(package).rglob("*.py")):
        module = ".".join(path.with_suffix("").parts).removesuffix(".__init__")
        if path.stem == "__init__":
            yield module, getattr(importlib.import_module(module), "__all__", ())
        elif path.parent.name == "commands":
            yield module, ["run"]
        elif path.parts[0] == "experiments" and path.stem != "torch_models":  # It needs PyTorch.
            yield module, re.findall(r"^def (main)\(", path.read_text(), re.MULTILINE)


def _attributes(kind):
    """The methods and properties that our own classes give it. Its fields are its arguments."""
    ours = [base for base in kind.__mro__ if base.__module__.partition(".")[0] in PACKAGES]
    names = {name for base in ours for name in vars(base) if name[0] != "_" or name == "__call__"}
    fields = {word.partition("=")[0] for word in arguments(kind)}
    return names - fields - ({"parent", "name", "scope"} if "scope" in names else set())


def _lines(name, value):
    is_called = inspect.isclass(value) or inspect.isroutine(inspect.unwrap(value))
    length = tuple_length(value)
    yield " ".join([name, *(arguments(value) if is_called else ()), *[f"#{length}"] * bool(length)])
    if inspect.isclass(value) and "." not in name:
        for attribute in _attributes(value):
            yield from _lines(f"{name}.{attribute}", getattr(value, attribute))


if __name__ == "__main__":
    for module, names in _offered():
        for name in names:
            for line in _lines(name, getattr(importlib.import_module(module), name)):
                print(module, line)
