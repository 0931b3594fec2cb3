"""Train any model, from a configuration of names or Python objects.

```python
train(TrainConfig("physnet", train="ubfc.h5", optimizer=optax.lion(1e-4)), "runs/a")
```
"""

from rppg_jax.training.augment import (
    Augmentation,
    add_noise,
    crop_and_resize,
    flip,
    halve_or_double_rate,
    reverse_time,
    shift_colour_temperature,
)
from rppg_jax.training.config import TrainConfig, load_config
from rppg_jax.training.devices import join_cluster
from rppg_jax.training.estimate import describe_run, time_steps
from rppg_jax.training.loop import Outcome, train
from rppg_jax.training.objective import Apply, Objective, per_clip, whole_batch
from rppg_jax.training.record import Diverged
from rppg_jax.training.small import CALM, small_config
from rppg_jax.training.step import TrainState, init_state, make_step
from rppg_jax.weights.run_folder import read_log

__all__ = [
    "CALM",
    "Apply",
    "Augmentation",
    "Diverged",
    "Objective",
    "Outcome",
    "TrainConfig",
    "TrainState",
    "add_noise",
    "crop_and_resize",
    "describe_run",
    "flip",
    "halve_or_double_rate",
    "init_state",
    "join_cluster",
    "load_config",
    "make_step",
    "per_clip",
    "read_log",
    "reverse_time",
    "shift_colour_temperature",
    "small_config",
    "time_steps",
    "train",
    "whole_batch",
]
