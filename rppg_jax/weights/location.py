"""Which files MODEL names. Free of JAX."""

import re
from pathlib import Path

from rppg_jax.models.names import BUILT_IN
from rppg_jax.utils.files import local_path
from rppg_jax.utils.user_code import code_file, is_user_code
from rppg_jax.weights import shipped_weights
from rppg_jax.weights.run_folder import CONFIG, run_weights


def split_reference(model: str | Path) -> tuple[str, str]:
    """`code@weights` as its two parts; anything else with no code."""
    parts = re.fullmatch(r"(.*?\.py:[^@]*)@(.*)", str(model))  # A folder's name may hold an @.
    return (parts[1], parts[2]) if parts else ("", str(model))


def stored_path(model: str | Path) -> Path | None:
    """The run folder or weights file that `model` points to; None if it is a name."""
    code, location = split_reference(model)
    path = local_path(location)
    if code or isinstance(model, Path):
        return path
    if model in BUILT_IN or is_user_code(model):
        return None
    if earlier := shipped_weights(model):  # Such as skinmix-v1: it names weights, not a model.
        return earlier
    return path if path.exists() or path.suffix or len(path.parts) > 1 else None


def weights_file(model: str | Path) -> Path | None:
    path = stored_path(model) or shipped_weights(str(model))
    return run_weights(path) if path and path.is_dir() else path


def model_files(model: str | Path) -> list[Path]:
    """The weights and the code that `model` names. No output may replace them."""
    code, stored = split_reference(model)[0] or str(model), stored_path(model)
    files = [code_file(code)] if is_user_code(code) else []
    if stored and stored.is_dir():
        return [*files, stored / CONFIG, *stored.glob("*.safetensors")]
    return [*files, *filter(None, [stored])]
