"""Choose, among the peaks of a signal, the chain that looks most like a heartbeat."""

import math

import numpy as np
from jaxtyping import Int

from rppg_jax.eval.sampling import Wave, local_maxima

# Costs are in units of a typical beat's height.
STIFFNESS = 3.0  # per squared log of an interval over the expected one
BREAK_COST = 1.0
SHORTEST, LONGEST = 0.55, 1.7  # times the expected interval


def track_beats(evidence: Wave, periods: Wave) -> Int[np.ndarray, "beat"]:
    """The peaks of `evidence` that are tall and about one period apart, by dynamic programming.

    `periods` is the expected interval, in samples, at each sample. The chain may break, so an
    artefact or a gap spoils only its own beats. After Ellis (2007).
    """
    peaks = local_maxima(evidence)
    peaks = peaks[evidence[peaks] > 0]
    if not peaks.size:
        return peaks
    expected_count = int(np.sum(1 / periods[evidence != 0])) + 1
    typical = np.median(np.sort(evidence[peaks])[-expected_count:])
    peaks = peaks[evidence[peaks] > 0.2 * typical]
    heights = np.minimum(evidence[peaks] / typical, 1.5) - 0.2
    firsts = np.searchsorted(peaks, peaks - LONGEST * periods[peaks])
    stops = np.searchsorted(peaks, peaks - SHORTEST * periods[peaks])

    places = peaks.tolist()
    scores: list[float] = []
    parents: list[int] = []
    leaders = [(0.0, -1)]  # leaders[n]: the score and the end of the best chain in n peaks
    columns = (places, heights.tolist(), periods[peaks].tolist(), firsts.tolist(), stops.tolist())
    for index, (place, height, period, first, stop) in enumerate(zip(*columns, strict=True)):
        best, parent = leaders[stop]
        best -= BREAK_COST if parent >= 0 else 0
        for earlier in range(first, stop):
            score = scores[earlier] - STIFFNESS * math.log((place - places[earlier]) / period) ** 2
            if score > best:
                best, parent = score, earlier
        scores.append(best + height)
        parents.append(parent)
        leaders.append(max(leaders[-1], (best + height, index)))

    chain = [leaders[-1][1]]
    while parents[chain[-1]] >= 0:
        chain.append(parents[chain[-1]])
    return peaks[chain[::-1]]
