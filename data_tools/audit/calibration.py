"""Fitting the weights that turn the audit's features into probabilities, on known offsets."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

from data_tools.audit.candidates import Pair, Shift, find_candidates, find_drift, offset_prior
from data_tools.audit.evidence import BEAT_WEIGHTS, beat_features
from data_tools.audit.jumps import steadiness_features
from data_tools.audit.matching import match_features
from data_tools.audit.rhythm import read_rhythm
from rppg_jax.eval.sampling import Wave

RIGHT_BEAT_S = 0.1
_REACH_S = 5.0
_RIDGE = 0.02  # Keeps a weight finite where its clue alone settles every case that has it.


class Example(NamedTuple):
    """A video and a reference waveform with a known offset, for calibrating the audit.

    Times start at 0. `truth` is None if the offset jumps, or the waveforms come from different
    people.
    """

    times_s: Wave
    video: Wave
    reference: Wave
    truth: Shift | None
    jumps: bool = False


class _Compared(NamedTuple):
    pair: Pair
    candidates: list[Shift]
    right: np.ndarray
    jumps: bool


def shift_error_s(found: Shift, truth: Shift | None, length_s: float) -> float:
    """Return the error of an estimated offset at the middle of the recording, in seconds.

    It is infinite if the polarity is wrong, or if there is no true offset.
    """
    if truth is None or found.inverted != truth.inverted or np.isnan(found.offset_s):
        return np.inf
    return abs(found.offset_s - truth.offset_s + (found.drift - truth.drift) * length_s / 2)


def fit_weights(examples: Iterable[Example]) -> dict[str, list[float]]:
    """Fit the audit's weights by maximum likelihood; the keys are their names in its source."""
    return _fit([compared for example in examples if (compared := _compare(example))])


def _compare(example: Example) -> _Compared | None:
    times_s, video, reference, truth, jumps = example
    seen, felt = read_rhythm(times_s, video), read_rhythm(times_s, reference)
    if seen is None or felt is None:
        return None
    pair = Pair(seen, felt)
    candidates = find_candidates(pair, find_drift(pair, _REACH_S), _REACH_S)
    right = np.array([shift_error_s(c, truth, times_s[-1]) < RIGHT_BEAT_S for c in candidates])
    return _Compared(pair, candidates, right, jumps) if candidates else None


def _fit(cases: Sequence[_Compared]) -> dict[str, list[float]]:
    features, by_thirds = zip(
        *(beat_features(case.pair, case.candidates) for case in cases), strict=True
    )
    priors = [np.array([offset_prior(shift) for shift in case.candidates]) for case in cases]

    def probabilities(at: int, weights: np.ndarray) -> np.ndarray:
        return softmax(features[at] @ weights + priors[at])

    solvable = [at for at, case in enumerate(cases) if case.right.any()]
    beat = minimize(
        lambda w: (
            -sum(np.log(probabilities(at, w)[cases[at].right].sum() + 1e-9) for at in solvable)
        ),
        BEAT_WEIGHTS,
        method="L-BFGS-B",
    ).x
    matching, steadiness, related, steady = [], [], [], []
    for at, case in enumerate(cases):
        first = probabilities(at, beat).argmax()
        matching.append(match_features(case.pair, case.candidates[first]))
        related.append(case.jumps or case.right.any())
        if related[-1]:
            dissent = (by_thirds[at] - by_thirds[at][first]).max()
            steadiness.append(
                steadiness_features(case.pair, case.candidates[first], _REACH_S, dissent)
            )
            steady.append(not case.jumps)
    weights = {
        "BEAT_WEIGHTS": beat,
        "MATCH_WEIGHTS": _logistic(np.array(matching), np.array(related)),
        "STEADINESS_WEIGHTS": _logistic(np.array(steadiness), np.array(steady)),
    }
    return {name: values.round(2).tolist() for name, values in weights.items()}


def _logistic(features: np.ndarray, outcomes: np.ndarray) -> np.ndarray:
    signed = features * np.where(outcomes, 1, -1)[:, None]
    return minimize(
        lambda w: np.logaddexp(0, -signed @ w).sum() + _RIDGE * w @ w, np.zeros(features.shape[1])
    ).x
