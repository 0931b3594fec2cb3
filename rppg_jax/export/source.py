"""The model that is being exported."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from rppg_jax.inference.loading import load
from rppg_jax.inference.onnx_model import is_onnx
from rppg_jax.models.precision import HALF_PRECISION
from rppg_jax.models.registry import Architecture
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.user_code import code_file, is_user_code
from rppg_jax.weights.resolve import Trained, model_files, weights_file


@dataclass(frozen=True)
class Source:
    trained: Trained
    # The files that it was read from, and what its weights file tells of its making.
    files: tuple[Path, ...] = ()
    made_by: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    # Export a causal model's step, and not its function of a whole clip.
    as_step: bool = False

    @property
    def name(self) -> str:
        """Without the folders, which mean nothing on another machine."""
        return Path(self.trained.architecture.name).name

    def apply(self, clip: Float[Array, "time height width channel"]) -> Any:
        """The model's only output, or a tuple of them in the order of its targets."""
        architecture = self.trained.architecture
        outputs = architecture.spec.named(architecture.apply(self.trained.variables, clip))
        arrays = tuple(outputs[name].astype(jnp.float32) for name in architecture.spec.targets)
        return arrays[0] if len(arrays) == 1 else arrays


def open_source(model: Any, options: Mapping[str, Any]) -> Source:
    """`model` is anything that `load` takes."""
    predictor = load(model, **options)
    if (trained := predictor.trained) is None:
        kind = "an export already" if is_onnx(model) else "a plain function"
        raise InputError(predictor.name, f"is {kind}; only a Flax model can be exported")
    name = trained.architecture.name
    code = [code_file(name)] if is_user_code(name) else []
    shipped = [weights_file(model)] if isinstance(model, str) else []
    files = (*code, *filter(None, shipped), *model_files(predictor.name))
    return Source(trained, tuple(dict.fromkeys(files)), trained.made_by)


def in_float32(source: Source) -> Source:
    """The same model, with each of its fields that names a 16-bit float set to float32."""
    architecture = source.trained.architecture
    changes: dict[str, Any] = {}
    for field in dataclasses.fields(architecture.module):
        value = getattr(architecture.module, field.name)
        if isinstance(value, str) and value in ("bfloat16", "float16"):
            changes[field.name] = "float32"
        elif any(value is half or value is jnp.dtype(half) for half in HALF_PRECISION):
            changes[field.name] = jnp.float32
    widened = Architecture(architecture.name, architecture.module.clone(**changes))
    trained = dataclasses.replace(source.trained, architecture=widened)
    return dataclasses.replace(source, trained=trained)
