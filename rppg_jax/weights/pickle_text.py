"""Read a pickle as data. Nothing that it names is imported or called: it is not unpickled."""

import pickletools
from collections.abc import Callable
from typing import IO, Any, NamedTuple

_LITERALS = {"NONE": None, "NEWTRUE": True, "NEWFALSE": False, "EMPTY_TUPLE": ()}
_VALUES = frozenset(
    {"BININT", "BININT1", "BININT2", "LONG1", "BINFLOAT", "BINUNICODE", "SHORT_BINUNICODE"}
)
_SHORT_TUPLES = {"TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3}


class Name(NamedTuple):
    """A class or a function that the pickle mentions."""

    dotted: str


def read_pickle(
    file: IO[bytes], build: Callable[[Name, tuple], Any], stored: Callable[[tuple], Any]
) -> Any:
    """Plain values; `build` stands in for each call, and `stored` for each persistent reference.

    Raises:
        ValueError: The pickle is damaged, or holds more than containers, numbers and text.
    """
    stack: list[Any] = []
    marks: list[int] = []
    memo: dict[Any, Any] = {}

    def take(count: int | None = None) -> list[Any]:
        start = marks.pop() if count is None else len(stack) - count
        items, stack[start:] = stack[start:], []
        return items

    for opcode, argument, _ in pickletools.genops(file):
        match opcode.name:
            case "PROTO" | "FRAME" | "STOP":
                pass
            case name if name in _LITERALS or name in _VALUES:
                stack.append(_LITERALS.get(name, argument))
            case "EMPTY_DICT" | "EMPTY_LIST" as name:
                stack.append({} if name == "EMPTY_DICT" else [])
            case "MARK":
                marks.append(len(stack))
            case name if name == "TUPLE" or name in _SHORT_TUPLES:
                stack.append(tuple(take(_SHORT_TUPLES.get(name))))
            case "APPEND" | "APPENDS" as name:
                items = take(1 if name == "APPEND" else None)
                stack[-1].extend(items)
            case "SETITEM" | "SETITEMS" as name:
                items = take(2 if name == "SETITEM" else None)
                stack[-1].update(zip(items[::2], items[1::2], strict=True))
            case "BINPUT" | "LONG_BINPUT" | "MEMOIZE":
                memo[len(memo) if argument is None else argument] = stack[-1]
            case "BINGET" | "LONG_BINGET":
                stack.append(memo[argument])
            case "GLOBAL":
                stack.append(Name(str(argument).replace(" ", ".")))
            case "STACK_GLOBAL":
                stack.append(Name(".".join(take(2))))
            case "REDUCE" | "NEWOBJ":
                stack.append(build(*take(2)))
            case "BUILD":  # An object's attributes, of which a state dict has none that matter.
                stack.pop()
            case "BINPERSID":
                stack.append(stored(stack.pop()))
            case name:
                raise ValueError(f"it holds more than tensors ({name})")
    return stack.pop()
