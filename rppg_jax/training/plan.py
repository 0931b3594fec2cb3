"""A config checked against its model and data, with every default filled in."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import optax

from rppg_jax.data import Clips
from rppg_jax.losses import WHOLE_BATCH, Loss
from rppg_jax.models.registry import Architecture, Variables, is_object
from rppg_jax.models.spec import Recipe
from rppg_jax.training import parts, programs
from rppg_jax.training.config import TrainConfig
from rppg_jax.training.objective import Objective
from rppg_jax.training.sources import open_sources, require_labels
from rppg_jax.training.start import frozen_mask, starting_point, with_trained_crop
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.options import options_of, with_options
from rppg_jax.utils.user_code import code_digest, is_user_code
from rppg_jax.weights.variables import digest

SIMULATED_CLIPS_PER_EPOCH = 4096
MOST_VALIDATIONS = 50


@dataclass(frozen=True)
class Plan:
    config: TrainConfig
    architecture: Architecture
    initial: Variables | None
    recipe: Recipe
    loss: Loss
    # Tapes, or the clips of dataset files.
    train_tapes: tuple[Clips, ...]
    val_tapes: tuple[Clips, ...]

    @property
    def clips_per_epoch(self) -> int:
        return sum(map(len, self.train_tapes)) or SIMULATED_CLIPS_PER_EPOCH

    @property
    def clips_at_once(self) -> int:
        return self.recipe.batch_size // self.config.accumulate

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
        mse = self.recipe.loss == "mse" and self.config.objective is None
        return wave and mse and bool(ranges and ranges.pulseless_share)

    @functools.cached_property
    def objective(self) -> Objective:
        return parts.find_objective(self.config.objective, self.recipe)

    @functools.cached_property
    def own_optimizer(self) -> optax.GradientTransformation | None:
        return parts.find_optimizer(self.config.optimizer)

    @property
    def augmentation(self) -> Any:
        """The config's; else the recipe's, where a loss's paper has none of its own."""
        chosen = self.config.augmentation
        if self.config.leaves_augmentation_open:
            by_loss = _is_unsupervised(self.config, self.recipe)
            by_loss &= "augmentation" not in self.config.recipe
            chosen = (
                parts.UNSUPERVISED[str(self.recipe.loss)] if by_loss else self.recipe.augmentation
            )
        return parts.settle_augmentation(chosen)

    @functools.cached_property
    def augment(self) -> parts.Augment:
        return parts.find_augmentation(self.augmentation)

    @functools.cached_property
    def frozen(self) -> Variables:
        return frozen_mask(self.architecture.shapes["params"], self.config.freeze)

    @property
    def settings(self) -> dict[str, Any]:
        """The settings that may be objects or a user's files, as the run's config records them."""
        loss = self.recipe.loss
        return {
            "model": self.architecture.name,
            "loss": loss if isinstance(loss, str) else parts.describe(loss),
            "objective": parts.describe(self.config.objective),
            "optimizer": parts.describe(self.config.optimizer),
            "augmentation": parts.describe(self.augmentation),
        }

    @property
    def code_digests(self) -> dict[str, str]:
        """Of the user's own files, to tell when they have been edited."""
        names = (name for name in self.settings.values() if isinstance(name, str))
        return {Path(name).name: code_digest(name) for name in names if is_user_code(name)}

    @functools.cached_property
    def programs(self) -> dict[str, str]:
        """The digest of each setting that is an object. Tracing them checks them, and files too."""
        model, spec, rates = self.architecture, self.architecture.spec, self.recipe.bpm_range
        names, labelled = self.settings, has_labels(self.train_tapes)
        tracers = {
            "model": lambda: programs.model_digest(model),
            "loss": lambda: programs.loss_digest(self.loss, names["loss"], spec, rates),
            "objective": lambda: programs.objective_digest(
                self.objective, model, self.clips_at_once, labelled
            ),
            "optimizer": lambda: programs.optimizer_digest(
                self.own_optimizer or optax.identity(), model.shapes["params"]
            ),
            "augmentation": lambda: programs.augmentation_digest(
                self.augment, names["augmentation"], spec, rates
            ),
        }
        texts = {kind: name for kind, name in names.items() if isinstance(name, str)}
        for kind, name in texts.items():
            if kind != "model" and is_user_code(name):
                tracers[kind]()
        return {kind: tracers[kind]() for kind, name in texts.items() if is_object(name)}

    def identity(self) -> dict[str, Any]:
        """All that decides the weights but the length: a run resumes only if this is the same."""
        config, recipe, settings = self.config, options_of(self.recipe), self.settings
        del recipe["epochs"], recipe["augmentation"]
        return {
            "model": settings["model"],
            "options": options_of(self.architecture.module),
            "recipe": recipe | {"loss": settings["loss"]},
            "init": self.initial and digest(self.initial),
            "train": [tape.identity for tape in self.train_tapes],
            "val": [tape.identity for tape in self.val_tapes],
            "simulation": config.simulation and options_of(config.simulation),
            "augmentation": settings["augmentation"],
            "seed": config.seed,
            "accumulate": config.accumulate,
            "validate_every": config.validate_every,
            "objective": settings["objective"],
            "optimizer": settings["optimizer"],
            "freeze": list(config.freeze),
            "ema": config.ema,
            "programs": dict(self.programs),
        }


def has_labels(sources: tuple[Clips, ...]) -> bool:
    """Simulated clips, which have no source, always do."""
    return not sources or any(source.labelled for source in sources)


def _is_unsupervised(config: TrainConfig, recipe: Recipe) -> bool:
    return config.objective is None and recipe.loss in tuple(parts.UNSUPERVISED)


def make_plan(config: TrainConfig) -> Plan:
    architecture, initial = starting_point(config)
    recipe = with_options(architecture.spec.recipe, config.recipe, "--recipe")
    recipe = dataclasses.replace(recipe, loss=parts.loss_name(recipe.loss))
    if recipe.batch_size % config.accumulate:
        raise InputError("--accumulate", f"must divide the batch size, {recipe.batch_size}")
    loss, unsupervised = parts.find_loss(recipe.loss), _is_unsupervised(config, recipe)
    train, val = open_sources(config, architecture.spec, unsupervised)
    architecture = with_trained_crop(architecture, config, train)
    plan = Plan(config, architecture, initial, recipe, loss, train, val)
    if config.objective is None and not unsupervised:
        require_labels((*train, *val), plan.settings["loss"])
    if config.objective is None and recipe.loss in WHOLE_BATCH and plan.clips_at_once < 2:
        raise InputError(
            "--batch-size", f"{recipe.loss} compares clips, so it needs 2 or more per forward pass"
        )
    for part in ("objective", "own_optimizer", "augment", "frozen", "programs"):
        getattr(plan, part)  # Each refuses a bad setting now, before anything is written.
    return plan
