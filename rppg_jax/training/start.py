"""The model that a config means, and the weights that it starts from."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from flax.traverse_util import flatten_dict

from rppg_jax.data import Clips
from rppg_jax.data.crop import Crop
from rppg_jax.models.registry import (
    OBJECT_MARK,
    Architecture,
    Variables,
    find_architecture,
    is_object,
)
from rppg_jax.training.config import TrainConfig
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.options import options_of
from rppg_jax.video.framing import tracked
from rppg_jax.weights.earlier import earlier_versions
from rppg_jax.weights.file import Weights, read_weights
from rppg_jax.weights.resolve import Trained, resolve, stored_weights
from rppg_jax.weights.variables import as_weights, fit_arrays, fit_variables


def _as_given(model: Any, options: Mapping[str, Any]) -> tuple[Architecture, Variables | None]:
    if isinstance(model, str | Path):
        name, found = str(model), resolve(model, options)
    elif isinstance(trained := getattr(model, "trained", None), Trained):  # A predictor.
        changed = find_architecture(trained.architecture, options)
        name, found = changed.name, dataclasses.replace(trained, architecture=changed)
    else:
        found = find_architecture(model, options)
        name = found.name
    architecture = found.architecture if isinstance(found, Trained) else found
    if not isinstance(architecture, Architecture) or "params" not in architecture.shapes:
        raise InputError(name, "has no parameters to train; evaluate it as it is")
    if not isinstance(found, Trained):
        return architecture, None
    return architecture, fit_variables(architecture, found.variables, name)


def starting_point(config: TrainConfig) -> tuple[Architecture, Variables | None]:
    architecture, variables = _with_init(config)
    try:
        json.dumps(dict(config.options))
    except TypeError:  # No file holds such an option, so the name would rebuild another model.
        if not is_object(name := architecture.name):
            kind = name.rpartition(":")[2] if ":" in name else type(architecture.module).__name__
            architecture = Architecture(kind + OBJECT_MARK, architecture.module)
    return architecture, variables


def _with_init(config: TrainConfig) -> tuple[Architecture, Variables | None]:
    architecture, variables = _as_given(config.model, config.options)
    if config.init is None:
        return architecture, variables
    if isinstance(config.init, str | Path):
        source, weights = config.init, stored_weights(config.init)
    elif isinstance(trained := getattr(config.init, "trained", None), Trained):  # A predictor.
        source, weights = "init", as_weights(trained.architecture, trained.variables, {})
    else:
        return architecture, fit_variables(architecture, config.init, "init")
    same_model = Path(weights.model).name == Path(architecture.name).name
    if same_model and isinstance(config.model, str | Path | type):
        # Weights mean nothing under other options than their own, unless those are asked for.
        architecture = find_architecture(architecture, {**weights.options, **config.options})
    elif earlier := _version_that_fits(architecture, config.init, weights):
        notice(f"{source} has layers that {architecture.name} lacks; starting from {earlier.stem}")
        weights = read_weights(earlier)
    return architecture, fit_arrays(architecture, weights.arrays, source)


def _version_that_fits(architecture: Architecture, init: Any, now: Weights) -> Path | None:
    """For a module that was written when `init` named weights with other layers."""
    layers = flatten_dict(architecture.shapes, sep=".").keys()
    if now.arrays.keys() != layers:
        for path in reversed(earlier_versions(init)):
            if read_weights(path).arrays.keys() == layers:
                return path
    return None


def with_trained_crop(
    architecture: Architecture, config: TrainConfig, sources: Sequence[Clips]
) -> Architecture:
    """The model with the crop of its training clips, which `predict` must then make too."""
    spec = architecture.spec
    seen = next(filter(None, (each.crop for each in sources)), None) if sources else Crop()
    if seen is None or seen.frames_like(Crop(spec.crop, spec.crop_margin)):
        return architecture
    options = {"crop": tracked(seen.name), "crop_margin": seen.margin}
    settable = options.keys() <= options_of(architecture.module).keys()
    if settable and not options.keys() & config.options.keys():
        notice(f"{architecture.name} will use the crop of its training clips, {seen}")
        return find_architecture(architecture, options)
    notice(
        f"{architecture.name} is set to a different crop from that of its training clips, {seen}"
    )
    return architecture
