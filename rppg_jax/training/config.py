"""What to train, on what, and for how long."""

import dataclasses
import importlib.util
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, cast

import numpy as np

from rppg_jax.data.iterable import as_sources
from rppg_jax.models.recipe import Recipe
from rppg_jax.runs import settings as precedence
from rppg_jax.runs.config_file import read_config, settings_to_repeat
from rppg_jax.simulation import ConditionRanges
from rppg_jax.training.augment import Augmentation
from rppg_jax.utils.errors import InputError, valid_choices
from rppg_jax.utils.options import with_options

_COUNTS = ("steps", "accumulate", "validate_every", "checkpoint_every", "log_every")


def _plain(value: Any) -> Any:
    """A sweep over `np.logspace` gives NumPy's numbers, which JSON cannot hold."""
    return value.item() if isinstance(value, np.generic) else value


class UnknownSetting(InputError, TypeError):
    """A mistyped keyword. It is a `TypeError` too, as Python's own complaint would be."""


class _RecipesAugmentation(Augmentation):
    """Stands for whatever the recipe names, which is mostly `Augmentation()`, and equals that."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Augmentation) and vars(self) == vars(other)

    __hash__ = Augmentation.__hash__


@dataclass(frozen=True)
class TrainConfig:
    """The configuration of a training run. It needs either `train` data or a `simulation`.

    Attributes:
        model: A name, `my_file.py:my_model`, or a Linen or NNX module. A run folder, a weights file
            or a `Predictor` is fine-tuned.
        train: Dataset files, `Part`s of them, or tapes: one or several. Or any iterable of batches,
            such as a generator or a Grain dataset, which is read as training goes.
        val: Validation data in the same forms, used to select the best weights.
        simulation: Train on clips simulated on the fly from these ranges, each seen once.
        options: Overrides of the model's fields.
        recipe: Overrides of its default hyperparameters (`Recipe`). `loss` may be a function of
            `(output, Target)`.
        init: The initial weights: a run folder, a file, the name of a pretrained model, a
            `Predictor`, or variables.
        steps: The number of training steps, instead of the recipe's epochs.
        seed: The random seed for initialisation, shuffling, augmentation and dropout.
        augmentation: An `Augmentation`, None, a name, or a function of one clip: `(key, clip) ->
            clip`, or `(key, clip, target) -> (clip, target)`. By default the recipe's.
        accumulate: Gradient accumulation: split each batch into this many parts.
        allow_shared_subjects: Allow a subject to be in both the training and validation sets.
        validate_every: Steps between validations. By default once per epoch, at most 50 times.
        checkpoint_every: Steps between checkpoints, in addition to the timed ones.
        checkpoint_every_s: Seconds between timed checkpoints.
        log_every: Steps between log entries.
        workers: The number of data loader processes; with 0, threads are used.
        tensorboard: Also write TensorBoard logs to the run folder.
        objective: A function `(apply, batch, key) -> (loss, metrics)` that replaces the loss.
        optimizer: An Optax transformation that replaces the recipe's optimiser and schedule.
        freeze: Freeze the parameters whose paths start with one of these prefixes.
        ema: The decay of an exponential moving average of the weights, which is then validated and
            saved.
        on_metrics: A callback for each log entry, such as `wandb.log`.
        split: The split of the `train` dataset files. If it is "train", the same file in `val`
            means its "val" split, under the same `where`.
        where: KEY=VALUE and KEY!=VALUE filters on the `train` recordings.
        val_split: As `split`, for `val`.
        val_where: As `where`, for `val`.
        clips: How dataset files are cut into clips: fields of `rppg_jax.data.TapeConfig`.
        repeat_of: The `config.json` that `load_config` read. Training warns if the data, the
            initial weights or your files differ from those that it records.
    """

    model: Any
    train: Any = ()
    val: Any = ()
    simulation: ConditionRanges | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    recipe: Mapping[str, Any] = field(default_factory=dict)
    init: Any = None
    steps: int | None = None
    seed: int = 0
    augmentation: Augmentation | Callable | str | None = field(default_factory=_RecipesAugmentation)
    accumulate: int = 1
    allow_shared_subjects: bool = False
    validate_every: int | None = None
    checkpoint_every: int | None = None
    checkpoint_every_s: float = 60.0
    log_every: int = 10
    workers: int = 0
    tensorboard: bool = False
    objective: Callable | str | None = None
    optimizer: Any = None
    freeze: tuple[str, ...] = ()
    ema: float | None = None
    on_metrics: Callable[[dict[str, Any]], object] | None = None
    split: str | None = None
    where: tuple[str, ...] = ()
    val_split: str | None = None
    val_where: tuple[str, ...] = ()
    clips: Mapping[str, Any] = field(default_factory=dict)
    repeat_of: Path | None = field(default=None, compare=False)

    def __new__(cls, *_: Any, **settings: Any) -> Self:
        known = [each.name for each in dataclasses.fields(cls)]
        for name in sorted(settings.keys() - known):
            in_recipe = name in {each.name for each in dataclasses.fields(Recipe)}
            fix = f'write recipe={{"{name}": ...}}' if in_recipe else valid_choices(name, known)
            raise UnknownSetting("TrainConfig", f"no setting '{name}'; {fix}")
        return super().__new__(cls)

    def __post_init__(self) -> None:
        given = dict(vars(self))
        if self.leaves_augmentation_open:
            del given["augmentation"]
        vars(self).update(_in_plain_types(precedence.checked(given)))
        if not isinstance(self.simulation, ConditionRanges | None):
            raise InputError("simulation", "must be a rppg_jax.simulation.ConditionRanges(...)")
        if bool(self.train) == (self.simulation is not None):
            raise InputError(
                "--train", "give either tapes or dataset files to train on, or --simulate"
            )
        if self.tensorboard and not importlib.util.find_spec("tensorboardX"):
            raise InputError("--tensorboard", "needs the extra: pip install '.[tensorboard]'")
        if self.workers < 0:
            raise InputError("--workers", f"must be 0 or more, not {self.workers}")
        if not 0 <= self.seed < 2**31:
            raise InputError("--seed", f"must be from 0 to {2**31 - 1}")
        if self.ema is not None and not 0 < self.ema < 1:
            raise InputError("--ema", f"must be above 0 and below 1, such as 0.999, not {self.ema}")
        if self.on_metrics is not None and not callable(self.on_metrics):
            raise InputError("on_metrics", "must be a function of one dictionary")
        for name in _COUNTS:
            if (count := getattr(self, name)) is not None and count < 1:
                raise InputError(f"--{name.replace('_', '-')}", f"must be 1 or more, not {count}")

    def __eq__(self, other: object) -> bool:
        """`Augmentation()`, once asked for, is another run than whatever the recipe names."""
        if not isinstance(other, TrainConfig):
            return NotImplemented
        names = [each.name for each in dataclasses.fields(self) if each.compare]
        names.append("leaves_augmentation_open")
        return [getattr(self, name) for name in names] == [getattr(other, name) for name in names]

    @property
    def leaves_augmentation_open(self) -> bool:
        """Whether no augmentation was given, so that the recipe decides."""
        given = self.augmentation
        return isinstance(given, _RecipesAugmentation) and given == Augmentation()

    @property
    def start(self) -> Any:
        """What the first weights come from, if they are not random."""
        return self.model if self.init is None else self.init


def _in_plain_types(settings: dict[str, Any]) -> dict[str, Any]:
    for name in ("train", "val"):
        settings[name] = as_sources(settings[name], name)
    for name in ("freeze", "where", "val_where"):
        given = settings[name]
        settings[name] = (given,) if isinstance(given, str) else tuple(given or ())
    for name in precedence.CHANGES:
        settings[name] = {key: _plain(value) for key, value in settings[name].items()}
    for name in (*_COUNTS, "seed", "workers", "ema"):
        if (value := settings[name]) is None:
            continue
        whole = name != "ema"
        if not isinstance(value, numbers.Real) or (whole and value % 1 != 0):
            wanted = "a whole number" if whole else "a number"
            raise InputError(f"--{name.replace('_', '-')}", f"must be {wanted}, not {value!r}")
        settings[name] = (int if whole else float)(cast(float, value))
    return settings


def load_config(file: str | Path, **changes: Any) -> TrainConfig:
    """Load a `TrainConfig` from a run folder, its `config.json`, or a JSON file of its fields.

    `changes` override settings, and are merged into `options`, `recipe` and `clips`. Use them to
    pass again anything that the run was given as a Python object: `load_config("runs/a",
    model=MyModel())`.
    """
    path, saved = read_config(file)
    settings = settings_to_repeat(path, saved, changes)
    for name, kind in (("simulation", ConditionRanges), ("augmentation", Augmentation)):
        if isinstance(settings.get(name), dict):
            settings[name] = with_options(kind(), settings[name], f"{path}: {name}")
    try:
        return TrainConfig(**settings)
    except TypeError as error:
        raise InputError(path, getattr(error, "cause", f"has a wrong value: {error}")) from None
