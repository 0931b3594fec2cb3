from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

from tyro.conf import UseAppendAction, arg

from rppg_jax.cli.output import BAD_INPUT, format_cell, print_json, print_table, report_error
from rppg_jax.eval import PROTOCOLS, Protocol, Scores
from rppg_jax.eval.agreement import STANDARD_ERRORS
from rppg_jax.eval.protocols import find_protocol
from rppg_jax.utils.errors import InputError, suggest

Names = Annotated[
    UseAppendAction[tuple[tuple[str, ...], ...]],
    arg(metavar="NAME [NAME ...]", help_behavior_hint="(default: physbench)"),
]


def run(
    results: list[Path],
    /,
    protocol: Names = (),
    by: UseAppendAction[tuple[str, ...]] = (),
    bandpass: bool = False,
    tallest_peak: bool = False,
    json: bool = False,
    band_hz: tuple[float, float] | None = None,
    fps: float | None = None,
    filter_prediction: bool = False,
    listed_rate: bool = False,
) -> int:
    """Compute heart rate and HRV errors (MAE, RMSE, Pearson r) from result files.

    Args:
        results: Result files from `rppg evaluate`.
        protocol: The evaluation protocol, which sets how heart rate is estimated: physbench,
            biformer, repss, toolbox or toolbox-peak. Several are shown side by side.
        by: Also report the metrics for each value of this attribute, such as subject or light.
            With several, for each combination.
        bandpass: Band-pass filter the predicted and reference waveforms to the protocol's band
            first.
        tallest_peak: Use the highest spectral peak as the papers do, even if it is a harmonic.
        json: Print one JSON object per line, for each file and protocol.
        band_hz: Override the protocol's frequency band, as LOW HIGH in Hz. The rPPG-Toolbox paper
            uses 0.75 2.5.
        fps: The frame rate that the toolbox protocols assume, in frames per second. By default the
            standard frame rate nearest to each recording's own.
        filter_prediction: Band-pass filter only the prediction first, as PhysBench's code does.
        listed_rate: Use each video's listed_hr_bpm attribute, such as VIPL-HR's gt_HR.csv, as the
            ground truth heart rate.
    """
    from rppg_jax.data.scoring import score_result

    protocols, more_results = _named([(protocol,)] if isinstance(protocol, str) else protocol)
    if not (results := [*results, *more_results]):
        raise InputError("metrics", "no file given; name a RESULT.h5")
    switches = {"bandpass": bandpass, "tallest_peak": tallest_peak, "listed_rate": listed_rate}
    protocols = [each.switched(**switches) for each in protocols]
    protocols = _adjusted(protocols, band_hz, fps, filter_prediction)
    keys = list(dict.fromkeys([by] if isinstance(by, str) else by or ()))
    prefix = f"{keys[0]}=" if len(keys) == 1 else ""
    failed = False
    for path in results:
        try:
            scores = [score_result(path, rules) for rules in protocols]
            groups = [_groups(path, each, keys) for each in scores]
        except InputError as error:
            report_error(error)
            failed = True
            continue
        if json:
            for each, its_groups in zip(scores, groups, strict=True):
                print_json(_as_object(path, each, its_groups))
        elif len(scores) == 1 and not protocols[0].by_frame:
            _print_text(path, scores[0], {prefix + key: one for key, one in groups[0].items()})
        else:
            _print_side_by_side(f"{path}: {scores[0].model}", scores)
            for key in groups[0]:
                _print_side_by_side(f"{path}: {prefix}{key}", [each[key] for each in groups])
    return BAD_INPUT if failed else 0


def _named(flags: Sequence[Sequence[str]]) -> tuple[list[Protocol], list[Path]]:
    """The protocols, and the files: `--protocol` takes every word up to the next flag."""
    names, files = [], []
    for words in flags:
        if not words:
            raise InputError("--protocol", f"needs a name; choose from {', '.join(PROTOCOLS)}")
        for at, word in enumerate(words):
            if at and word not in PROTOCOLS and (Path(word).suffix or Path(word).exists()):
                files.append(Path(word))
            else:
                names += word.split(",")
    return [find_protocol(name) for name in dict.fromkeys(names or ["physbench"])], files


def _adjusted(
    protocols: list[Protocol],
    band_hz: tuple[float, float] | None,
    fps: float | None,
    filter_prediction: bool,
) -> list[Protocol]:
    """Each with the flags that apply to it. A flag that applies to none is refused."""
    if fps is not None and not any(each.by_frame for each in protocols):
        raise InputError(
            "--fps", "applies only to the toolbox protocols; the others use the timestamps"
        )
    if filter_prediction and all(each.by_frame for each in protocols):
        raise InputError(
            "--filter-prediction",
            "cannot be combined with the toolbox protocols, which have their own filter",
        )
    if band_hz and not (0.1 <= band_hz[0] < 1.9 and band_hz[0] + 0.1 <= band_hz[1] <= 10):
        raise InputError(
            "--band-hz", "must be LOW HIGH in Hz, with LOW from 0.1 to 1.9 and HIGH up to 10"
        )
    if band_hz:
        protocols = [replace(each, low_hz=band_hz[0], high_hz=band_hz[1]) for each in protocols]
    try:
        return [
            replace(one, fps=fps)
            if one.by_frame
            else replace(one, filter_prediction=filter_prediction)
            for one in protocols
        ]
    except ValueError as error:
        raise InputError("--fps", str(error)) from None


def _groups(path: Path, scores: Scores, keys: Sequence[str]) -> dict[str, Scores]:
    for key in keys:
        if key not in (known := scores.attribute_names):
            hint = suggest(key, known) if known else "leave out --by"
            raise InputError(path, f"no recording has the attribute '{key}'; {hint}")
    return scores.by(*keys) if keys else {}


def _as_object(path: Path, scores: Scores, groups: dict[str, Scores]) -> dict[str, Any]:
    whole = {"file": path, "model": scores.model, "protocol": scores.protocol.name}
    by_value = {"groups": {value: one.summary() for value, one in groups.items()}} if groups else {}
    return whole | scores.summary() | by_value


def _print_text(path: Path, scores: Scores, groups: dict[str, Scores]) -> None:
    summaries = {name: one.summary() for name, one in ({"all": scores} | groups).items()}
    print(f"{path}: {scores.model}, {scores.protocol.name} protocol\n")
    print_table(
        [
            {"recordings": name, "per": level, **summary[level]}
            for level in ("video", "window")
            for name, summary in summaries.items()
        ]
    )
    print()
    wave_keys = ("waveform_r", "snr_db", "coverage")
    print_table(
        [
            {"recordings": name, **summary["hrv"], **{key: summary[key] for key in wave_keys}}
            for name, summary in summaries.items()
        ]
    )
    print()
    _print_skipped(scores)
    print()


def _print_side_by_side(title: str, scores: Sequence[Scores]) -> None:
    columns = {each.protocol.name: _figures(each) for each in scores}
    keys = max(columns.values(), key=len)
    print(f"{title}\n")
    print_table(
        [
            {
                "per": per,
                "figure": key,
                **{name: one.get((per, key)) for name, one in columns.items()},
            }
            for per, key in keys
        ]
    )
    print(
        "\n+/- is the standard error, as rPPG-Toolbox computes it"
        if any(s.protocol.by_frame for s in scores)
        else ""
    )
    for each in scores:
        _print_skipped(each, f"{each.protocol.name} ")
    print()


def _figures(scores: Scores) -> dict[tuple[str, str], str]:
    summary, figures = scores.summary(), {}
    summary["video"] |= {key: summary[key] for key in ("snr_db", "waveform_r", "coverage")}
    for per in ("video", "window", "hrv"):
        for key, value in summary[per].items():
            if key not in STANDARD_ERRORS.values():
                error = summary[per].get(STANDARD_ERRORS.get(key))
                shown = [value] if error is None else [value, error]
                figures[per, key] = " +/- ".join(map(format_cell, shown))
    return figures


def _print_skipped(scores: Scores, prefix: str = "") -> None:
    print(f"{prefix}skipped {len(scores.skipped)} of {len(scores.recordings)} recordings")
    for name, cause in scores.skipped.items():
        print(f"  {name}: {cause}")
