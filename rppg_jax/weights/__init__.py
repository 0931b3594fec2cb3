"""Weights: their file format, the ones that ship, and other toolkits' files.

weights = import_weights("physnet", "PURE_PhysNet_DiffNormalized.pth")
write_weights("physnet.safetensors", weights)
"""

from pathlib import Path
from typing import TYPE_CHECKING

from rppg_jax.utils.lazy import lazy_exports

if TYPE_CHECKING:
    from rppg_jax.weights.catalogue import describe_model
    from rppg_jax.weights.file import Weights, read_weights, write_weights
    from rppg_jax.weights.importing import IMPORTABLE, import_weights

DEFAULT_MODEL = "skinmix"
SHIPPED = Path(__file__).parent / "shipped"

__getattr__, __dir__ = lazy_exports(__name__)

__all__ = [
    "DEFAULT_MODEL",
    "IMPORTABLE",
    "SHIPPED",
    "Weights",
    "describe_model",
    "import_weights",
    "read_weights",
    "shipped_weights",
    "write_weights",
]


def shipped_weights(name: str) -> Path | None:
    """The file of the weights that ship under this name, if any do."""
    return {path.stem: path for path in SHIPPED.glob("*.safetensors")}.get(name)
