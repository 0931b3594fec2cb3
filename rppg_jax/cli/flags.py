"""Tyro's parsing, with no repeated flag lost, help that wraps well and one-line complaints."""

import contextlib
import io
import re
import typing
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import tyro

from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError

T = TypeVar("T")


def parse_flags(target: Callable[..., T], name: str, arguments: Sequence[str]) -> T:
    """Call `target` with the arguments of the command `rppg NAME`."""
    config: list[Any] = [tyro.conf.FlagCreatePairsOff]
    if {"-h", "--help"} & set(arguments):
        config.append(tyro.conf.DisallowNone)  # "INT" reads better than "{None}|INT".
    arguments, complaint = without_repeats(target, arguments), io.StringIO()
    try:
        with contextlib.redirect_stderr(complaint):
            return tyro.cli(target, prog=f"rppg {name}", args=arguments, config=tuple(config))
    except SystemExit as stop:
        if not stop.code:
            raise
        raise InputError(name, f"{_unbox(complaint.getvalue())} (see rppg {name} --help)") from None


def without_repeats(target: Callable[..., object], arguments: Sequence[str]) -> list[str]:
    """Join the values of a repeated list flag, and say when a later value replaces another.

    Tyro would keep the last in silence, except where a flag is marked `UseAppendAction`.
    """
    hints = typing.get_type_hints(target, include_extras=True)
    runs: list[list[str]] = [[]]  # A flag, and the words up to the next.
    for word in arguments:
        if word.startswith("--") and runs[-1][:1] != ["--"]:
            runs.append([])
        runs[-1].append(word)
    first: dict[str, list[str]] = {}
    for run in runs[1:]:
        flag, *attached = run[0].split("=", 1)
        key = flag[2:].replace("-", "_")
        count = _value_count(hints.get(key, bool))
        earlier = first.setdefault(key, run)
        if earlier is run or count == 0:
            continue
        earlier[:1], values = earlier[0].split("=", 1), [*attached, *run[1:]]
        if count is None:
            earlier += values
            run.clear()
        elif earlier[1:][:count] != values[:count]:
            old, new = (" ".join(each[:count]) for each in (earlier[1:], values))
            notice(f"{flag} is given more than once: '{new}' replaces '{old}'")
            first[key] = run
    return [word for run in runs for word in run]


def _value_count(hint: Any) -> int | None:
    """How many words a flag takes: None for any number, and 0 if repeating it loses nothing."""
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if hint is bool or tyro.conf.UseAppendAction in parts:
        return 0
    if origin is typing.Annotated or type(None) in parts:
        return _value_count(parts[0])
    if origin is list or ... in parts:
        return None
    return len(parts) if origin is tuple else 1


def unwrapped(docstring: str) -> str:
    """Each argument's text on one line, since Tyro keeps the source's line breaks as it wraps."""
    return re.sub(r"\n {8}", " ", docstring)


def _unbox(boxed: str) -> str:
    plain = re.sub(r"\x1b\[[0-9;]*m", "", boxed).partition("For full helptext")[0]
    body = [line for line in plain.splitlines() if not line.startswith(("╭", "╰"))]
    return " ".join(re.sub("[│─]", " ", " ".join(body)).split())
