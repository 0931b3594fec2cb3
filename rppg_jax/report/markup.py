"""HTML in which everything is text unless it was made here."""

import html
from collections.abc import Iterable, Sequence
from importlib.resources import files

import numpy as np

from rppg_jax.eval import Protocol
from rppg_jax.report.entries import Entry, printable

VOID_TAGS = {"img", "meta", "link", "br", "input"}
NO_FIGURE = "\N{EN DASH}"


class Html(str):
    """Markup that is not to be escaped again."""


def join(*parts: object) -> Html:
    """The parts in a row. Lists are flattened, None is left out, and plain text is escaped."""

    def text(part: object) -> str:
        if isinstance(part, list):
            return join(*part)
        return part if isinstance(part, Html) else html.escape(printable(part))

    return Html("".join(text(part) for part in parts if part is not None))


def tag(element: str, /, *children: object, **attributes: object) -> Html:
    """An element. In an attribute's name, `class_` stands for `class` and `_` for `-`.

    An attribute that is False is left out.
    """
    settings = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{join(value)}"'
        for key, value in attributes.items()
        if value is not False
    )
    closing = "" if element in VOID_TAGS else f"{join(*children)}</{element}>"
    return Html(f"<{element}{settings}>{closing}")


def page(
    title: str, styles: Sequence[str], body: object, head: object = None, **attributes: object
) -> Html:
    """A whole document. `styles` are files of this package, and `attributes` are the body's."""
    metadata = [
        tag("meta", charset="utf-8"),
        head,
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("link", rel="icon", href="data:,"),
        tag("title", title),
        [tag("style", Html(files(__package__).joinpath(at).read_text("utf-8"))) for at in styles],
    ]
    parts = tag("head", metadata), tag("body", body, **attributes)
    return join(Html("<!doctype html>\n"), tag("html", *parts, lang="en"))


def table(header: Sequence[str], rows: Iterable[Sequence[object]], texts: int = 1) -> Html:
    """The first `texts` columns hold text, and the others numbers. A short row ends in a remark."""
    kinds = ["text"] * texts + ["number"] * (len(header) - texts)

    def line(cells: Sequence[object]) -> Html:
        # On a narrow screen each cell shows its own label.
        parts = zip(cells, kinds, header, strict=False)
        row = [tag("td", cell, class_=kind, data_label=label) for cell, kind, label in parts]
        if spare := len(header) - len(cells):
            row[-1] = tag("td", cells[-1], class_="remark", colspan=spare + 1)
        return tag("tr", row)

    head = [tag("th", label, class_=kind) for label, kind in zip(header, kinds, strict=True)]
    return tag("table", tag("thead", tag("tr", head)), tag("tbody", list(map(line, rows))))


def note(*text: object) -> Html:
    return tag("p", *text, class_="note")


def name_of(entry: Entry) -> Html:
    """A result's label, after a dot of its colour in the figures."""
    dot = tag("span", class_="dot", style=f"background:{entry.colour}")
    badge = tag("span", "simulated", class_="badge") if entry.simulated else None
    return join(dot, tag("bdi", entry.label), " ", badge)


def method(protocol: Protocol) -> str:
    options = {"band-passed": protocol.bandpass, "tallest peak": not protocol.check_harmonics}
    return " · ".join([f"{protocol.name} protocol", *filter(options.get, options)])


def number(value: float, digits: int = 2, signed: bool = False) -> str:
    return f"{value:{'+' if signed else ''}z.{digits}f}" if np.isfinite(value) else NO_FIGURE


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
