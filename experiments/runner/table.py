"""Run a script's variants as its flags ask, and print and save the table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from experiments.runner.setup import Setup
from rppg_jax import InputError, experiments
from rppg_jax.eval import PROTOCOLS, Protocol
from rppg_jax.experiments import Level, Row, Variant, csv_table

METRICS = {
    "mae_bpm": "MAE",
    "rmse_bpm": "RMSE",
    "pearson_r": "Rate r",
    "sd_bpm": "SD",
    "waveform_r": "Wave r",
}

Named = TypeVar("Named")


def chosen(setup: Setup, rows: Sequence[Named]) -> list[Named]:
    """The rows that --only keeps."""
    words = [{str(getattr(row, key)) for key in ("name", "model", "group")} - {""} for row in rows]
    known = set().union(*words)
    for word in setup.only:
        if word not in known:
            raise InputError("--only", f"no row '{word}'; choose from {', '.join(sorted(known))}")
    pairs = zip(rows, words, strict=True)
    return [row for row, its in pairs if not setup.only or its & set(setup.only)]


def _stem(setup: Setup, name: str) -> str:
    kind = "-simulated" if setup.simulated else "-shrunk" if setup.shrunk else ""
    return str(setup.out / f"{name}{kind}")


def save(setup: Setup, name: str, text: str, rows: Sequence[Mapping[str, Any]]) -> None:
    """Print the Markdown, and write it and the CSV to the output folder."""
    setup.out.mkdir(parents=True, exist_ok=True)
    for suffix, content in (("md", text), ("csv", csv_table(rows))):
        Path(f"{_stem(setup, name)}.{suffix}").write_text(content, encoding="utf-8")
    print(text)


def run(
    setup: Setup,
    name: str,
    variants: Sequence[Variant],
    protocol: str | Protocol = "physbench",
    level: Level = "video",
    *,
    title: str = "",
    metrics: Sequence[str] = tuple(METRICS),
    departures: Sequence[str] = (),
) -> list[Row]:
    """Run the variants, then print and save their table.

    With a protocol given by name, heart rate is the highest spectral peak, as in the papers. If a
    run fails, the table is saved without it, and then its error is raised.
    """
    variants = chosen(setup, variants)
    asked = [setup.limited(setup.sized(variant)) for variant in variants]
    if setup.plan:
        plan = experiments.plan(asked, setup.out, seeds=setup.seeds, timed=setup.timed)
        print(plan.markdown(setup.names))
        return []
    if isinstance(protocol, str):
        protocol = replace(PROTOCOLS[protocol], check_harmonics=False)
    how = {"protocol": protocol, "level": level, "jobs": setup.jobs, "executor": setup.executor()}
    table = experiments.run(asked, setup.out, seeds=setup.seeds, **how)
    size = "Scaled-down models." if setup.is_shrunk else ""
    length = f"{setup.steps} steps." if setup.steps else ""
    caption = " ".join(filter(None, [title, table.caption, size, length]))
    listed = tuple(dict.fromkeys([*departures, *table.departures]))
    table = replace(table, caption=caption, metrics=tuple(metrics), departures=listed)
    table.save(_stem(setup, name))
    print(table.markdown())
    for label, causes in table.failures.items():
        raise InputError(label, f"failed: {causes[0]}")
    return [row._replace(variant=variant) for row, variant in zip(table, variants, strict=True)]
