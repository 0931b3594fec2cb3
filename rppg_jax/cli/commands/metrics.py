from dataclasses import replace
from pathlib import Path
from typing import Any

from rppg_jax.cli.output import BAD_INPUT, print_json, print_table, report_error
from rppg_jax.errors import InputError, suggest
from rppg_jax.eval import PROTOCOLS, Scores
from rppg_jax.eval.protocols import ProtocolName


def run(
    results: list[Path],
    /,
    protocol: ProtocolName = "physbench",
    by: str | None = None,
    bandpass: bool = False,
    tallest_peak: bool = False,
    json: bool = False,
) -> int:
    """Errors of heart rate and HRV in result files.

    Args:
        results: Files that `evaluate` wrote.
        protocol: Whose way of taking rates to follow.
        by: Also score each value of this attribute, such as subject or light.
        bandpass: First filter both waves to the protocol's band.
        tallest_peak: Take the tallest spectral peak as the papers do, even if it is a harmonic.
        json: Print one JSON object a line.
    """
    from rppg_jax.scoring import score_result

    if not results:
        raise InputError("metrics", "no file given; name a RESULT.h5")
    rules = replace(PROTOCOLS[protocol], bandpass=bandpass, check_harmonics=not tallest_peak)
    failed = False
    for path in results:
        try:
            scores = score_result(path, rules)
            groups = _groups(path, scores, by)
        except InputError as error:
            report_error(error)
            failed = True
            continue
        if json:
            print_json(_as_object(path, scores, groups))
        else:
            _print_text(path, scores, {f"{by}={value}": one for value, one in groups.items()})
    return BAD_INPUT if failed else 0


def _groups(path: Path, scores: Scores, key: str | None) -> dict[str, Scores]:
    if key is None:
        return {}
    if key not in (known := scores.attribute_names):
        mend = suggest(key, known) if known else "leave out --by"
        raise InputError(path, f"no recording has the attribute '{key}'; {mend}")
    return scores.by(key)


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
    print(f"\nskipped {len(scores.skipped)} of {len(scores.recordings)} recordings")
    for name, cause in scores.skipped.items():
        print(f"  {name}: {cause}")
    print()
