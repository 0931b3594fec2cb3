"""Run what is not yet finished, and make the table."""

import functools
import importlib.util
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, get_args

from rppg_jax.eval import Protocol
from rppg_jax.eval.protocols import find_protocol
from rppg_jax.experiments.design import Folds, Variant
from rppg_jax.experiments.execution import execute, share_gpu_memory
from rppg_jax.experiments.jobs import Failures, cause_of
from rppg_jax.experiments.rows import Level, Row, Scored, paired_difference, summarize
from rppg_jax.experiments.schedule import Scheduled, pending_jobs, schedule
from rppg_jax.experiments.table import Table
from rppg_jax.report.entries import Entry, load_entry
from rppg_jax.utils.errors import InputError


def run(
    variants: Sequence[Variant],
    out: str | Path = "runs/experiments",
    *,
    folds: Folds = (),
    seeds: int | Sequence[int] = 2,
    protocol: str | Protocol = "physbench",
    level: Level = "video",
    jobs: int = 0,
    executor: Any = None,
    **training: Any,
) -> Table:
    """Train and test each variant on each fold with each seed, and return the results table.

    Work that is already finished in `out` is reused. A failed run is listed in the table and in
    `table.failures`, and the others continue.

    Args:
        variants: The configurations to compare, one per row.
        out: The folder for runs and results. Experiments that share it share finished work.
        folds: For the variants that have none: a dataset file to use `by_split`, or `Fold`s.
        seeds: The number of seeds, or a list of them.
        protocol: The evaluation protocol, or its name.
        level: Score each "video", or each "window" of the protocol.
        jobs: The number of parallel runs, each in its own process. With 0, they run one by one in
            this process or, with an `executor`, are all submitted at once.
        executor: A submitit executor, such as one for Slurm.
        **training: `TrainConfig` fields for every variant that is trained. A variant's own take
            precedence.
    """
    rules = find_protocol(protocol)
    if level not in get_args(Level):
        raise InputError("level", f"must be video or window, not {level!r}")
    if jobs < 0:
        raise InputError("--jobs", f"must be 0 or more, not {jobs}")
    if jobs and executor is None:
        if not importlib.util.find_spec("submitit"):
            raise InputError("--jobs", "needs the extra: pip install '.[submitit]'")
        share_gpu_memory()
    scheduled = schedule(variants, out, folds, seeds, training)
    failures = execute(pending_jobs(scheduled), Path(out).absolute() / "logs", jobs, executor)
    score = functools.cache(load_entry)
    rows, notes = [], []
    references: dict[str, Scored] = {}
    simulated = False
    for each in scheduled:
        own = each.variant.protocol or rules
        row, scored = _row(each, failures, functools.partial(score, protocol=own), level)
        if row.variant.group in references:
            reference = references[row.variant.group]
            row = row._replace(difference=paired_difference(scored, reference, level))
        references.setdefault(row.variant.group, scored)
        rows.append(row)
        notes += [*each.notes, *_failure_notes(row, len(each.trials))]
        simulated |= any(entry.simulated for entries in scored for entry in entries)
    count = seeds if isinstance(seeds, int) else len(seeds)
    seeded = any(len(set(row.results)) > 1 or any(row.runs) for row in rows)
    spread = f"; mean ± standard deviation over {count} seeds" if count > 1 else "; 1 seed"
    caption = f"Errors in bpm per {level}, {rules.name} protocol{spread * seeded}."
    caption = f"Simulated data. {caption}" if simulated else caption
    departures = tuple(dict.fromkeys(line for row in rows for line in row.variant.departures))
    return Table(
        tuple(rows), caption, notes=tuple(notes), departures=departures, simulated=simulated
    )


def _row(
    scheduled: Scheduled, failures: Failures, score: Callable[[Path], Entry], level: Level
) -> tuple[Row, Scored]:
    causes = [scheduled.refusal] if scheduled.refusal else []
    whole, scored = [], []
    for trials in scheduled.trials:
        if missing := [trial.result for trial in trials if not trial.result.exists()]:
            causes += [failures.get(result, f"{result} is missing") for result in missing]
            continue
        try:
            scored.append([score(trial.result) for trial in trials])
        except InputError as error:
            causes.append(cause_of(error))
        else:
            whole.append(trials)
    row = summarize(scheduled.variant, scored, level)._replace(
        results=tuple(tuple(trial.result for trial in trials) for trials in whole),
        runs=tuple(tuple(trial.job.run for trial in trials if trial.job.run) for trials in whole),
        failures=tuple(dict.fromkeys(causes)),
    )
    return row, scored


def _failure_notes(row: Row, seeds: int) -> list[str]:
    if not row.failures:
        return []
    share = f" in {seeds - len(row.results)} of {seeds} seeds" if row.results else ""
    return [f"{row.variant.label} failed{share}: {row.failures[0]}"]
