"""The offset between the pulse in a video and its reference, and how far to trust it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from data_tools.audit.candidates import Pair, Shift, find_candidates, find_drift
from data_tools.audit.evidence import weigh
from data_tools.audit.jumps import steadiness
from data_tools.audit.matching import match_probability
from data_tools.audit.rhythm import read_rhythm
from rppg_jax.eval.sampling import Wave

Status = Literal["sure", "ambiguous", "no_match", "unsteady", "out_of_range", "no_signal"]

# Offsets this far beyond the range compete too, or one of them would pass for one inside it.
GUARD_S = 2.0
MIN_MATCH_PROBABILITY = 0.2
# A jump is named only if there is likelier an offset than none.
_LIKELY = 0.5


@dataclass(frozen=True)
class Offset:
    """The estimated time offset of a reference waveform from its video.

    The estimate is reliable only if `status` is `sure`.

    Attributes:
        offset_s: The offset, positive if the reference is late; at the first frame, if it drifts.
        confidence: The probability that the offset is on the right beat, with the right polarity.
        drift_ppm: The growth of the offset, in microseconds per second.
    """

    status: Status
    offset_s: float = np.nan
    confidence: float = 0.0
    drift_ppm: float = 0.0
    inverted: bool = False
    runner_up_s: float = np.nan

    @property
    def shift(self) -> Shift:
        """The offset, drift and polarity as a `Shift`."""
        return Shift(self.offset_s, self.drift_ppm / 1e6, self.inverted)


def measure_offset(
    times_s: Wave,
    video: Wave,
    reference: Wave,
    max_offset_s: float = 3.0,
    min_confidence: float = 0.95,
) -> Offset:
    """Estimate the time offset between a video's pulse waveform and the reference.

    Args:
        times_s: The sample times, in seconds.
        video: The waveform from the video, with a value or NaN at each time.
        reference: The reference waveform at the same times.
        max_offset_s: The largest offset to search for in either direction, in seconds.
        min_confidence: The confidence threshold for the status `sure`.
    """
    seen, felt = (read_rhythm(times_s - times_s[0], wave) for wave in (video, reference))
    if seen is None or felt is None:
        return Offset("no_signal")
    pair, reach_s = Pair(seen, felt), max_offset_s + GUARD_S
    candidates = find_candidates(pair, find_drift(pair, reach_s), reach_s)
    if not candidates:
        return Offset("no_signal")
    probabilities, dissent = weigh(pair, candidates)
    first, *others = np.argsort(-probabilities)
    best = candidates[first]
    related = match_probability(pair, best)
    if related < MIN_MATCH_PROBABILITY:
        return Offset("no_match")
    # A lone candidate has beaten nothing.
    if_steady = related * float(probabilities[first]) if others else 0.0
    steady = steadiness(pair, best, reach_s, dissent)
    confidence = if_steady * steady
    status: Status = "sure"
    if steady < _LIKELY < if_steady:
        status = "unsteady"
    elif confidence < min_confidence:
        status = "ambiguous"
    elif abs(best.offset_s) > max_offset_s:
        status = "out_of_range"
    runner_up_s = candidates[others[0]].offset_s if others else np.nan
    return Offset(status, best.offset_s, confidence, 1e6 * best.drift, best.inverted, runner_up_s)


def first_decided(opinions: Iterable[Offset]) -> Offset:
    """Return the first conclusive offset, consuming no more; otherwise the most confident one."""
    undecided = []
    for offset in opinions:
        if offset.status in ("sure", "unsteady", "out_of_range"):
            return offset
        undecided.append(offset)
    return max(undecided, key=lambda offset: offset.confidence, default=Offset("no_signal"))
