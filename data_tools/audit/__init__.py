"""Check a dataset file for time offsets between video and reference, and other problems."""

from data_tools.audit.calibration import RIGHT_BEAT_S, Example, fit_weights, shift_error_s
from data_tools.audit.candidates import Shift
from data_tools.audit.offset import Offset, first_decided, measure_offset
from data_tools.audit.report import DEFAULT_MODELS, Audit, audit

audit_dataset = audit  # Its name in `data_tools`, where `audit` is this package.

__all__ = [
    "DEFAULT_MODELS",
    "RIGHT_BEAT_S",
    "Audit",
    "Example",
    "Offset",
    "Shift",
    "audit",
    "audit_dataset",
    "first_decided",
    "fit_weights",
    "measure_offset",
    "shift_error_s",
]
