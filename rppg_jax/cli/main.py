"""Find the named command, parse its flags, and turn bad input into one line and exit code 2."""

import functools
import importlib
import inspect
import io
import os
import pkgutil
import shutil
import sys
import textwrap
from collections.abc import Callable, Sequence
from importlib.metadata import entry_points
from pathlib import Path

import rppg_jax
from rppg_jax.cli import commands
from rppg_jax.cli.flags import parse_flags, unwrapped
from rppg_jax.cli.output import BAD_INPUT, report_error
from rppg_jax.cli.process import (
    collect_garbage_rarely,
    let_blas_threads_sleep,
    unwinding_on_sigterm,
)
from rppg_jax.utils.compile_cache import share_compiled_code
from rppg_jax.utils.errors import InputError, suggest
from rppg_jax.utils.files import local_path

ENTRY_POINT_GROUP = "rppg_jax.commands"
INTERRUPTED = 130
BROKEN_PIPE = 141

Command = Callable[..., int | None]


def command_targets() -> dict[str, str]:
    """Each command's name and its `module:function`: the built-in ones and other packages'."""
    added = {point.name: point.value for point in entry_points(group=ENTRY_POINT_GROUP)}
    return dict(sorted((added | _built_in_targets()).items()))


def _built_in_targets() -> dict[str, str]:
    return {
        module.name.replace("_", "-"): f"{commands.__name__}.{module.name}:run"
        for module in pkgutil.iter_modules(commands.__path__)
    }


def _load(target: str) -> Command:
    module, _, function = target.partition(":")
    return getattr(importlib.import_module(module), function)


def _overview(targets: dict[str, str]) -> str:
    summaries = {
        name: (inspect.getdoc(_load(target)) or "").partition("\n")[0]
        for name, target in targets.items()
    }
    width = max(shutil.get_terminal_size().columns, 40)
    rows = "\n".join(
        textwrap.fill(summary, width, initial_indent=f"  {name:<16}", subsequent_indent=" " * 18)
        or f"  {name}"
        for name, summary in summaries.items()
    )
    return (
        "usage: rppg COMMAND [--help] ...\n\n"
        f"Read the pulse from face video. For research; not a medical device.\n\n{rows}"
    )


def _parse(name: str, command: Command, arguments: Sequence[str]) -> Callable[[], int | None]:
    """The command with its flags bound."""
    command.__doc__ = unwrapped(inspect.getdoc(command) or "")

    @functools.wraps(command)
    def bind(*args: object, **kwargs: object) -> Callable[[], int | None]:
        _refuse_urls([*args, *kwargs.values()])
        return functools.partial(command, *args, **kwargs)

    return parse_flags(bind, name, arguments)


def _refuse_urls(values: Sequence[object]) -> None:
    """In every argument that is a path, of every command, before any of them starts work."""
    for value in values:
        if isinstance(value, Path):
            local_path(value)
        elif isinstance(value, list | tuple):
            _refuse_urls(value)


def _run(arguments: Sequence[str]) -> int:
    if not arguments or arguments[0] in ("-h", "--help"):
        print(_overview(command_targets()))
        return 0
    if arguments[0] == "--version":
        print(f"rppg-jax {rppg_jax.__version__}")
        return 0
    name, *flags = arguments
    if name not in (targets := _built_in_targets()):
        targets = command_targets()  # This reads the metadata of every installed package.
    if name not in targets:
        raise InputError(name, f"no such command; {suggest(name, targets)}")
    share_compiled_code()
    return _parse(name, _load(targets[name]), flags)() or 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")  # A file's name may fit no encoding.
    if arguments is None:  # The process is ours.
        collect_garbage_rarely()
        let_blas_threads_sleep()
    with unwinding_on_sigterm():
        return exit_code_of(lambda: _run(sys.argv[1:] if arguments is None else arguments))


def exit_code_of(work: Callable[[], int | None]) -> int:
    """Do the work, and report an error that a user can fix as one line."""
    try:
        return work() or 0
    except InputError as error:
        report_error(error)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("rppg: interrupted", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:
        # Python flushes stdout once more at exit, which would fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BROKEN_PIPE
    except MemoryError as error:
        report_error(
            InputError("out of memory", str(error) or "close other programs, or use smaller inputs")
        )
        return BAD_INPUT
    except OSError as error:  # A full disk, a missing permission: the user's to fix.
        report_error(InputError(error.filename or "system error", error.strerror or str(error)))
        return BAD_INPUT
