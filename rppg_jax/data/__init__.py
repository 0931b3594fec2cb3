"""Dataset, tape and result files, and the data loader.

```python
from rppg_jax.data import Part, clip_batches

with clip_batches(Part("ubfc.h5", "train"), 32, spec=model.spec) as batches:
    batch = next(batches)  # clip, wave, hr_bpm, fps, subject, source, ...
```
"""

from typing import TYPE_CHECKING

from rppg_jax.utils.lazy import lazy_exports

if TYPE_CHECKING:
    from rppg_jax.data.config import TapeConfig
    from rppg_jax.data.crop import Crop
    from rppg_jax.data.dataset import (
        Dataset,
        DatasetWriter,
        Recording,
        create_dataset,
        open_dataset,
    )
    from rppg_jax.data.dataset_clips import DatasetClips
    from rppg_jax.data.labels import norm_bvp
    from rppg_jax.data.loader import TapeBatches, clip_batches, tape_batches
    from rppg_jax.data.result import (
        ResultHeader,
        ResultRecording,
        ResultWriter,
        create_result,
        read_results,
        result_header,
    )
    from rppg_jax.data.selection import Split
    from rppg_jax.data.sources import Clips, Part, Source, is_tape, open_clips
    from rppg_jax.data.tape import Tape, open_tape, write_tape

__all__ = [
    "Clips",
    "Crop",
    "Dataset",
    "DatasetClips",
    "DatasetWriter",
    "Part",
    "Recording",
    "ResultHeader",
    "ResultRecording",
    "ResultWriter",
    "Source",
    "Split",
    "Tape",
    "TapeBatches",
    "TapeConfig",
    "clip_batches",
    "create_dataset",
    "create_result",
    "is_tape",
    "norm_bvp",
    "open_clips",
    "open_dataset",
    "open_tape",
    "read_results",
    "result_header",
    "tape_batches",
    "write_tape",
]

__getattr__, __dir__ = lazy_exports(__name__)
