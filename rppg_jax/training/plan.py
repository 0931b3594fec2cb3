"""A config checked against its model and data, with every default filled in."""

import functools
import math
from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import optax

from rppg_jax.data.iterable import Batches
from rppg_jax.losses import LOSSES, WHOLE_BATCH, Target
from rppg_jax.models.registry import Architecture, Variables
from rppg_jax.models.spec import Recipe
from rppg_jax.runs.identity import Identity, part_names
from rppg_jax.runs.settings import UNSUPERVISED, final_recipe, is_built_in
from rppg_jax.training import parts, programs
from rppg_jax.training.batches import Rows, batches_of
from rppg_jax.training.config import TrainConfig
from rppg_jax.training.objective import Batch, Objective
from rppg_jax.training.optimizer import learning_rate, make_optimizer
from rppg_jax.training.prepare import prepare_clip
from rppg_jax.training.sources import open_sources, require_labels
from rppg_jax.training.start import starting_point, with_trained_crop
from rppg_jax.training.step import Step, TrainState, frozen_mask, init_state, make_step
from rppg_jax.utils.errors import InputError
from rppg_jax.utils.options import options_of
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
    objective: Objective
    # Tapes and the clips of dataset files, or one `Batches`; none for the simulator.
    train_sources: tuple[Any, ...]
    val_sources: tuple[Any, ...]

    @property
    def clips_per_epoch(self) -> int:
        return count_clips(self.train_sources) or SIMULATED_CLIPS_PER_EPOCH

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
    def augmentation(self) -> Any:
        is_open = self.config.leaves_augmentation_open
        return parts.settle_augmentation((self.recipe if is_open else self.config).augmentation)

    @property
    def schedule(self) -> optax.Schedule:
        return learning_rate(self.recipe, self.steps, self.steps_per_epoch)

    @functools.cached_property
    def optimizer(self) -> optax.GradientTransformation:
        own = parts.find_optimizer(self.config.optimizer)
        return own or make_optimizer(self.recipe, self.schedule, self.steps)

    def first_state(self) -> TrainState:
        key, ema = jax.random.key(self.config.seed), self.config.ema
        return init_state(self.architecture, self.optimizer, key, variables=self.initial, ema=ema)

    def make_step(self) -> Step:
        return make_step(
            self.architecture,
            self.objective,
            self.optimizer,
            augmentation=self.augmentation,
            simulation=self.config.simulation,
            accumulate=self.config.accumulate,
            freeze=self.config.freeze,
            ema=self.config.ema,
            progress=lambda step: (step // self.steps_per_epoch) / self.epochs,
            scaled_labels=has_scaled_labels(self.train_sources),
        )

    def batches(self, start_step: int) -> Generator[Rows, None, None]:
        loading = {"shuffle": True, "seed": self.config.seed, "workers": self.config.workers}
        size = self.recipe.batch_size
        return batches_of(self.train_sources, size, repeat=True, start_step=start_step, **loading)

    def identity(self) -> Identity:
        return self._identity.copy()

    @functools.cached_property
    def _identity(self) -> Identity:
        """Tracing a user's own parts also checks them."""
        config, recipe = self.config, options_of(self.recipe)
        del recipe["epochs"], recipe["augmentation"]
        loss = self.recipe.loss
        recipe["loss"] = loss if isinstance(loss, str) else parts.describe(loss)
        # Else only a pulse label and pixels can reach the weights.
        reads_extras = config.objective or self.architecture.spec.targets != ("bvp",)
        sources = (*self.train_sources, *self.val_sources)
        arrays = [x.extras_identity for x in sources if reads_extras or isinstance(x, Batches)]
        identity = Identity(
            model=self.architecture.name,
            options=options_of(self.architecture.module),
            recipe=recipe,
            init=digest(self.initial) if self.initial else None,
            train=[source.identity for source in self.train_sources],
            val=[source.identity for source in self.val_sources],
            arrays=arrays if any(arrays) else None,
            simulation=options_of(config.simulation) if config.simulation else None,
            augmentation=parts.describe(self.augmentation),
            seed=config.seed,
            accumulate=config.accumulate,
            validate_every=config.validate_every,
            objective=parts.describe(config.objective),
            optimizer=parts.describe(config.optimizer),
            freeze=list(config.freeze),
            ema=config.ema,
            programs={},
            code={},
        )
        own = {kind: name for kind, name in part_names(identity).items() if not is_built_in(name)}
        identity["programs"] = {kind: self._program(kind) for kind in own}
        identity["code"] = {Path(x).name: code_digest(x) for x in own.values() if is_user_code(x)}
        if (reads_extras or any(arrays)) and not own.keys() & {"objective", "loss"}:
            self._program("loss")  # The batches may lack a target's labels.
        return identity

    def _program(self, kind: str) -> str:
        model, floats = self.architecture, programs.floats
        if kind == "model":
            return programs.model_digest(model)
        if kind == "optimizer":
            return programs.optimizer_digest(self.optimizer, model.shapes["params"])
        if kind == "augmentation":
            target = Target(floats(model.spec.frames), floats(), floats(), floats())
            augment = parts.find_augmentation(self.augmentation)
            return programs.digest(augment, floats(*model.spec.clip_shape), target)
        batch, ema = self._batch_shapes(), bool(self.config.ema)
        return programs.objective_digest(self.objective, model, batch, ema)

    def _batch_shapes(self) -> Batch:
        """Of what the objective gets in one forward pass."""
        with closing(batches_of(self.train_sources, jax.process_count(), repeat=False)) as batches:
            row = {name: values[0] for name, values in next(batches).items()}
        spec, simulation = self.architecture.spec, self.config.simulation
        one = jax.eval_shape(
            lambda x: prepare_clip(spec, x, jax.random.key(0), simulation, False), row
        )
        size = self.clips_at_once
        return jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape), x.dtype), one)


def count_clips(sources: Sequence[Any]) -> int:
    """0 for an iterable that does not tell its length."""
    own = [
        (x.length or 0) * x.size * jax.process_count() for x in sources if isinstance(x, Batches)
    ]
    return sum(own or map(len, sources))


def has_scaled_labels(sources: Sequence[Any]) -> bool:
    return bool(sources) and all(source.labels == "video" for source in sources)


def _recipe(config: TrainConfig, own: Recipe) -> Recipe:
    changes = {**config.recipe, "loss": parts.loss_name(config.recipe.get("loss", own.loss))}
    if config.objective is not None:  # The recipe's loss is not used, so it brings nothing.
        changes.setdefault("augmentation", own.augmentation)
    for batches in (each for each in config.train if isinstance(each, Batches)):
        size = batches.size * jax.process_count()
        if changes.setdefault("batch_size", size) != size:
            raise InputError(
                "batch_size", f"is set by the iterable, whose batches have {size} clips"
            )
        if not (batches.length or config.steps):
            raise InputError("train", "has no length, so there are no epochs; give steps")
    return final_recipe(own, changes)


def make_plan(config: TrainConfig) -> Plan:
    """A bad setting is refused here, before anything is written."""
    architecture, initial = starting_point(config)
    recipe = _recipe(config, architecture.spec.recipe)
    if recipe.batch_size % config.accumulate:
        raise InputError("--accumulate", f"must divide the batch size, {recipe.batch_size}")
    loss = recipe.loss if config.objective is None else None
    if (
        loss in tuple(LOSSES.keys() - {"pearson", "mae", "mse"})
        and "bvp" not in architecture.spec.targets
    ):
        raise InputError(
            "--loss", f"{loss} needs a pulse waveform, which the model does not output"
        )
    if loss in WHOLE_BATCH and recipe.batch_size < 2 * config.accumulate:
        cause = f"{loss} compares clips, so it needs 2 or more per forward pass"
        raise InputError("--batch-size", cause)
    objective = parts.find_objective(config.objective, recipe)
    unsupervised = loss in tuple(UNSUPERVISED)
    train, val = open_sources(config, architecture.spec, unsupervised)
    if loss and not unsupervised:
        require_labels((*train, *val), parts.describe(loss))
    architecture = with_trained_crop(architecture, config, train)
    plan = Plan(config, architecture, initial, recipe, objective, train, val)
    frozen_mask(architecture.shapes["params"], config.freeze)
    plan.make_step()
    plan.identity()
    return plan
