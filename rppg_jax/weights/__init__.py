"""Weights: their file format, the ones that ship, and other toolkits' files."""

from pathlib import Path

DEFAULT_MODEL = "skinmix"
SHIPPED = Path(__file__).parent / "shipped"


def shipped_weights(name: str) -> Path | None:
    return {path.stem: path for path in SHIPPED.glob("*.safetensors")}.get(name)
