"""Offsets that jump, as where frames were lost and nothing recorded the loss."""

import numpy as np

from data_tools.audit.candidates import SAMPLE_S, Pair, Shift, coherence_evidence

LAG_STEP_S = 0.2
CUTS = np.linspace(0.15, 0.85, 29)  # shares of the recording at which a jump is sought
LEAST_JUMP_S = 0.1
# Log odds. A jump is easily taken for a drift, so a drift gets less benefit of the doubt.
OVER_STEADY, OVER_DRIFT = 5.0, 1.0

PARTS = 6
MIN_PART_S = 4.0
PART_COHERENCE = 0.9
MOST_PART_ERROR_S = 0.08


def jumps(pair: Pair, shift: Shift, reach_s: float) -> bool:
    """Whether `shift` fails to hold throughout the recording."""
    return _a_part_is_off(pair, shift) or _two_offsets_fit_better(pair, shift, reach_s)


def _a_part_is_off(pair: Pair, shift: Shift) -> bool:
    """Whether some part keeps step with the reference, but at another offset."""
    agreement = pair.agreement(shift)
    agreement = agreement[agreement != 0]
    count = int(np.clip(len(agreement) * SAMPLE_S / MIN_PART_S, 1, PARTS))
    parts = np.array([part.sum() / np.abs(part).sum() for part in np.array_split(agreement, count)])
    errors_s = np.abs(np.angle(parts)) / (2 * np.pi * pair.reference.rate_hz)
    return bool(np.any((np.abs(parts) > PART_COHERENCE) & (errors_s > MOST_PART_ERROR_S)))


def _two_offsets_fit_better(pair: Pair, shift: Shift, reach_s: float) -> bool:
    """This also sees a jump of a whole beat, after which the beats coincide again."""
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
    leads_s = np.angle(around_cut[chosen, [0, 1]]) / (2 * np.pi * pair.reference.rate_hz)
    evidence = coherence_evidence(fit.max(), abs(pair.coherence(shift)), np.count_nonzero(trust))
    needed = OVER_DRIFT if shift.drift else OVER_STEADY
    return bool(np.ptp(lags_s[chosen] - leads_s) > LEAST_JUMP_S and evidence > needed)
