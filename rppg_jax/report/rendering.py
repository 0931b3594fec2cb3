"""Figures as SVG for the page, and as PDF and PNG for a paper."""

import base64
import io
import logging
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from rppg_jax.utils.files import atomic_output

FORMATS = ("pdf", "png")
PAPER_DPI = 300
PAGE_DPI = 150
BASE_FONT = "DejaVu Sans"

_STYLE: dict[str, Any] = {
    "text.parse_math": False,  # A "$" in a name is a dollar sign.
    "svg.fonttype": "none",  # The browser sets the text, in whatever script.
    "svg.hashsalt": "rppg-jax",
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#9ca3af",
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e5e7eb",
    "grid.linewidth": 0.6,
    "legend.frameon": False,
}
_NO_DATE: dict[str, dict[str, Any]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


@contextmanager
def figure_style() -> Iterator[None]:
    """Our look, whatever the user's matplotlibrc says."""
    fonts_log = logging.getLogger("matplotlib.font_manager")
    level = fonts_log.level
    fonts_log.setLevel(logging.ERROR)  # A fallback font need not have a bold face.
    try:
        with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")  # See `choose_fonts`.
            yield
    finally:
        fonts_log.setLevel(level)


def svg_address(figure: Figure) -> str:
    """The figure as a `data:` address."""
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", dpi=PAGE_DPI, metadata=_NO_DATE["svg"])
    figure.set_layout_engine("none")  # Other formats keep this layout, which is half the work.
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode()


def file_stem(*words: object) -> str:
    """A name that is safe on any file system and in LaTeX."""
    return re.sub(r"[^a-z0-9]+", "-", " ".join(map(str, words)).lower())[:60].strip("-")


def save_figure(figure: Figure, path: Path, overwrite: bool, dpi: int = PAPER_DPI) -> None:
    with atomic_output(path, overwrite) as partial:
        figure.savefig(partial, dpi=dpi, metadata=_NO_DATE.get(path.suffix[1:]))


def choose_fonts(figure: Figure) -> set[str]:
    """Add installed fonts for the letters that the usual one lacks. Returns those that none has."""
    texts = figure.findobj(Text)
    missing = _lacking(font_manager.findfont(BASE_FONT), {c for t in texts for c in t.get_text()})
    families = [BASE_FONT]
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        if missing and "last resort" not in font.name.lower():  # That one draws only boxes.
            left = _lacking(font.fname, missing)
            families += [font.name] if left != missing else []
            missing = left
    for text in texts:
        text.set_fontfamily([*families, "sans-serif"])
    return missing


def _lacking(font_file: str, letters: set[str]) -> set[str]:
    with suppress(OSError, RuntimeError):  # Matplotlib's list may name a font that is gone.
        font = font_manager.get_font(font_file)
        return {c for c in letters if not c.isspace() and not font.get_char_index(ord(c))}
    return letters
