"""Change a frozen dataclass by `key=value` text, or by the JSON that it was saved as."""

import contextlib
import dataclasses
import json
import types
import typing
from collections.abc import Iterable, Mapping
from typing import Any, Literal, TypeVar

from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError, valid_choices

Config = TypeVar("Config")
# Linen adds these two fields to every module.
_NOT_OPTIONS = ("parent", "name")


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """`["a=1", "b=x,y"]` as `{"a": 1, "b": ["x", "y"]}`."""
    parsed: dict[str, Any] = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(assignment, "an option is written KEY=VALUE")
        values = [_parse_value(part.strip()) for part in text.strip(" ()[]").split(",")]
        key, value = key.strip().replace("-", "_"), values if len(values) > 1 else values[0]
        if key in parsed and parsed[key] != value:
            notice(f"{key} is given more than once: {value!r} replaces {parsed[key]!r}")
        parsed[key] = value
    return parsed


def _parse_value(text: str) -> Any:
    try:
        return json.loads(text.lower())
    except ValueError:
        try:
            return float(text)  # JSON has no ".5".
        except ValueError:
            return text


def options_of(config: Any) -> dict[str, Any]:
    """The fields that JSON can hold, as it holds them."""
    options = {}
    for field in dataclasses.fields(config):
        if field.name not in _NOT_OPTIONS:
            try:
                options[field.name] = json.loads(json.dumps(getattr(config, field.name)))
            except TypeError:
                continue  # A function or a layer: only the code that defines it can set it.
    return options


def defaults_of(config: Any) -> dict[str, Any]:
    """The options of its class's default instance; none if the class has no such thing."""
    try:
        return options_of(type(config)())
    except (TypeError, ValueError):
        return {}


def is_all_options(config: Any) -> bool:
    """Whether `options_of` leaves nothing out that its class would not put back."""
    saved = {*options_of(config), *_NOT_OPTIONS}
    others = (field for field in dataclasses.fields(config) if field.name not in saved)
    return all(getattr(config, field.name) is field.default for field in others)


def require_choices(config: Any) -> None:
    """Refuse a value that its field's `Literal` annotation does not list."""
    for field in dataclasses.fields(config):
        if typing.get_origin(field.type) is Literal:
            value, choices = getattr(config, field.name), typing.get_args(field.type)
            if value not in choices:
                valid = ", ".join(map(str, choices))
                raise ValueError(f"{field.name} must be one of {valid}, not {value!r}")


def _convert(value: Any, kind: Any) -> Any:
    """`value` as the annotated `kind`, or else a ValueError that says what was wanted."""
    origin, members = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        if value in (None, "none") and type(None) in members:
            return None
        *others, last = (member for member in members if member is not type(None))
        for member in others:
            with contextlib.suppress(ValueError):
                return _convert(value, member)
        return _convert(value, last)
    if origin is Literal:
        if value not in members:
            raise ValueError(f"one of {', '.join(map(str, members))}")
    elif origin is tuple and members:
        items = value if isinstance(value, list | tuple) else [value]
        if members[-1] is not Ellipsis and len(items) != len(members):
            if len(items) != 1:
                raise ValueError(f"{len(members)} values")
            items = [items[0]] * len(members)
        kinds = members[:1] * len(items) if members[-1] is Ellipsis else members
        return tuple(map(_convert, items, kinds))
    elif kind is float and type(value) is int:
        return float(value)
    elif kind is bool and value in (0, 1):
        return bool(value)
    elif kind in (bool, int, float, str) and type(value) is not kind:
        wanted = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
        raise ValueError(wanted[kind])
    return tuple(value) if isinstance(value, list) else value


def with_options(config: Config, options: Mapping[str, Any], owner: str) -> Config:
    """A copy of `config` with `options` set. `owner` names it in errors."""
    fields = {field.name: field.type for field in dataclasses.fields(config)}  # type: ignore[arg-type]
    known = [name for name in fields if name not in _NOT_OPTIONS]
    changes, current = {}, options_of(config)
    for key, value in options.items():
        if key not in known:
            raise InputError(owner, f"no option '{key}'; {valid_choices(key, known)}")
        if key in current and value == current[key]:
            continue  # A default need not be of its annotated type.
        try:
            changes[key] = _convert(value, fields[key])
        except ValueError as wanted:
            raise InputError(owner, f"{key} must be {wanted}, not '{value}'") from None
    try:
        return dataclasses.replace(config, **changes)  # type: ignore[type-var]
    except ValueError as error:
        raise InputError(owner, str(error)) from None
