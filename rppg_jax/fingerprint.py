"""A digest of the code behind a wave, so that kept results do not outlive an edit."""

import functools
import hashlib
from pathlib import Path

_PARTS = ("layers", "models", "losses.py", "seeds.py", "simulation", "training", "inference")


@functools.cache
def package_digest() -> str:
    parts = [Path(__file__).parent / part for part in _PARTS]
    files = sorted(file for part in parts for file in (part, *part.rglob("*.py")) if file.is_file())
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]
