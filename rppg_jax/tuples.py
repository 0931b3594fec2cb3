"""Named tuples that gain fields without breaking the code that unpacks them."""

from collections.abc import Callable
from typing import Any, TypeVar

Named = TypeVar("Named", bound=type)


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
