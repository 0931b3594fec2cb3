"""From a file's bytes to its text."""

import codecs
from pathlib import Path

from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import require_file

MAX_FILE_MB = 128  # About a day of pulse at 60 Hz, with Unix times.
UNDECODED = "\ufffd"

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    """The text, with one kind of line end. Bytes of an unknown code page become `UNDECODED`."""
    size_mb = require_file(path).stat().st_size / 2**20
    if size_mb > MAX_FILE_MB:
        raise InputError(path, f"is {size_mb:.0f} MB; split it into tables under {MAX_FILE_MB} MB")
    content = path.read_bytes()
    if path.suffix.lower() == ".npz":
        raise InputError(path, "is an archive of arrays; save the one to read with numpy.save")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(path, "is a workbook or an archive, not a text table; save it as CSV")
    text = content.decode(_encoding(content), errors="replace").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(path, "is not a text table; give a CSV file")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 still shows: every other byte of digits and Latin letters is zero.
    even, odd = content[0:400:2], content[1:400:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return "utf-8"
