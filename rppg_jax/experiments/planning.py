"""What an experiment would do, before it does any: its data, runs, disk space and hours."""

import dataclasses
import math
import shutil
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from rppg_jax.data import Part, create_dataset, is_tape, open_dataset
from rppg_jax.data.iterable import Batches
from rppg_jax.experiments.design import Fold, Folds, Variant, as_part
from rppg_jax.experiments.formats import markdown_table, markdown_text
from rppg_jax.experiments.jobs import cause_of
from rppg_jax.experiments.schedule import Scheduled, find_model, remembering, schedule, train_config
from rppg_jax.inference.loading import load
from rppg_jax.inference.predictor import Predictor
from rppg_jax.losses import WHOLE_BATCH
from rppg_jax.models.registry import Architecture, PlainCallable
from rppg_jax.models.spec import ModelSpec
from rppg_jax.training import TrainConfig, time_steps
from rppg_jax.training.plan import count_clips, make_plan
from rppg_jax.training.sources import selections
from rppg_jax.utils.options import options_of

# The best and the last weights, and two checkpoints with two moments of the optimiser each.
WEIGHT_COPIES = 8
RESULT_BYTES_PER_S = 20 * 30
# A CPU's time grows in step with the batch, so no more than this is timed there.
CPU_BATCH_BYTES = 32 << 20

# Gives a model's seconds of inference on one clip.
Timer = Callable[[Any], float]


class Pace(NamedTuple):
    """The time and disk cost of a variant on this device. Times are NaN if not measured.

    Attributes:
        step_s: Seconds per training step; 0 if the variant is not trained.
        clip_s: Seconds of inference per clip.
        run_bytes: The size of one run folder.
    """

    spec: ModelSpec
    step_s: float
    clip_s: float
    run_bytes: int


class PlannedSplit(NamedTuple):
    """The recordings of one split in a `Plan`.

    `recordings` maps each recording's name to its subject. `remark` may compare the split with a
    paper's.
    """

    title: str
    recordings: Mapping[str, str]
    remark: str = ""


class PlannedRow(NamedTuple):
    """The remaining work for one variant. Work shared with an earlier row is counted there.

    Attributes:
        runs: The number of folds times the number of seeds.
        to_train: How many of them must still be trained.
        steps: The total training steps of those runs.
        validated: The total number of clips that they validate on.
        tested_s: The seconds of video still to be tested.
    """

    label: str
    runs: int
    to_train: int
    steps: int
    validated: int
    tested_s: float
    pace: Pace

    @property
    def hours(self) -> float:
        """The estimated time of the remaining work, in hours."""
        spec = self.pace.spec
        windows = 2 * self.tested_s * spec.fps / spec.frames  # They overlap by half.
        inference_s = (self.validated + windows) * self.pace.clip_s
        return (self.steps * self.pace.step_s + inference_s) / 3600

    @property
    def disk_bytes(self) -> int:
        """The estimated disk space of the remaining work."""
        return self.to_train * self.pace.run_bytes + round(self.tested_s * RESULT_BYTES_PER_S)


@dataclass(frozen=True, repr=False)
class Plan:
    """An experiment's splits, runs, and estimated time and disk space. Prints as Markdown.

    `dataset_bytes` is the size of the dataset files that are yet to be written.
    """

    out: Path
    splits: tuple[PlannedSplit, ...]
    rows: tuple[PlannedRow, ...]
    problems: tuple[str, ...] = ()
    dataset_bytes: int = 0

    @property
    def hours(self) -> float:
        """The estimated total time in hours, one run at a time."""
        return sum(row.hours for row in self.rows)

    @property
    def disk_bytes(self) -> int:
        """The estimated total disk space."""
        return self.dataset_bytes + sum(row.disk_bytes for row in self.rows)

    def markdown(self, names: bool = False) -> str:
        """Format the plan as Markdown, listing subjects, or with `names` every recording."""
        out = self.out.absolute()
        free = shutil.disk_usage(next(at for at in (out, *out.parents) if at.exists())).free
        problems = [*self.problems, *["There is not enough disk space."] * (self.disk_bytes > free)]
        blocks = []
        if self.splits:
            blocks.append(markdown_table([_split_cells(split) for split in self.splits]))
            blocks.append(_bullets([_members(split, names) for split in self.splits]))
        if self.rows:
            blocks.append(markdown_table([_row_cells(row) for row in self.rows]))
        datasets = f", {_size(self.dataset_bytes)} of it for datasets" if self.dataset_bytes else ""
        device = f"{jax.local_device_count()} x {jax.devices()[0].device_kind}"
        hours = f"about {_hours(self.hours)} hours on {device}, one run at a time"
        blocks.append(
            f"Runs to train: {sum(row.to_train for row in self.rows)}. "
            f"Disk: about {_size(self.disk_bytes)}{datasets}; {_size(free)} is free. "
            f"Time: {'not measured' if math.isnan(self.hours) else hours}.\n"
        )
        return "\n".join([*blocks, *(["Problems:\n", _bullets(problems)] if problems else [])])

    __repr__ = _repr_markdown_ = markdown


def plan(
    variants: Sequence[Variant],
    out: str | Path = "runs/experiments",
    *,
    folds: Folds = (),
    seeds: int | Sequence[int] = 2,
    timed: bool = True,
    **training: Any,
) -> Plan:
    """Dry-run an experiment: return what `run` would do with these arguments.

    If `timed`, a few steps of each model are run to estimate the time.
    """
    scheduled = schedule(variants, out, folds, seeds, training)
    rows, problems = [], []
    counted: set[Path] = set()
    time_clip = remembering(_clip_s) if timed else None
    for each in scheduled:
        problems += each.notes
        try:
            if each.refusal:
                problems.append(f"{each.variant.label} cannot be run: {each.refusal}")
            else:
                rows.append(_row(each, counted, training, time_clip))
        except Exception as error:
            problems.append(f"{each.variant.label} cannot be run: {cause_of(error)}")
    return Plan(Path(out), _splits(scheduled), tuple(rows), tuple(problems))


def _row(
    each: Scheduled, counted: set[Path], shared: Mapping[str, Any], time_clip: Timer | None
) -> PlannedRow:
    trials = [trial for by_fold in each.trials for trial in by_fold]
    to_train, tested_s = [], 0.0
    for job, result, test, run_plan in trials:
        if run_plan and job.run and job.must_train and job.run not in counted:
            counted.add(job.run)
            to_train.append(run_plan)
        if result not in counted and not result.exists():
            counted.add(result)
            with open_dataset(test.dataset) as dataset:
                chosen = dataset.recordings(test.split, test.where)
                tested_s += sum(float(np.ptp(recording.times_s)) for recording in chosen)
    timed_on = to_train[0].config if to_train else None
    pace = _pace(each.variant, shared, timed_on, time_clip if to_train or tested_s else None)
    validated = sum(
        math.ceil(one.steps / one.validate_every) * count_clips(one.val_sources) for one in to_train
    )
    steps, runs = sum(one.steps for one in to_train), len({trial.result for trial in trials})
    pace = pace if to_train or tested_s else pace._replace(step_s=0.0, clip_s=0.0)
    return PlannedRow(each.variant.label, runs, len(to_train), steps, validated, tested_s, pace)


def measure_pace(variant: Variant, timed: bool = True) -> Pace:
    """Measure a variant's cost on random clips, without needing its data."""
    model, trains = find_model(variant, {})
    if not (trains and timed):
        return _pace(variant, {}, None, _clip_s if timed else None)
    with tempfile.TemporaryDirectory() as scratch:
        noise = _write_noise(Path(scratch, "noise.h5"), model.spec)
        return _pace(variant, {}, train_config(variant, Fold(noise, noise), {}), _clip_s)


def _write_noise(path: Path, spec: ModelSpec) -> Path:
    times_s = np.arange(2 * spec.frames + round(10 * spec.fps)) / spec.fps
    pixels = np.random.default_rng(0).integers(0, 256, (len(times_s), 16, 16, 4), np.uint8)
    attributes = {"subject": "noise", "listed_hr_bpm": 72.0}
    with create_dataset(path, {}) as dataset, dataset.recording("noise", attributes) as recording:
        pulse = np.sin(2 * np.pi * 1.2 * times_s)
        recording.append(times_s, pixels[..., :3], nir=pixels[..., 3:], bvp=pulse)
    return path


def _pace(
    variant: Variant, shared: Mapping[str, Any], config: TrainConfig | None, time_clip: Timer | None
) -> Pace:
    model, trains = find_model(variant, shared)
    leaves = jax.tree.leaves(model.shapes) if trains else []
    run_bytes = WEIGHT_COPIES * sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)
    if time_clip is None:
        return Pace(model.spec, math.nan, math.nan, run_bytes)
    return Pace(model.spec, _step_s(config) if config else 0.0, time_clip(model), run_bytes)


def _step_s(config: TrainConfig) -> float:
    whole = make_plan(config)
    least = 2 if config.objective or whole.recipe.loss in WHOLE_BATCH else 1
    fitting = max(least, CPU_BATCH_BYTES // (4 * math.prod(whole.architecture.spec.clip_shape)))
    if jax.default_backend() != "cpu" or whole.recipe.batch_size <= fitting:
        return time_steps(config)
    fewer = dataclasses.replace(
        config, recipe={**config.recipe, "batch_size": fitting}, accumulate=1
    )
    return time_steps(fewer, steps=2) * whole.recipe.batch_size / fitting


def _clip_s(model: Architecture | PlainCallable | Predictor) -> float:
    if isinstance(model, Architecture):
        variables = jax.tree.map(lambda like: np.full(like.shape, 0.01, like.dtype), model.shapes)
        predictor = load(model.module, variables=variables)
    elif isinstance(model, PlainCallable):
        predictor = load(model.function, **options_of(model.spec))
    else:
        predictor = model
    shape = (predictor.clips_at_once, *predictor.spec.clip_shape)
    clips = np.random.default_rng(0).random(shape, np.float32)
    predictor.batched(clips)
    began_s = time.perf_counter()
    predictor.batched(clips)
    return (time.perf_counter() - began_s) / len(clips)


def _splits(scheduled: Sequence[Scheduled]) -> tuple[PlannedSplit, ...]:
    titles: dict[Part, str] = {}
    for each in scheduled:
        for number, trial in enumerate(each.trials[0] if each.trials else (), 1):
            train, val = selections(trial.plan.config) if trial.plan else ((), ())
            fold = f", fold {number}" if len(each.variant.folds) > 1 else ""
            for role, sources in (("train", train), ("val", val), ("test", [trial.test])):
                files = (as_part(each) for each in sources if not isinstance(each, Batches))
                for part in (p for p in files if not is_tape(p.dataset)):
                    titles.setdefault(part, f"{Path(part.dataset).name}{fold}: {role}")
    return tuple(PlannedSplit(title, _recordings(part)) for part, title in titles.items())


def _recordings(part: Part) -> dict[str, str]:
    with open_dataset(part.dataset, need_labels=False) as dataset:
        return {each.name: each.subject for each in dataset.recordings(part.split, part.where)}


def _split_cells(split: PlannedSplit) -> dict[str, Any]:
    counts = {"Subjects": len(set(split.recordings.values())), "Recordings": len(split.recordings)}
    return {"Split": split.title, **counts, "Expected": split.remark}


def _members(split: PlannedSplit, names: bool) -> str:
    subjects = Counter(split.recordings.values()).items()
    listed = split.recordings if names else [s + f" ({n})" * (n > 1) for s, n in subjects]
    return f"{split.title}: {', '.join(listed) or 'none'}"


def _row_cells(row: PlannedRow) -> dict[str, Any]:
    return {
        "Variant": row.label,
        "Runs": row.runs,
        "To train": row.to_train,
        "Steps": row.steps,
        "Seconds per step": f"{row.pace.step_s:.3g}" if row.pace.step_s > 0 else "",
        "Hours": "" if math.isnan(row.hours) else _hours(row.hours),
        "Disk": _size(row.disk_bytes),
    }


def _bullets(lines: Sequence[str]) -> str:
    return "".join(f"- {markdown_text(line)}\n" for line in lines)


def _hours(hours: float) -> str:
    return f"{hours:.0f}" if hours >= 10 else f"{hours:.2f}"


def _size(count: float) -> str:
    return f"{count / 1e9:.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"
