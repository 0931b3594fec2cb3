"""Old spellings of what a release offered. They keep working; nothing else here need be read."""

import functools
import importlib
import inspect
import operator
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar

MOVED_MODULES = {
    "rppg_jax.scoring": "rppg_jax.data.scoring",
    "rppg_jax.waves": "rppg_jax.tables.waves",
}
# Old name: new name. These are by the module that offered them.
RENAMED = {
    "rppg_jax.layers": {"unrounded": "full_precision"},
    "rppg_jax.tables.waves": {"Mends": "Hints"},
}
# These are by the function or class. An argument of a class is its attribute too.
RENAMED_ARGUMENTS = {
    "Conv": {"taps": "kernel_size"},
    "ConvBlock": {"taps": "kernel_size"},
    "FusionStem": {"taps": "kernel_sizes"},
    "PatchConv": {"taps": "kernel_size"},
    "Reading": {"rivals_bpm": "alternatives_bpm"},
    "SpectralBlock": {"taps": "kernel_size"},
    "TanhBlock": {"taps": "kernel_size"},
    "read_wave": {"mends": "hints"},
}

Named = TypeVar("Named", bound=type)


def keep_old_names(module_name: str) -> None:
    """Give a module, at its end, its old names, and let what it exports take old keywords."""
    module = sys.modules[module_name]
    for name in RENAMED_ARGUMENTS.keys() & set(module.__all__):
        value, renamed = getattr(module, name), RENAMED_ARGUMENTS[name]
        if inspect.isclass(value):
            _keep_old_fields(value, renamed)
        else:
            setattr(module, name, _with_old_keywords(value, renamed))
    for old, new in RENAMED.get(module_name, {}).items():
        setattr(module, old, getattr(module, new))
        module.__all__.append(old)


def _keep_old_fields(kind: Any, renamed: dict[str, str]) -> None:
    make_dataclass = getattr(kind.__init_subclass__, "__func__", lambda *_: None)

    def init_subclass(subclass: Any, **kwargs: Any) -> None:
        make_dataclass(subclass, **kwargs)  # Flax gives each subclass an `__init__` of its own.
        subclass.__init__ = _with_old_keywords(subclass.__init__, renamed)

    kind.__init__ = _with_old_keywords(kind.__init__, renamed)
    kind.__init_subclass__ = classmethod(init_subclass)
    for old, new in renamed.items():
        setattr(kind, old, property(operator.attrgetter(new)))


def _with_old_keywords(function: Callable, renamed: dict[str, str]) -> Callable:
    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        # The old one wins: `clone(taps=...)` and `dataclasses.replace` pass both.
        old = {new: kwargs.pop(old) for old, new in renamed.items() if old in kwargs}
        return function(*args, **kwargs | old)

    return call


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
