"""Many recordings' scores, and the figures that sum them up."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import numpy as np

from rppg_jax.eval.agreement import STANDARD_ERRORS, RateErrors, rate_errors, toolbox_errors
from rppg_jax.eval.hrv import Hrv
from rppg_jax.eval.protocols import Protocol
from rppg_jax.eval.recording import RecordingScore, WindowScore

NO_VALUE = "(none)"


@dataclass(frozen=True)
class HrvErrors:
    """The mean absolute errors of SDNN, RMSSD and pNN50 over `count` recordings.

    `unanswered` counts the recordings for which only the label had HRV.
    """

    sdnn_mae_ms: float
    rmssd_mae_ms: float
    pnn50_mae_percent: float
    count: int
    unanswered: int


@dataclass(frozen=True)
class Scores:
    """The evaluation metrics of a model on a dataset, with one row per recording.

    Skipped recordings have a row too. Any selection of rows makes a valid `Scores`.
    """

    protocol: Protocol
    recordings: tuple[RecordingScore, ...]
    model: str = ""

    @property
    def video(self) -> RateErrors:
        """The heart rate errors, with one estimate per video."""
        return self._errors(self.recordings)

    @property
    def window(self) -> RateErrors:
        """The heart rate errors, with one estimate per window."""
        return self._errors([window for row in self.recordings for window in row.windows])

    @property
    def breathing(self) -> RateErrors:
        """The breathing rate errors in breaths a minute, with one estimate per video."""
        rates = [(row.predicted_breaths_bpm, row.true_breaths_bpm) for row in self.recordings]
        return rate_errors(*np.reshape(rates, (len(rates), 2)).T)

    def _errors(self, rows: Sequence[RecordingScore | WindowScore]) -> RateErrors:
        values = [(row.predicted_bpm, row.true_bpm, row.snr_db, row.macc) for row in rows]
        columns = np.reshape(values, (len(rows), 4)).T
        return toolbox_errors(*columns) if self.protocol.by_frame else rate_errors(*columns[:2])

    @property
    def hrv(self) -> HrvErrors:
        """The HRV errors, with one estimate per video."""
        shape = (len(self.recordings), len(fields(Hrv)))
        predicted = np.reshape([_values(row.predicted_hrv) for row in self.recordings], shape)
        true = np.reshape([_values(row.true_hrv) for row in self.recordings], shape)
        errors = np.abs(predicted - true)
        errors = errors[np.isfinite(errors).all(axis=1)]
        sdnn, rmssd, pnn50 = (_mean(column) for column in errors.T)
        unanswered = int(np.isfinite(true).all(axis=1).sum()) - len(errors)
        return HrvErrors(sdnn, rmssd, pnn50, len(errors), unanswered)

    @property
    def skipped(self) -> dict[str, str]:
        """The reason for each recording that is excluded from `video`."""
        return {row.name: row.skipped for row in self.recordings if row.skipped is not None}

    @property
    def attribute_names(self) -> set[str]:
        """The recording attributes that `by` can group by."""
        return {key for row in self.recordings for key in row.attributes}

    def by(self, key: str, *more_keys: str) -> dict[str, "Scores"]:
        """Group the scores by an attribute; recordings without it go under "(none)".

        With several, each combination is a group, named as in "light=dim, motion=still".
        """
        keys = list(dict.fromkeys([key, *more_keys]))
        groups = defaultdict(list)
        for row in self.recordings:
            groups[tuple(str(row.attributes.get(each, NO_VALUE)) for each in keys)].append(row)

        def name(values: Sequence[str]) -> str:
            return ", ".join(map("{}={}".format, keys, values)) if len(keys) > 1 else values[0]

        ordered = sorted(groups, key=lambda values: [(v.isdigit() and len(v), v) for v in values])
        return {name(each): replace(self, recordings=tuple(groups[each])) for each in ordered}

    def summary(self) -> dict[str, Any]:
        """Return the metrics as plain values, as `rppg metrics --json` prints them."""
        levels = {"video": asdict(self.video), "window": asdict(self.window)}
        if any(np.isfinite(row.true_breaths_bpm) for row in self.recordings):
            levels["breathing"] = asdict(self.breathing)
        toolbox = self.protocol.by_frame
        unused = () if toolbox else ("snr_db", "macc", *STANDARD_ERRORS.values())
        return {
            **{
                level: {key: value for key, value in figures.items() if key not in unused}
                for level, figures in levels.items()
            },
            "hrv": asdict(self.hrv),
            "waveform_r": _mean([row.waveform_r for row in self.recordings]),
            "snr_db": _mean([row.snr_db for row in self.recordings]),
            **({"macc": levels["video"]["macc"]} if toolbox else {}),
            "coverage": _mean([row.coverage for row in self.recordings]),
            "skipped": self.skipped,
        }


def _values(hrv: Hrv) -> tuple[float, float, float]:
    return hrv.sdnn_ms, hrv.rmssd_ms, hrv.pnn50_percent


def _mean(values: Sequence[float] | np.ndarray) -> float:
    finite = np.asarray(values, np.float64)[np.isfinite(values)]
    return float(finite.mean()) if finite.size else np.nan
