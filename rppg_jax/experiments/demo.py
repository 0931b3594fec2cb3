"""The main job in a few minutes: simulate, cut tapes, train, evaluate, and compare."""

from pathlib import Path

import numpy as np

from rppg_jax.data.result import read_results
from rppg_jax.data.scoring import score_result
from rppg_jax.data.tape import TapeConfig, write_tape
from rppg_jax.eval import Scores
from rppg_jax.inference.evaluation import evaluate
from rppg_jax.models.registry import find_model
from rppg_jax.report.plots import plot_comparison
from rppg_jax.simulation import ConditionRanges
from rppg_jax.simulation.dataset import SimulationConfig, write_simulated_dataset
from rppg_jax.training import TrainConfig, train
from rppg_jax.utils.console import notice
from rppg_jax.utils.errors import InputError

MODEL = "seq-rppg"
# Every skin tone, and the milder half of all else: a minute of training cannot master the rest.
CONDITIONS = ConditionRanges(
    pulse_percent=(0.3, 0.6),
    dimness=(0, 0.5),
    motion=(0, 0.5),
    expression=(0, 0.5),
    compression=(0, 0.5),
)
OPTIONS = {"temporal_norm": True}
RECIPE = {
    "loss": "mse",
    "optimizer": "muon",
    "learning_rate": 4e-3,
    "batch_size": 16,
    "schedule": "cosine",
}
BASELINES = ("pos", "chrom")
# Marks a folder as the demo's, whose files it may then reuse and replace.
MARKER = ".rppg-demo"


def run_demo(out: Path, subjects: int, steps: int) -> tuple[dict[str, Scores], Path]:
    """The scores and their plot. A stage whose file is there is skipped, so a rerun resumes."""
    _claim(out, f"--subjects {subjects} --steps {steps}")
    dataset, run = out / "dataset.h5", out / "run"
    notice(f"1/4 Simulating {subjects} subjects")
    if not dataset.exists():
        simulation = SimulationConfig(subjects, seconds=20, size=24, ranges=CONDITIONS)
        write_simulated_dataset(dataset, simulation)

    notice("2/4 Preprocessing training clips, split by subject")
    tapes = {split: out / f"{split}.h5" for split in ("train", "val")}
    for split, tape in tapes.items():
        if not tape.exists():
            write_tape([dataset], find_model(MODEL, OPTIONS).spec, tape, TapeConfig(split))

    notice(f"3/4 Training Seq-rPPG for {steps} steps")
    config = TrainConfig(
        MODEL,
        train=(tapes["train"],),
        val=(tapes["val"],),
        options=OPTIONS,
        recipe=RECIPE,
        steps=steps,
        validate_every=50,
    )
    if train(config, run).stopped_by:
        raise KeyboardInterrupt

    notice("4/4 Evaluating on unseen subjects")
    results = {}
    for name in (MODEL, *BASELINES):
        model = run if name == MODEL else name
        results[name] = out / f"result-{name}.h5"
        evaluate(model, dataset, results[name], split="test", overwrite=True)
    scores = {name: score_result(path) for name, path in results.items()}
    return scores, _plot(out / "demo.png", scores, results)


def _claim(out: Path, settings: str) -> None:
    marker = out / MARKER
    if marker.exists():
        if (before := marker.read_text(encoding="utf-8")) != settings:
            raise InputError(out, f"holds a demo made with {before}; choose another --out")
        return
    ours = ("dataset.h5", "train.h5", "val.h5", "run", "demo.png", "result-*.h5")
    if out.is_file() or any(any(out.glob(pattern)) for pattern in ours):
        raise InputError(out, "holds files that the demo would replace; choose another --out")
    out.mkdir(parents=True, exist_ok=True)
    marker.write_text(settings, encoding="utf-8")


def _plot(path: Path, scores: dict[str, Scores], results: dict[str, Path]) -> Path:
    ranked = sorted(scores[MODEL].recordings, key=lambda row: np.nan_to_num(row.waveform_r))
    median = ranked[len(ranked) // 2].name
    examples = {
        name: next(each for each in read_results(result) if each.name == median)
        for name, result in results.items()
    }
    title = "Unseen simulated subjects: the median subject's waveform, and all heart rates"
    plot_comparison(scores, examples, title, path)
    return path
