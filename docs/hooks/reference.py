"""MkDocs hooks that generate the reference: each command's --help and each package's `__all__`."""

import contextlib
import importlib
import inspect
import io
import json
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

from rppg_jax import Recipe, models
from rppg_jax.cli.main import command_targets, main
from rppg_jax.compat import RENAMED

PACKAGES = (
    "rppg_jax",
    "rppg_jax.models",
    "rppg_jax.layers",
    "rppg_jax.losses",
    "rppg_jax.training",
    "rppg_jax.experiments",
    "rppg_jax.data",
    "rppg_jax.simulation",
    "rppg_jax.eval",
    "rppg_jax.video",
    "rppg_jax.inference",
    "rppg_jax.weights",
    "rppg_jax.export",
    "rppg_jax.tables",
    "rppg_jax.cli",
    "data_tools",
    "recorder",
)
RECIPES_MARK = "<!-- generated: recipes -->"


def on_config(config: MkDocsConfig) -> None:
    [reference] = [entry["Reference"] for entry in config.nav or () if "Reference" in _keys(entry)]
    sections = {title: entry[title] for entry in reference for title in _keys(entry)}
    sections["Commands"] += [{name: f"reference/commands/{name}.md"} for name in command_targets()]
    sections["Python API"] += [{name: f"reference/api/{name}.md"} for name in PACKAGES]


def on_files(files: Files, config: MkDocsConfig) -> None:
    for path, text in (*_command_pages(), *_package_pages()):
        files.append(File.generated(config, f"reference/{path}.md", content=text))


def on_page_markdown(markdown: str, **_: Any) -> str:
    return markdown.replace(RECIPES_MARK, _recipes()) if RECIPES_MARK in markdown else markdown


def on_post_build(config: MkDocsConfig) -> None:
    """Rank the search's results: guides first, and `measure` before `measure_rate`."""
    path = Path(config.site_dir, "search", "search_index.json")
    index = json.loads(path.read_text("utf-8"))
    for entry in index["docs"]:
        page, _, anchor = entry["location"].partition("#")
        if page.startswith(("how-to/", "method/")):
            entry["boost"] = 3
        elif page.startswith("reference/api/") and anchor:
            entry["boost"] = min(20 / len(anchor.rpartition(".")[2]), 3)
    path.write_text(json.dumps(index, separators=(",", ":")), "utf-8")


def _keys(entry: str | dict[str, Any]) -> list[str]:
    return list(entry) if isinstance(entry, dict) else []


def _table(header: list[str], rows: list[list[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])


def _help(command: str) -> str:
    """What `rppg COMMAND --help` prints into a pipe, too wide to be wrapped."""
    printed = io.StringIO()
    with (
        mock.patch.dict(os.environ, COLUMNS="1000"),
        contextlib.redirect_stdout(printed),
        contextlib.suppress(SystemExit),
    ):
        main([command, "--help"])
    return re.sub(r"\x1b\[[0-9;]*m", "", printed.getvalue())


def _command_page(command: str) -> str:
    """The help as a table, which wraps to the reader's screen."""
    text = _help(command)
    head, *groups = re.split(r"^ +\w[\w ]*\n +-{5,} *\n", text, flags=re.MULTILINE)
    usage, _, description = head.partition("\n")
    # An entry is indented by two spaces, and its further lines by more.
    entries = re.findall(r"^  (\S.*(?:\n   +\S.*)*)", "\n".join(groups), re.MULTILINE)
    if not (usage.startswith(f"usage: rppg {command}") and entries):
        raise RuntimeError(f"rppg {command} --help printed {text!r}")
    rows = [_argument_row(entry) for entry in entries if not entry.startswith("-h, --help")]
    synopsis = f"```text\n{_simplified(usage.removeprefix('usage: '))}\n```"
    table = _table(["Argument", "Description"], rows)
    return f"# rppg {command}\n\n{description.strip()}\n\n{synopsis}\n\n{table}\n"


def _argument_row(entry: str) -> list[str]:
    invocation, description = re.split(r"\s{2,}", entry, maxsplit=1)
    name, _, value = _simplified(invocation).partition(" ")
    if not name.startswith("-"):
        name, value = f"{name} {value}".strip(), ""
    description = re.sub(r" \(default: (None|False|)\)", "", " ".join(description.split()))
    value = value.replace(",", ", ")  # A long list of choices may wrap.
    return [f"`{name}` <small>{value}</small>" if value else f"`{name}`", description]


def _simplified(text: str) -> str:
    """Write `[X [X ...]]` as `X ...`."""
    return re.sub(r"\[(\S+) \[\1 \.\.\.\]\]", r"\1 ...", text).strip()


def _summary(documented: object) -> str:
    return " ".join((inspect.getdoc(documented) or "").partition("\n\n")[0].split())


def _command_pages() -> Iterator[tuple[str, str]]:
    rows = []
    for name, target in command_targets().items():
        module, _, function = target.partition(":")
        summary = _summary(getattr(importlib.import_module(module), function))
        rows.append([f"[`{name}`]({name}.md)", summary])
        yield f"commands/{name}", _command_page(name)
    introduction = (
        "Results go to standard output, and progress and warnings go to standard error. "
        "Bad input gives a one-line error and exit code 2. If you repeat a flag that takes one "
        "value, the last one counts, with a warning."
    )
    table = _table(["Command", "Purpose"], rows)
    yield "commands/index", f"# Commands\n\n{introduction}\n\n{table}\n"


def _package_pages() -> Iterator[tuple[str, str]]:
    rows = []
    homes: dict[int, str] = {}  # What two packages export is described under the first.
    for name in PACKAGES:
        package = importlib.import_module(name)
        rows.append([f"[`{name}`]({name}.md)", _summary(package)])
        parts = [f"# {name}", inspect.getdoc(package) or ""]
        old = RENAMED.get(name, {})
        members = {each: getattr(package, each) for each in package.__all__ if each not in old}
        for member in sorted(members, key=lambda each: _place(each, members[each])):
            value, path = members[member], f"{name}.{member}"
            if inspect.ismodule(value):
                if path not in PACKAGES:
                    raise RuntimeError(f"{path} is public: add it to PACKAGES")
            elif inspect.isclass(value) and (home := homes.setdefault(id(value), path)) != path:
                parts.append(f"## `{member}`\n\nSee [`{home}`][{home}].")
            else:
                parts.append(f"::: {path}")
        yield f"api/{name}", "\n\n".join(parts) + "\n"
    introduction = "These pages list every public name. Anything else may change between releases."
    table = _table(["Package", "Contents"], rows)
    yield "api/index", f"# Python API\n\n{introduction}\n\n{table}\n"


def _place(name: str, value: object) -> tuple[bool, bool, str]:
    """Functions, then classes, then constants and type aliases."""
    return not inspect.isfunction(value), not inspect.isclass(value), name.lower()


def _recipes() -> str:
    rows = []
    for name in models.NEURAL:
        for form in getattr(models.create(name), "FORMS", None) or [""]:
            spec = models.create(name, **({"form": form} if form else {})).spec
            recipe = spec.recipe
            clip = f"{spec.frames}\N{MULTIPLICATION SIGN}{spec.height}\N{SUPERSCRIPT TWO}"
            model = f"`{name}`" + (f"<br>{form}" if form else "")
            numbers = [str(recipe.batch_size), str(recipe.epochs)]
            rows.append([model, clip, f"`{recipe.loss}`", _optimizer(recipe), *numbers])
    return _table(["Model and form", "Clip", "Loss", "Optimiser", "Batch", "Epochs"], rows)


def _optimizer(recipe: Recipe) -> str:
    parts = [f"{recipe.optimizer} {recipe.learning_rate:g}"]
    if recipe.schedule != "constant":
        parts.append(f"{recipe.schedule} schedule")
    if recipe.weight_decay:
        parts.append(f"weight decay {recipe.weight_decay:g}")
    return ", ".join(parts)
