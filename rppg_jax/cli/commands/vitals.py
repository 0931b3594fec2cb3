from dataclasses import asdict
from pathlib import Path

from rppg_jax.cli.output import BAD_INPUT, print_fields, print_json, print_table, report_error
from rppg_jax.errors import InputError


def run(
    waves: list[Path], /, fs: float | None = None, column: str | None = None, json: bool = False
) -> int:
    """Heart rate, HRV and quality of a pulse wave in a CSV or .npy file.

    Args:
        waves: Tables of times and values, such as `predict --out` writes.
        fs: Samples a second, for a file without times.
        column: The wave's column, by name or by number from 1, where that is not evident.
        json: Print one JSON object a line.
    """
    from rppg_jax.eval import measure_vitals
    from rppg_jax.waves import read_named_wave, typed_column

    if not waves:
        raise InputError("vitals", "no file given; name a WAVE.csv")
    chosen = typed_column(column)
    rows = []
    for path in waves:
        try:
            times_s, wave, name = read_named_wave(path, fs, chosen)
            rows.append(
                {"file": str(path), **asdict(measure_vitals(times_s, wave)), "column": name}
            )
        except InputError as error:
            report_error(error)
    if json:
        for row in rows:
            print_json(row)
    elif len(rows) == 1:
        print_fields(rows[0])
    elif rows:
        print_table(rows)
    return 0 if len(rows) == len(waves) else BAD_INPUT
