"""Old spellings of what a release offered. They keep working; nothing else here need be read."""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar

MOVED_MODULES = {
    "rppg_jax.scoring": "rppg_jax.data.scoring",
    "rppg_jax.waves": "rppg_jax.tables.waves",
}

Named = TypeVar("Named", bound=type)


class _MovedModules:
    """An import finder and loader that gives a module under its old name."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED_MODULES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED_MODULES[module.__name__])


def find_moved_modules() -> None:
    sys.meta_path.append(_MovedModules())


def unpacks_to(length: int) -> Callable[[Named], Named]:
    """Make a `NamedTuple` unpack to its first `length` fields, like `os.stat_result`.

    The later fields are accessible by name only.
    """

    def whole(self: Any) -> tuple[Any, ...]:
        return tuple(tuple.__iter__(self))

    # The stock methods iterate, and would lose the later fields.
    methods = {
        "__len__": lambda self: length,
        "__iter__": lambda self: iter(whole(self)[:length]),
        "__getitem__": lambda self, index: whole(self)[:length][index],
        "__getnewargs__": whole,
        "_make": classmethod(lambda kind, values: kind(*values)),
        "_asdict": lambda self: dict(zip(self._fields, whole(self), strict=True)),
        "_replace": lambda self, **changes: type(self)(**self._asdict() | changes),
    }

    def decorate(kind: Named) -> Named:
        for name, method in (methods | {"__replace__": methods["_replace"]}).items():
            setattr(kind, name, method)
        return kind

    return decorate
