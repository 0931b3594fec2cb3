"""Offsets that jump, as where frames were lost and nothing recorded the loss."""

import numpy as np
from scipy.special import expit

from data_tools.audit.candidates import SAMPLE_S, Pair, Shift, coherence_evidence
from rppg_jax.eval.sampling import Wave

LAG_STEP_S = 0.2
CUTS = np.linspace(0.15, 0.85, 29)  # shares of the recording at which a jump is sought
LEAST_JUMP_S = 0.1

PARTS = 6
MIN_PART_S = 4.0
PART_COHERENCE = 0.9
# A part may be off by this much by nature.
USUAL_PART_ERROR_S = 0.04
# Of `steadiness_features`, fitted by experiments/benchmarks/audit_accuracy.py.
STEADINESS_WEIGHTS = np.array([4.43, -2.6, -0.88, -3.69, -1.37, -0.86, -0.07])


def jumps(pair: Pair, shift: Shift, reach_s: float) -> bool:
    """Whether `shift` fails to hold throughout the recording."""
    return steadiness(pair, shift, reach_s) < 0.5


def steadiness(pair: Pair, shift: Shift, reach_s: float, dissent: float = 0.0) -> float:
    """The probability that the offset does not jump."""
    return float(expit(steadiness_features(pair, shift, reach_s, dissent) @ STEADINESS_WEIGHTS))


def steadiness_features(pair: Pair, shift: Shift, reach_s: float, dissent: float) -> Wave:
    """A jump is easily taken for a drift, so a drift gets less benefit of the doubt."""
    jump_s, evidence = _two_offsets(pair, shift, reach_s)
    for_two = np.arcsinh(evidence) if jump_s > LEAST_JUMP_S else min(np.arcsinh(evidence), 0)
    drifts = bool(shift.drift)
    off = np.clip(_worst_part_s(pair, shift) / USUAL_PART_ERROR_S - 1, 0, 3)
    return np.array(
        [1.0, drifts, for_two, for_two * drifts, max(for_two - 1, 0), off, np.arcsinh(dissent / 4)]
    )


def _worst_part_s(pair: Pair, shift: Shift) -> float:
    """How far off a part is that keeps step with the reference."""
    agreement = pair.agreement(shift)
    agreement = agreement[agreement != 0]
    count = int(np.clip(len(agreement) * SAMPLE_S / MIN_PART_S, 1, PARTS))
    parts = np.array([part.sum() / np.abs(part).sum() for part in np.array_split(agreement, count)])
    return float(np.abs(pair.lead_s(parts[np.abs(parts) > PART_COHERENCE])).max(initial=0))


def _two_offsets(pair: Pair, shift: Shift, reach_s: float) -> tuple[float, float]:
    """The jump that fits best, and its log odds over none.

    This also sees a jump of a whole beat, after which the beats coincide again.
    """
    trust = np.abs(pair.agreement(shift))
    cuts = np.searchsorted(np.cumsum(trust), CUTS * trust.sum())
    lags_s = np.arange(-reach_s, reach_s, LAG_STEP_S)

    def sides(values: np.ndarray) -> np.ndarray:
        total = np.cumsum(values * (trust > 0))
        return np.array([total[cuts], total[-1] - total[cuts]])

    # A lag gains nothing by leaving samples out: those count as half out of step.
    agreements = (pair.agreement(Shift(lag_s)) for lag_s in lags_s)
    coherences = np.array(
        [sides(each) / sides(np.where(each != 0, np.abs(each), trust / 2)) for each in agreements]
    )
    fit = np.sum(np.abs(coherences).max(axis=0) * [CUTS, 1 - CUTS], axis=0)
    around_cut = coherences[..., fit.argmax()]
    chosen = np.abs(around_cut).argmax(axis=0)
    leads_s = pair.lead_s(around_cut[chosen, [0, 1]])
    evidence = coherence_evidence(fit.max(), abs(pair.coherence(shift)), np.count_nonzero(trust))
    return float(np.ptp(lags_s[chosen] - leads_s)), evidence
