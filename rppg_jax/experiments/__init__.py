"""Run ablations and comparisons over variants, seeds and subject folds, into a table.

```python
from rppg_jax.experiments import Variant, run

variants = [Variant("whole", "seq-rppg"), Variant("plain", "seq-rppg", options={"spectral": False})]
table = run(variants, "runs/ablation", folds="ubfc.h5", seeds=3, steps=500)
```
"""

from rppg_jax.data import Part
from rppg_jax.experiments.design import Fold, Variant, across, by_split, subject_folds
from rppg_jax.experiments.execution import share_gpu_memory
from rppg_jax.experiments.formats import csv_table, latex_table, markdown_table
from rppg_jax.experiments.planning import Pace, Plan, PlannedRow, PlannedSplit, measure_pace, plan
from rppg_jax.experiments.rows import Difference, Level, Row, Spread
from rppg_jax.experiments.running import run
from rppg_jax.experiments.table import Table

__all__ = [
    "Difference",
    "Fold",
    "Level",
    "Pace",
    "Part",
    "Plan",
    "PlannedRow",
    "PlannedSplit",
    "Row",
    "Spread",
    "Table",
    "Variant",
    "across",
    "by_split",
    "csv_table",
    "latex_table",
    "markdown_table",
    "measure_pace",
    "plan",
    "run",
    "share_gpu_memory",
    "subject_folds",
]
