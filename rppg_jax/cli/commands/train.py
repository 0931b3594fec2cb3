from pathlib import Path

from tyro.conf import UseAppendAction

from rppg_jax.cli.output import print_fields, print_json, report_error
from rppg_jax.console import notice
from rppg_jax.errors import InputError

DIVERGED = 1
KILLED_BY_SIGNAL = 128


def run(
    model: str,
    /,
    out: Path,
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
    seed: int = 0,
    accumulate: int = 1,
    allow_shared_subjects: bool = False,
    validate_every: int | None = None,
    checkpoint_every: int | None = None,
    log_every: int = 10,
    workers: int = 0,
    tensorboard: bool = False,
    distributed: bool = False,
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
    overwrite: bool = False,
    json: bool = False,
    alone: bool = False,
) -> int:
    """Train a model. Run the same command again to go on after a stop.

    Args:
        model: A name, or my_file.py:my_model; a run folder or a .safetensors file is fine-tuned.
        out: The run folder.
        train: Tapes to train on.
        val: Tapes by which to choose the best weights.
        simulate: Train on clips simulated inside the step, in place of tapes.
        condition: With --simulate, a condition's range, such as motion=0,0.5.
        steps: How many steps to take, in place of epochs.
        epochs: By default the model's recipe decides; so too for the next three.
        batch_size: Clips in a step, over all devices.
        learning_rate: The highest learning rate.
        loss: mae, mse, pearson, ce, kl, dynamic, composite, or my_file.py:my_loss.
        recipe: Any field of the recipe as KEY=VALUE, such as schedule=cosine.
        set: A model option as KEY=VALUE, such as remat=true.
        augment: flip, noise_levels or colour_temperature, as KEY=VALUE; 0 turns one off.
        init: Start from these weights: a run folder, a file, or a name with shipped weights.
        seed: Of the first weights, the order of the clips, augmentation and dropout.
        accumulate: Work through each batch in this many parts, to save memory.
        allow_shared_subjects: Permit a subject to be in both training and validation.
        validate_every: In steps. By default after each epoch, but no more than 50 times.
        checkpoint_every: In steps, beside the checkpoint every minute.
        log_every: In steps.
        workers: Processes that read the tapes; with 0, threads do.
        tensorboard: Also log for TensorBoard, in the run folder.
        distributed: Join a cluster that JAX can detect; srun, mpirun and TPU pods need no flag.
        coordinator: HOST:PORT of process 0, to form a cluster by hand.
        processes: With --coordinator: how many there are.
        process_id: With --coordinator: this one's number, from 0.
        overwrite: Start again, even if the folder holds a run.
        json: Print one JSON object.
        alone: Join no cluster, even under srun or mpirun: each task is a run of its own.
    """
    from dataclasses import asdict

    from rppg_jax import training
    from rppg_jax.options import parse_assignments, with_options
    from rppg_jax.simulation import ConditionRanges
    from rppg_jax.training.devices import is_leader, join_cluster

    named = {
        "epochs": epochs,
        "batch_size": batch_size,
        "learning_rate": learning_rate,
        "loss": loss,
    }
    ranges = with_options(ConditionRanges(), parse_assignments(condition), "--condition")
    config = training.TrainConfig(
        model,
        train,
        val,
        simulation=ranges if simulate or condition else None,
        options=parse_assignments(set),
        recipe=parse_assignments(recipe) | {k: v for k, v in named.items() if v is not None},
        init=init,
        steps=steps,
        seed=seed,
        augmentation=with_options(training.Augmentation(), parse_assignments(augment), "--augment"),
        accumulate=accumulate,
        allow_shared_subjects=allow_shared_subjects,
        validate_every=validate_every,
        checkpoint_every=checkpoint_every,
        log_every=log_every,
        workers=workers,
        tensorboard=tensorboard,
    )
    if not alone:
        join_cluster(distributed, coordinator, processes, process_id)
    elif distributed or (coordinator, processes, process_id) != (None, None, None):
        raise InputError("--alone", "goes with none of the flags that form a cluster")
    try:
        outcome = training.train(config, out, overwrite)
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
