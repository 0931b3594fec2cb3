"""Check a dataset file: each recording's offset between video and reference, and other faults."""

from data_tools.audit.offset import Offset, measure_offset
from data_tools.audit.report import Audit, audit

audit_dataset = audit  # Its name in `data_tools`, where `audit` is this package.

__all__ = ["Audit", "Offset", "audit", "audit_dataset", "measure_offset"]
