"""Public names that are imported at first use, so that a package is quick to import."""

import ast
import functools
import importlib
import sys
from collections.abc import Callable
from typing import Any


def lazy_exports(package: str) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A package's `__getattr__` and `__dir__`, for what it imports under `if TYPE_CHECKING`."""
    module: Any = sys.modules[package]

    @functools.cache
    def homes() -> dict[str, str]:
        body = ast.parse(module.__spec__.loader.get_source(package)).body
        lines = (line for block in body if isinstance(block, ast.If) for line in block.body)
        imports = (line for line in lines if isinstance(line, ast.ImportFrom))
        return {alias.name: str(line.module) for line in imports for alias in line.names}

    def find(name: str) -> Any:
        if name not in homes():
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        if homes()[name] == package:
            return importlib.import_module(f"{package}.{name}")
        return getattr(importlib.import_module(homes()[name]), name)

    return find, lambda: sorted({*vars(module), *homes()})
