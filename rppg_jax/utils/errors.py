"""The one exception for input that a user can fix."""

import difflib
from collections.abc import Iterable


class InputError(Exception):
    """The error for invalid input: one line with the file or argument, the cause and the fix."""

    def __init__(self, source: object, cause: str) -> None:
        super().__init__(str(source), cause)
        self.source = str(source)
        self.cause = cause

    def __str__(self) -> str:
        return " ".join(f"{self.source}: {self.cause}".splitlines())


def suggest(typed: str, known: Iterable[str]) -> str:
    """Return a hint for a mistyped name: the closest known name, or else all of them."""
    names = sorted(known)
    nearest = difflib.get_close_matches(typed, names, n=1)
    return f"did you mean '{nearest[0]}'?" if nearest else f"choose from {', '.join(names)}"


def valid_choices(typed: str, known: Iterable[str]) -> str:
    """As `suggest`, for a list that is short enough to be always shown whole."""
    names = sorted(known)
    if not names:
        return "it has none"
    listing, nearest = f"choose from {', '.join(names)}", suggest(typed, names)
    return listing if nearest == listing else f"{nearest} Or {listing}"
