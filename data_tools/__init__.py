"""Readers for public rPPG datasets, and the Python API of `rppg prepare` and `rppg audit`.

```python
from data_tools import Settings, audit_dataset, prepare_dataset
prepare_dataset("ubfc-rppg", "UBFC", "ubfc.h5", Settings(size_px=72))
audit_dataset("ubfc.h5").recordings
```
"""

from typing import TYPE_CHECKING

from rppg_jax.utils.lazy import lazy_exports

if TYPE_CHECKING:
    from data_tools.audit import audit_dataset, measure_offset
    from data_tools.prepare import Settings, Summary, list_download, prepare_dataset
    from data_tools.published import published_attributes, published_names
    from data_tools.reader import Entry, Frames, Reader, Reference, Take

__all__ = [
    "Entry",
    "Frames",
    "Reader",
    "Reference",
    "Settings",
    "Summary",
    "Take",
    "audit_dataset",
    "list_download",
    "measure_offset",
    "prepare_dataset",
    "published_attributes",
    "published_names",
]

__getattr__, __dir__ = lazy_exports(__name__)
