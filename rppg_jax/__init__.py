"""Read the pulse from face video.

    import rppg_jax
    rppg_jax.measure("face.mp4").hr_bpm
    rppg_jax.score(rppg_jax.load("runs/a"), "ubfc.h5").video.mae_bpm

The parts are in `layers`, `models`, `losses`, `data`, `simulation`, `training`, `experiments`,
`eval` and `export`.
"""

from typing import TYPE_CHECKING

from rppg_jax import compat
from rppg_jax.utils.lazy import lazy_exports

if TYPE_CHECKING:
    from rppg_jax import (
        data,
        eval,
        experiments,
        export,
        layers,
        losses,
        models,
        simulation,
        training,
        video,
        weights,
    )
    from rppg_jax.data.scoring import score_result
    from rppg_jax.inference.evaluation import evaluate
    from rppg_jax.inference.loading import load
    from rppg_jax.inference.measurement import Measurement, measure
    from rppg_jax.inference.predictor import Predictor
    from rppg_jax.inference.score import score
    from rppg_jax.models.spec import ModelSpec, Recipe
    from rppg_jax.simulation.dataset import SimulationConfig, write_simulated_dataset
    from rppg_jax.tables.waves import read_wave, write_wave
    from rppg_jax.utils.errors import InputError

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "Measurement",
    "ModelSpec",
    "Predictor",
    "Recipe",
    "SimulationConfig",
    "data",
    "eval",
    "evaluate",
    "experiments",
    "export",
    "layers",
    "load",
    "losses",
    "measure",
    "models",
    "read_wave",
    "score",
    "score_result",
    "simulation",
    "training",
    "video",
    "weights",
    "write_simulated_dataset",
    "write_wave",
]

# Imported at first use, so that `import rppg_jax.eval` and `rppg --help` need not load JAX.
__getattr__, __dir__ = lazy_exports(__name__)
compat.find_moved_modules()
