"""What a loss is told about a clip."""

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from rppg_jax.models.recipe import BPM_RANGE

Wave = Float[Array, "time"]
Scalar = Float[Array, ""]
Number = Float[ArrayLike, ""]


class Target(NamedTuple):
    """The labels and metadata of a clip that a loss function receives.

    Under `vmap`, array fields are batched and plain numbers are shared by all clips. Under `jit`
    plain numbers are constants, so pass one that changes as an array.

    Attributes:
        wave: The label waveform, one value per frame.
        hr_bpm: The label's heart rate.
        fps: The clip's frame rate.
        progress: (epoch - 1) / epochs, for a loss that changes over the training.
        bpm_range: The lowest and highest integer heart rate of the spectral losses' bins.
    """

    wave: Wave
    hr_bpm: Number
    fps: Number
    progress: Number = 0.0
    bpm_range: tuple[int, int] = BPM_RANGE


Loss = Callable[[Wave, Target], Scalar]


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Constant:
    value: Any


def _flatten(target: Target) -> tuple[list[Any], None]:
    # `in_axes=Target(0, 0, None)` names axes: its whole numbers must stay leaves.
    names_axes = target.wave is None or type(target.wave) is int
    plain = (float, np.floating, tuple) if names_axes else (int, float, np.generic, tuple)
    return [_Constant(field) if isinstance(field, plain) else field for field in target], None


def _unflatten(_: None, fields: Iterable[Any]) -> Target:
    return Target(*(field.value if isinstance(field, _Constant) else field for field in fields))


jax.tree_util.register_pytree_node(Target, _flatten, _unflatten)


def across_batch(outputs: Array, beside: ArrayLike) -> tuple[Array, ArrayLike]:
    """For a loss that compares clips: given one under `vmap(axis_name="batch")`, those of all.

    That is how the trainer calls a loss of one's own, which may add such a loss to others.
    """
    if jnp.ndim(outputs) == 1:
        with contextlib.suppress(NameError):  # No such axis.
            return jax.lax.all_gather((outputs, jnp.asarray(beside)), "batch")
    return outputs, beside


def wave_of(target: Target | Wave) -> Wave:
    return target.wave if isinstance(target, Target) else target
