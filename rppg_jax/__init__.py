"""Read the pulse from face video.

import rppg_jax
rppg_jax.measure("face.mp4").hr_bpm
rppg_jax.load("runs/a")(clip)
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rppg_jax.errors import InputError
    from rppg_jax.inference.evaluation import evaluate
    from rppg_jax.inference.measurement import measure
    from rppg_jax.inference.predictor import load
    from rppg_jax.models.spec import ModelSpec, Recipe

__version__ = "0.1.0"
__all__ = ["InputError", "ModelSpec", "Recipe", "evaluate", "load", "measure"]

# Imported at first use, so that `import rppg_jax.eval` and `rppg --help` need not load JAX.
_HOMES = {
    "InputError": "errors",
    "ModelSpec": "models.spec",
    "Recipe": "models.spec",
    "evaluate": "inference.evaluation",
    "load": "inference.predictor",
    "measure": "inference.measurement",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
