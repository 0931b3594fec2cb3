"""HTML in which everything is text unless it was made here."""

import html
from collections.abc import Iterable, Sequence

import numpy as np

from rppg_jax.report.entries import printable

VOID_TAGS = {"img", "meta", "link", "br"}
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
    """An element. In an attribute's name, `class_` stands for `class` and `_` for `-`."""
    settings = "".join(
        f' {key.rstrip("_").replace("_", "-")}="{html.escape(str(value))}"'
        for key, value in attributes.items()
    )
    closing = "" if element in VOID_TAGS else f"{join(*children)}</{element}>"
    return Html(f"<{element}{settings}>{closing}")


def table(header: Sequence[object], rows: Iterable[Sequence[object]], texts: int = 1) -> Html:
    """The first `texts` columns hold text; the others hold numbers."""

    def line(element: str, cells: Sequence[object]) -> Html:
        kinds = ["text"] * texts + ["number"] * (len(cells) - texts)
        return tag("tr", [tag(element, c, class_=k) for c, k in zip(cells, kinds, strict=True)])

    body = tag("tbody", [line("td", row) for row in rows])
    return tag("div", tag("table", tag("thead", line("th", header)), body), class_="scroll")


def number(value: float, digits: int = 2, signed: bool = False) -> str:
    return f"{value:{'+' if signed else ''}z.{digits}f}" if np.isfinite(value) else NO_FIGURE


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
