from pathlib import Path
from typing import Any

from tyro.conf import UseAppendAction

from rppg_jax.cli.output import print_fields, print_json, report_error
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError

DIVERGED = 1
KILLED_BY_SIGNAL = 128


def _given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value not in (None, (), {})}


def run(
    model: str | None = None,
    /,
    out: Path | None = None,
    train: tuple[Path, ...] = (),
    val: tuple[Path, ...] = (),
    simulate: bool = False,
    condition: UseAppendAction[tuple[str, ...]] = (),
    steps: int | None = None,
    epochs: int | None = None,
    batch_size: int | None = None,
    learning_rate: float | None = None,
    loss: str | None = None,
    recipe: UseAppendAction[tuple[str, ...]] = (),
    set: UseAppendAction[tuple[str, ...]] = (),
    augment: UseAppendAction[tuple[str, ...]] = (),
    init: str | None = None,
    seed: int | None = None,
    accumulate: int | None = None,
    allow_shared_subjects: bool = False,
    validate_every: int | None = None,
    checkpoint_every: int | None = None,
    log_every: int | None = None,
    workers: int | None = None,
    tensorboard: bool = False,
    distributed: bool = False,
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
    overwrite: bool = False,
    json: bool = False,
    alone: bool = False,
    config: Path | None = None,
    split: str | None = None,
    where: UseAppendAction[tuple[str, ...]] = (),
    val_split: str | None = None,
    val_where: UseAppendAction[tuple[str, ...]] = (),
    clips: UseAppendAction[tuple[str, ...]] = (),
    objective: str | None = None,
    optimizer: str | None = None,
    augmentation: str | None = None,
    freeze: UseAppendAction[tuple[str, ...]] = (),
    ema: float | None = None,
    small: bool = False,
) -> int:
    """Train a model. Run the same command again to resume from the last checkpoint.

    Args:
        model: A model name or my_file.py:my_model, or a run folder or .safetensors file to
            fine-tune.
        out: The run folder for checkpoints, logs and weights (required).
        train: Dataset files or tapes (from `rppg tape`) to train on.
        val: Dataset files or tapes for validation, which selects the best weights.
        simulate: Train on clips that are simulated on the fly, instead of files.
        condition: With --simulate, set the range of a simulated condition, such as motion=0,0.5.
        steps: The number of training steps, instead of --epochs.
        epochs: The number of epochs. By default from the model's recipe (its default
            hyperparameters; see `rppg models MODEL`).
        batch_size: Clips per step, summed over all devices. By default from the recipe.
        learning_rate: The peak learning rate. By default from the recipe.
        loss: The loss function: mae, mse, pearson, ce, kl, dynamic, composite, physformer,
            batch-pearson, rhythmformer, rhythmmamba, or my_file.py:my_loss. Unsupervised: sinc,
            contrast-phys. By default from the recipe.
        recipe: Set any hyperparameter of the recipe as KEY=VALUE, such as schedule=cosine.
        set: Set a model option as KEY=VALUE, such as remat=true (gradient checkpointing).
        augment: Adjust the default augmentation as KEY=VALUE, where KEY is flip, noise_levels or
            colour_temperature; 0 disables one.
        init: Initialise from these weights: a run folder, a file, or the name of a pretrained
            model.
        seed: The random seed for initialisation, shuffling, augmentation and dropout; 0 by default.
        accumulate: Gradient accumulation: split each batch into this many parts, to save memory.
        allow_shared_subjects: Allow a subject to be in both the training and validation sets.
        validate_every: Steps between validations. By default once per epoch, at most 50 times.
        checkpoint_every: Steps between checkpoints, in addition to the one saved every minute.
        log_every: Steps between log entries; 10 by default.
        workers: The number of data loader processes. By default data is loaded in threads.
        tensorboard: Also write TensorBoard logs to the run folder.
        distributed: Train on multiple hosts, in a cluster that JAX can detect. Not needed under
            srun or mpirun, or on TPU pods.
        coordinator: The HOST:PORT of process 0, to set up distributed training manually.
        processes: With --coordinator, the total number of processes (world size).
        process_id: With --coordinator, the rank of this process, from 0.
        overwrite: Start from scratch, even if the folder already contains a run.
        json: Print the summary as one JSON object.
        alone: Disable distributed training, even under srun or mpirun: each task is a separate run.
        config: Repeat a run from its config.json. Other flags override its settings.
        split: Use only this split of the --train dataset files: train, val or test.
        where: Use only the --train recordings whose attributes match KEY=VALUE or KEY!=VALUE.
        val_split: Use only this split of the --val dataset files. With --split train, a file given
            to both --train and --val uses its val split by default.
        val_where: Use only the --val recordings whose attributes match KEY=VALUE or KEY!=VALUE.
        clips: Set how dataset files are cut into clips, as KEY=VALUE with the options of `rppg
            tape`, such as stride_s=1.
        objective: Replace the loss with a function of the whole batch, as my_file.py:my_objective.
        optimizer: The optimiser: adam, adamw, nadam, sgd, muon, or an Optax transformation as
            my_file.py:my_optimizer.
        augmentation: The data augmentation: default, none, sinc, rhythmmamba, or
            my_file.py:my_function.
        freeze: Freeze the parameters whose paths start with this prefix, such as stem.
        ema: Validate and save an exponential moving average of the weights with this decay, such as
            0.999.
        small: Train a small size of a built-in network, in minutes on a CPU. Without --train, it
            learns from calm simulated subjects.
    """
    from dataclasses import asdict

    from rppg_jax import training
    from rppg_jax.simulation import ConditionRanges
    from rppg_jax.training.devices import is_leader, join_cluster
    from rppg_jax.utils.options import parse_assignments, with_options

    if out is None:
        raise InputError("train", "--out is required: name the run folder (see rppg train --help)")
    if model is None and config is None:
        raise InputError("train", "name a MODEL, or a run to repeat with --config")
    if augment and augmentation:
        raise InputError(
            "--augment",
            "adjusts the default augmentation, so it cannot be combined with --augmentation",
        )
    if small and config:
        raise InputError("--small", "cannot be combined with --config, which has its own sizes")
    usual = training.CALM if small else ConditionRanges()
    ranges = with_options(usual, parse_assignments(condition), "--condition")
    amounts = with_options(training.Augmentation(), parse_assignments(augment), "--augment")
    assigned = parse_assignments(recipe)
    flagged = _given(epochs=epochs, batch_size=batch_size, learning_rate=learning_rate, loss=loss)
    for key, value in flagged.items():
        if assigned.get(key, value) != value:
            cause = f"is {value}, but --recipe has {key}={assigned[key]}; give only one"
            raise InputError(f"--{key.replace('_', '-')}", cause)
    settings = _given(
        model=model,
        train=train,
        val=val,
        simulation=ranges if simulate or condition else None,
        options=parse_assignments(set),
        recipe=assigned | flagged,
        init=init,
        steps=steps,
        seed=seed,
        augmentation=amounts if augment else augmentation,
        accumulate=accumulate,
        allow_shared_subjects=allow_shared_subjects or None,
        validate_every=validate_every,
        checkpoint_every=checkpoint_every,
        log_every=log_every,
        workers=workers,
        tensorboard=tensorboard or None,
        objective=objective,
        optimizer=optimizer,
        freeze=freeze,
        ema=ema,
        split=split,
        where=where,
        val_split=val_split,
        val_where=val_where,
        clips=parse_assignments(clips),
    )
    build: Any = training.small_config if small else training.TrainConfig
    asked = training.load_config(config, **settings) if config else build(**settings)
    if not alone:
        join_cluster(distributed, coordinator, processes, process_id)
    elif distributed or (coordinator, processes, process_id) != (None, None, None):
        raise InputError(
            "--alone",
            "cannot be combined with --distributed, --coordinator, --processes or --process-id",
        )
    try:
        outcome = training.train(asked, out, overwrite)
    except training.Diverged as error:
        report_error(error)
        return DIVERGED
    if outcome.stopped_by:
        notice(f"{out}: stopped and saved at step {outcome.step}; run the same command to resume")
        return KILLED_BY_SIGNAL + outcome.stopped_by
    if is_leader():
        summary = {key: value for key, value in asdict(outcome).items() if key != "stopped_by"}
        (print_json if json else print_fields)(summary)
    return 0
