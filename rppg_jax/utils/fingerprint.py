"""A digest of the code behind a wave, so that kept results do not outlive an edit."""

import functools
import hashlib
from pathlib import Path

_ONLY_SHOWING = {"cli", "export", "report"}


@functools.cache
def package_digest() -> str:
    package = Path(__file__).parents[1]
    sources = sorted(package.rglob("*.py"))
    files = [file for file in sources if file.relative_to(package).parts[0] not in _ONLY_SHOWING]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]
