"""Each model's errors on pulses planted in portraits, by codec and by measured skin tone.

python -m experiments.portraits PORTRAITS skinmix skinmix-v1 pos facephys.safetensors

PORTRAITS is a folder of .jpg photographs. Never train on these clips. Choose weights and
thresholds with `--half pick`; the other half of the faces is for reporting.
"""

from collections import defaultdict
from pathlib import Path

import numpy as np
import tyro

import rppg_jax
from experiments.model_card import WRONG_BPM, Answer, judge, summary
from experiments.portraits.clips import CODECS, Half, bench_clips, shares_crops
from experiments.portraits.planting import pulse
from rppg_jax.cli import progress
from rppg_jax.experiments import markdown_table


def skin_tone(ita_degrees: float) -> str:
    if ita_degrees > 41:
        return "light (ITA above 41)"
    return "medium (ITA 10 to 41)" if ita_degrees > 10 else "dark (ITA below 10)"


def _wrong_and_r(answers: list[Answer]) -> str:
    wrong = sum(not answer.error_bpm <= WRONG_BPM for answer in answers)
    r = np.nan_to_num([answer.waveform_r for answer in answers]).mean()
    return f"{wrong} of {len(answers)}, r {r:.2f}"


def main(
    portraits: Path,
    models: list[str],
    /,
    half: Half = "report",
    takes: int = 3,
    pulseless_takes: int = 1,
    codecs: tuple[str, ...] = tuple(CODECS),
    cache: Path = Path("portrait-bench"),
    detector: str = "mediapipe",
) -> None:
    """Film each face `takes` times with a pulse, and `pulseless_takes` times without."""
    if unknown := set(codecs) - set(CODECS):
        raise rppg_jax.InputError("--codecs", f"no {min(unknown)}; there are {', '.join(CODECS)}")
    predictors = {model: rppg_jax.load(model) for model in models}
    # The cache holds only the waves of the others, which is too little to judge `reliable` by.
    trusted = [model for model in models if shares_crops(predictors[model])]
    clips = list(bench_clips(portraits, cache, half, takes, pulseless_takes, codecs, detector))
    answers: dict[tuple[str, str], list[Answer]] = defaultdict(list)
    for clip in progress(clips, label="portraits", unit="clip"):
        take, tone = clip.source.take, skin_tone(clip.source.portrait.ita_degrees)
        for model in trusted if clip.pulseless else models:
            vitals, wave = clip.read(predictors[model])
            answer = judge(vitals, take.times_s, wave, pulse(take))
            for case in ["no pulse"] if clip.pulseless else [clip.codec, tone]:
                answers[model, case].append(answer)
    tones = [tone for tone in map(skin_tone, (90, 30, -90)) if (models[0], tone) in answers]
    print(f"Rates off by over {WRONG_BPM:g} bpm, and the mean waveform r:\n")
    rows = [
        {"Case": case, **{model: _wrong_and_r(answers[model, case]) for model in models}}
        for case in (*codecs, *tones)
    ]
    print(markdown_table(rows))
    for model in trusted:
        cases = [*codecs, *["no pulse"] * bool(pulseless_takes)]
        rows = [{"Case": c, **summary(answers[model, c], c == "no pulse")} for c in cases]
        print(f"{model}:\n\n{markdown_table(rows)}")


if __name__ == "__main__":
    tyro.cli(main)
