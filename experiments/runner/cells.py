"""One variant, one fold, one seed: cut its tapes, train it, and evaluate it."""

from pathlib import Path

import jax

import rppg_jax
from experiments.runner.design import Fold, Part, Variant
from experiments.runner.setup import Setup
from rppg_jax.data.tape import TapeConfig, write_tape
from rppg_jax.errors import InputError
from rppg_jax.models.registry import Architecture
from rppg_jax.models.spec import ModelSpec
from rppg_jax.options import options_of, with_options
from rppg_jax.training import TrainConfig, train
from rppg_jax.user_code import code_digest, is_user_code
from rppg_jax.weights.file import write_weights
from rppg_jax.weights.resolve import resolve_model
from rppg_jax.weights.variables import as_weights


def identity(part: Part) -> tuple:
    stat = part.dataset.stat()
    return part.dataset.name, stat.st_size, stat.st_mtime_ns, part.split, part.where


def _tape(setup: Setup, part: Part, spec: ModelSpec) -> Path:
    path = setup.place("tapes", identity(part), spec.clip_shape, spec.fps).with_suffix(".h5")
    if not path.exists():
        write_tape([part.dataset], spec, path, TapeConfig(part.split, part.where))
    return path


def _weights(setup: Setup, variant: Variant, model: Architecture, fold: Fold, seed: int) -> Path:
    """The run folder, once it is finished; or a file of random weights."""
    code = code_digest(model.name) if is_user_code(model.name) else None
    what = (model.name, code, options_of(model.module), seed)
    if not variant.trained:
        path = setup.place("untrained", what).with_suffix(".safetensors")
        if not path.exists():
            write_weights(path, as_weights(model, model.init(jax.random.key(seed)), {}))
        return path
    tapes = [(_tape(setup, part, model.spec),) if part else () for part in (fold.train, fold.val)]
    recipe = with_options(model.spec.recipe, variant.recipe, variant.name)
    names = [[tape.name for tape in each] for each in tapes]
    run = setup.place("runs", what, recipe, setup.training_steps, names)
    if not (run / "finished").exists():
        config = TrainConfig(
            variant.model,
            train=tapes[0],
            val=tapes[1],
            options=variant.options,
            recipe=variant.recipe,
            steps=setup.training_steps,
            seed=seed,
        )
        if train(config, run).stopped_by:
            raise KeyboardInterrupt
        (run / "finished").touch()
    return run


def run_cell(setup: Setup, variant: Variant, fold: Fold, seed: int) -> Path:
    """The cell's result file. A method with no weights has one for all seeds."""
    model = resolve_model(variant.model, variant.options)
    if not isinstance(model, Architecture):
        raise InputError(variant.model, "is a plain function; use rppg evaluate for it")
    weights = _weights(setup, variant, model, fold, seed) if model.shapes else None
    what = weights.name if weights else (variant.model, variant.options)
    result = setup.place("results", what, identity(fold.test)).with_suffix(".h5")
    if not result.exists():
        named = f"{model.name}@{weights}" if weights and is_user_code(model.name) else weights
        predictor = rppg_jax.load(named or variant.model, **variant.options)
        dataset, split, where = fold.test
        rppg_jax.evaluate(predictor, dataset, result, split=split, where=where)
    return result
