from pathlib import Path
from typing import Any

from tyro.conf import UseAppendAction

from rppg_jax.cli.output import print_fields, print_json, report_error
from rppg_jax.console import notice
from rppg_jax.errors import InputError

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
) -> int:
    """Train a model. Run the same command again to go on after a stop.

    Args:
        model: A name, or my_file.py:my_model; a run folder or a .safetensors file is fine-tuned.
        out: The run folder. It is required.
        train: Dataset files or tapes to train on.
        val: Dataset files or tapes by which to choose the best weights.
        simulate: Train on clips simulated inside the step, in place of files.
        condition: With --simulate, a condition's range, such as motion=0,0.5.
        steps: How many steps to take, in place of epochs.
        epochs: By default the model's recipe decides; so too for the next three.
        batch_size: Clips in a step, over all devices.
        learning_rate: The highest learning rate.
        loss: mae, mse, pearson, ce, kl, dynamic, composite, physformer, batch-pearson,
            rhythmformer, rhythmmamba, or my_file.py:my_loss. Without labels: sinc, contrast-phys.
        recipe: Any field of the recipe as KEY=VALUE, such as schedule=cosine.
        set: A model option as KEY=VALUE, such as remat=true.
        augment: flip, noise_levels or colour_temperature, as KEY=VALUE; 0 turns one off.
        init: Start from these weights: a run folder, a file, or a name with shipped weights.
        seed: Of the first weights, the order of the clips, augmentation and dropout; 0 by default.
        accumulate: Work through each batch in this many parts, to save memory.
        allow_shared_subjects: Permit a subject to be in both training and validation.
        validate_every: In steps. By default after each epoch, but no more than 50 times.
        checkpoint_every: In steps, beside the checkpoint every minute.
        log_every: In steps; 10 by default.
        workers: Processes that read the data; by default threads do.
        tensorboard: Also log for TensorBoard, in the run folder.
        distributed: Join a cluster that JAX can detect; srun, mpirun and TPU pods need no flag.
        coordinator: HOST:PORT of process 0, to form a cluster by hand.
        processes: With --coordinator: how many there are.
        process_id: With --coordinator: this one's number, from 0.
        overwrite: Start again, even if the folder holds a run.
        json: Print one JSON object.
        alone: Join no cluster, even under srun or mpirun: each task is a run of its own.
        config: A run's config.json, to repeat that run. Other flags change its settings.
        split: The split of the --train dataset files: train, val or test.
        where: KEY=VALUE or KEY!=VALUE, to select their recordings.
        val_split: As --split, for --val. With --split train, the same file gives its val split.
        val_where: As --where, for --val.
        clips: How to cut dataset files, as KEY=VALUE with the settings of tape: stride_s=1.
        objective: my_file.py:my_objective, a function of the whole batch, in place of the loss.
        optimizer: adam, adamw, nadam, sgd, muon, or an Optax one as my_file.py:my_optimizer.
        augmentation: default, none, sinc, rhythmmamba, or my_file.py:my_function.
        freeze: Do not train the parameters whose paths start with this, such as stem.
        ema: Validate and save a moving average of the weights with this decay, such as 0.999.
    """
    from dataclasses import asdict

    from rppg_jax import training
    from rppg_jax.options import parse_assignments, with_options
    from rppg_jax.simulation import ConditionRanges
    from rppg_jax.training.devices import is_leader, join_cluster

    if out is None:
        raise InputError("train", "--out is required: name the run folder (see rppg train --help)")
    if model is None and config is None:
        raise InputError("train", "name a MODEL, or a run to repeat with --config")
    if augment and augmentation:
        raise InputError("--augment", "changes the default augmentation; leave out --augmentation")
    ranges = with_options(ConditionRanges(), parse_assignments(condition), "--condition")
    amounts = with_options(training.Augmentation(), parse_assignments(augment), "--augment")
    settings = _given(
        model=model,
        train=train,
        val=val,
        simulation=ranges if simulate or condition else None,
        options=parse_assignments(set),
        recipe=parse_assignments(recipe)
        | _given(epochs=epochs, batch_size=batch_size, learning_rate=learning_rate, loss=loss),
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
    asked = training.load_config(config, **settings) if config else training.TrainConfig(**settings)
    if not alone:
        join_cluster(distributed, coordinator, processes, process_id)
    elif distributed or (coordinator, processes, process_id) != (None, None, None):
        raise InputError("--alone", "goes with none of the flags that form a cluster")
    try:
        outcome = training.train(asked, out, overwrite)
    except training.Diverged as error:
        report_error(error)
        return DIVERGED
    if outcome.stopped_by:
        notice(f"{out}: stopped and saved at step {outcome.step}; the same command goes on")
        return KILLED_BY_SIGNAL + outcome.stopped_by
    if is_leader():
        summary = {key: value for key, value in asdict(outcome).items() if key != "stopped_by"}
        (print_json if json else print_fields)(summary)
    return 0
