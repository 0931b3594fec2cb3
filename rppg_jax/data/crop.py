"""The crop that stored frames hold, to compare with a model's."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from rppg_jax.video.framing import FRAMINGS, Framing


class Crop(NamedTuple):
    """A crop method, as in `rppg prepare --crop`, and its margin (None for the default)."""

    name: str = "face"
    margin: float | None = None

    @property
    def _framing(self) -> Framing:
        # Whether the box follows the face or stands still, the face is as large in it.
        framing = replace(FRAMINGS.get(self.name, Framing(0, 0)), detect_every=None)
        return replace(framing, margin=self.margin or framing.margin)

    def frames_like(self, other: "Crop") -> bool:
        """Return whether both crops frame the face in the same way."""
        return self._framing == other._framing

    @property
    def flags(self) -> str:
        """The `rppg prepare` flags that produce this crop."""
        return f"--crop {self.name}" + (f" --margin {self.margin:g}" if self.margin else "")

    def __str__(self) -> str:
        return f"'{self.name}' (margin {self._framing.margin:g})"


def crop_of(attributes: Mapping[str, Any]) -> Crop | None:
    """A recording's crop; None where whole frames were stored, of which nothing is known."""
    if attributes.get("detector") == "none":
        return None
    # A user's own attributes may go by these names.
    name, margin = attributes.get("crop"), attributes.get("crop_margin")
    return Crop(
        name if isinstance(name, str) and name in FRAMINGS else "face",
        float(margin) if isinstance(margin, int | float) and margin > 0 else None,
    )
