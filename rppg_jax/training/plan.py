"""A config checked against its model and tapes, with every default filled in."""

import dataclasses
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from rppg_jax.data.tape import Tape, open_tape
from rppg_jax.errors import InputError, suggest
from rppg_jax.losses import LOSSES, Loss, Target
from rppg_jax.models.registry import Architecture, Variables
from rppg_jax.models.spec import ModelSpec, Recipe
from rppg_jax.options import options_of, with_options
from rppg_jax.training.config import TrainConfig
from rppg_jax.user_code import code_digest, explained, is_user_code, load_user_object
from rppg_jax.weights.resolve import Trained, resolve, resolve_trained
from rppg_jax.weights.variables import digest, fit_arrays, flatten

SIMULATED_CLIPS_PER_EPOCH = 4096
MOST_VALIDATIONS = 50


@dataclass(frozen=True)
class Plan:
    config: TrainConfig
    architecture: Architecture
    initial: Variables | None
    recipe: Recipe
    loss: Loss
    train_tapes: tuple[Tape, ...]
    val_tapes: tuple[Tape, ...]

    @property
    def clips_per_epoch(self) -> int:
        return sum(map(len, self.train_tapes)) or SIMULATED_CLIPS_PER_EPOCH

    @property
    def steps_per_epoch(self) -> int:
        return math.ceil(self.clips_per_epoch / self.recipe.batch_size)

    @property
    def steps(self) -> int:
        return self.config.steps or self.recipe.epochs * self.steps_per_epoch

    @property
    def epochs(self) -> int:
        return math.ceil(self.steps / self.steps_per_epoch)

    @property
    def validate_every(self) -> int:
        spacing = math.ceil(self.epochs / MOST_VALIDATIONS) * self.steps_per_epoch
        return self.config.validate_every or spacing

    @property
    def calibrated(self) -> bool:
        """Squared error makes the output a posterior mean, once it has met clips with no pulse."""
        ranges = self.config.simulation
        wave = self.architecture.spec.output == "wave"
        return wave and self.recipe.loss == "mse" and bool(ranges and ranges.pulseless_share)

    @property
    def code_digests(self) -> dict[str, str]:
        """Of the user's own model and loss, to tell when they have been edited."""
        own = filter(is_user_code, (self.architecture.name, self.recipe.loss))
        return {Path(name).name: code_digest(name) for name in own}

    def identity(self) -> dict[str, Any]:
        """All that decides the weights but the length: a run resumes only if this is the same."""
        config, recipe = self.config, options_of(self.recipe)
        del recipe["epochs"]
        return {
            "model": self.architecture.name,
            "options": options_of(self.architecture.module),
            "recipe": recipe,
            "init": self.initial and digest(self.initial),
            "train": [tape.identity for tape in self.train_tapes],
            "val": [tape.identity for tape in self.val_tapes],
            "simulation": config.simulation and options_of(config.simulation),
            "augmentation": options_of(config.augmentation),
            "seed": config.seed,
            "accumulate": config.accumulate,
            "validate_every": config.validate_every,
        }


def make_plan(config: TrainConfig) -> Plan:
    architecture, initial = _starting_point(config)
    recipe = with_options(architecture.spec.recipe, config.recipe, "--recipe")
    if recipe.batch_size % config.accumulate:
        raise InputError("--accumulate", f"must divide the batch size, {recipe.batch_size}")
    train, val = (tuple(map(open_tape, paths)) for paths in (config.train, config.val))
    for tape in (*train, *val):
        _require_fit(tape, architecture.spec, config.model)
    if not config.allow_shared_subjects:
        _require_unseen_subjects(train, val)
    return Plan(
        config, architecture, initial, recipe, _find_loss(recipe, architecture.spec), train, val
    )


def _starting_point(config: TrainConfig) -> tuple[Architecture, Variables | None]:
    found = resolve(config.model, config.options)
    architecture = found.architecture if isinstance(found, Trained) else found
    if not isinstance(architecture, Architecture) or "params" not in architecture.shapes:
        raise InputError(config.model, "has no parameters to train; evaluate it as it is")
    start = found if config.init is None else resolve_trained(config.init)
    if not isinstance(start, Trained):
        if config.init is not None:
            raise InputError(config.init, "is a plain function, which has no weights")
        return architecture, None
    if start.architecture.name == architecture.name:
        # Weights mean nothing under other options than their own, unless those are asked for.
        module = with_options(start.architecture.module, config.options, config.model)
        architecture = dataclasses.replace(architecture, module=module)
    return architecture, fit_arrays(architecture, flatten(start.variables), config.init)


def _find_loss(recipe: Recipe, spec: ModelSpec) -> Loss:
    if is_user_code(name := recipe.loss):
        loss, wave = load_user_object(name), jnp.zeros(spec.frames)
        with explained(name):
            value = jax.eval_shape(
                lambda: loss(wave, Target(wave, 70.0, spec.fps, 0.0, recipe.bpm_range))
            )
        if getattr(value, "shape", None) != ():
            raise InputError(name, "must return one number for a clip")
        return loss
    if name not in LOSSES:
        raise InputError("--loss", f"no loss '{name}'; {suggest(name, LOSSES)}")
    return LOSSES[name]


def _require_fit(tape: Tape, spec: ModelSpec, model: str) -> None:
    if tape.clip_shape != spec.clip_shape or not math.isclose(tape.fps, spec.fps):
        raise InputError(
            tape.path,
            f"holds clips of {tape.clip_shape} at {tape.fps:g} fps, but the model takes "
            f"{spec.clip_shape} at {spec.fps:g}; cut one with rppg tape --model {model}",
        )


def _require_unseen_subjects(train: tuple[Tape, ...], val: tuple[Tape, ...]) -> None:
    seen = frozenset().union(*(tape.subjects for tape in train))
    for tape in val:
        shared = sorted(name.partition("/")[2] or name for name in tape.subjects & seen)
        if shared or any(tape.identity == other.identity for other in train):
            raise InputError(
                tape.path,
                f"shares subjects with the training tape ({', '.join(shared[:3]) or 'all'}); "
                "cut the tapes with --split, or pass --allow-shared-subjects",
            )
