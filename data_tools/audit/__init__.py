"""Check a dataset file: each recording's offset between video and reference, and other faults."""

from data_tools.audit.offset import Offset, measure_offset
from data_tools.audit.report import Audit, audit

__all__ = ["Audit", "Offset", "audit", "measure_offset"]
