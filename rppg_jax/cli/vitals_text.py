"""What `predict` and `vitals` share: their words for people, and the check of their outputs."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from rppg_jax.utils.errors import InputError
from rppg_jax.utils.files import require_distinct, require_new

HRV_WARNING = "do not use SDNN, RMSSD or pNN50"


def readable(fields: Mapping[str, Any], brief: bool = False) -> dict[str, Any]:
    """The fields with the interval beside the rate, and each verdict beside what it judges."""
    shown = dict(fields)
    low_bpm, high_bpm = fields["hr_interval_bpm"]
    shown["hr_interval_bpm"] = None if math.isnan(low_bpm) else f"{low_bpm:.1f} to {high_bpm:.1f}"
    if not (fields["hrv_reliable"] or brief):
        why = (
            "the beats are too few, or too noisy"
            if fields["reliable"]
            else "the heart rate is unreliable"
        )
        shown["hrv_reliable"] = f"no: {why}; {HRV_WARNING}"
    order = list(shown)
    moves = [("hr_interval_bpm", "hr_bpm"), ("hrv_reliable", "pnn50_percent")]
    for name, after in moves if brief else [*moves, ("doubt", "reliable")]:
        order.remove(name)
        order.insert(order.index(after) + 1, name)
    return {name: shown[name] for name in order}


def require_outputs(outputs: Sequence[Path], inputs: Sequence[Path], overwrite: bool) -> None:
    """Refuse, before any work, outputs that would replace an input, each other or an old file."""
    for path in outputs:
        require_distinct(require_new(path, overwrite), *inputs)
        if sum(other.resolve() == path.resolve() for other in outputs) > 1:
            raise InputError(path, "is named for two outputs; give each its own file")
