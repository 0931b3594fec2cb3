import functools
from dataclasses import asdict
from pathlib import Path

from rppg_jax.cli.output import BAD_INPUT, print_fields, print_json, print_table, report_error
from rppg_jax.cli.vitals_text import HRV_WARNING, readable, require_outputs
from rppg_jax.utils.console import notice, progress
from rppg_jax.utils.errors import InputError


def run(
    waves: list[Path],
    /,
    fs: float | None = None,
    column: str | None = None,
    json: bool = False,
    rates: Path | None = None,
    plot: Path | None = None,
    overwrite: bool = False,
) -> int:
    """Compute heart rate, HRV and signal quality from a waveform in a CSV or .npy file.

    Args:
        waves: Waveform files of times and values, such as those from `rppg predict --out`.
        fs: The sampling rate in Hz, for a file without timestamps.
        column: The waveform's column, by name or by number from 1. By default it is detected.
        json: Print one JSON object per file.
        rates: Write the heart rate over time, with its 90% confidence interval, to this CSV file.
        plot: Plot the waveform and the heart rate over time to this PNG file.
        overwrite: Replace the CSV file and the plot if they exist.
    """
    from rppg_jax.eval import measure_vitals, rate_over_time
    from rppg_jax.tables.waves import read_named_wave, typed_column, write_rates

    if not waves:
        raise InputError("vitals", "no file given; name a WAVE.csv")
    outputs = [path for path in (rates, plot) if path]
    if outputs and len(waves) > 1:
        raise InputError("vitals", "--rates and --plot need a single input file")
    require_outputs(outputs, waves, overwrite)
    if plot:
        from rppg_jax.report.plots import plot_pulse, require_picture_name

        require_picture_name(plot)
    rows = []
    for path in waves:
        try:
            times_s, wave, name = read_named_wave(path, fs, typed_column(column))
        except InputError as error:
            report_error(error)
            continue
        vitals = measure_vitals(times_s, wave)
        rows.append({"file": str(path), **asdict(vitals), "column": name})
        if outputs:
            watch = functools.partial(progress, label="rates", unit="window")
            series = rate_over_time(times_s, wave, watch=watch)
            if rates:
                write_rates(rates, series, overwrite)
            if plot:
                plot_pulse(times_s, wave, vitals, series, path.name, plot, overwrite)
    if json:
        for row in rows:
            print_json(row)
    elif len(rows) == 1:
        print_fields(readable(rows[0]))
    elif rows:
        print_table([readable(row, brief=True) for row in rows])
        if not all(row["hrv_reliable"] for row in rows):
            notice(f"Where hrv_reliable is no, {HRV_WARNING}.")
    return 0 if len(rows) == len(waves) else BAD_INPUT
