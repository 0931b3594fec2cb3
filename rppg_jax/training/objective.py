"""The objective: one function from a whole batch to its loss. Every loss becomes one."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from flax.traverse_util import flatten_dict
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Float, PRNGKeyArray

from rppg_jax.layers import BATCH_AXIS
from rppg_jax.losses import BPM_RANGE, Loss, Scalar, Target
from rppg_jax.models.registry import RECORDS, Architecture, Variables, as_unit_floats
from rppg_jax.utils.errors import InputError

Batch = dict[str, Array]
Metrics = dict[str, Scalar]
Clips = Float[Array, "batch time height width channel"]
# `objective(apply, batch, key)` returns the loss, or the loss and a dictionary of metrics.
Objective = Callable[["Apply", Batch, PRNGKeyArray], Any]

# What the trainer itself logs.
RESERVED = ("step", "epoch", "loss", "grad_norm", "learning_rate", "time_s", "data_wait_s")


class Apply:
    """The model's forward pass, as passed to a custom objective: `waves = apply(clips)`.

    It may be called again, on any number of clips. Each call draws its own dropout, and updates
    the batch-norm statistics in turn.

    Attributes:
        params: The parameters, for a penalty on them.
        train: False while the objective is used for validation.
    """

    def __init__(
        self,
        architecture: Architecture,
        params: Variables,
        statistics: Variables,
        keys: PRNGKeyArray,
        train: bool,
    ) -> None:
        self.params, self.train, self.statistics = params, train, statistics
        self._module, self._keys = architecture.module, keys
        self._trace, self._calls = get_opaque_trace_state(), 0
        self._sown: dict[str, list[Float[Array, "batch"]]] = {}
        self._latest: tuple[Clips, Array] | None = None

    def __call__(self, clips: Clips, train: bool | None = None) -> Float[Array, "batch time"]:
        """Run the model on a batch. `train=False` is evaluation mode for dropout and batch norm."""
        train = self.train if train is None else train
        if not train and self._latest and self._latest[0] is clips:
            return self._latest[1]
        waves = self.with_intermediates(clips, train)[0]
        if not train and get_opaque_trace_state() == self._trace:
            self._latest = clips, waves
        return waves

    def with_intermediates(
        self, clips: Clips, train: bool | None = None
    ) -> tuple[Float[Array, "batch time"], dict[str, Array]]:
        """Return the output and the values sown under "intermediates", by dotted path."""
        train = self.train if train is None else train
        if clips.ndim != 5:
            wanted = "(batch, time, height, width, channel)"
            raise InputError("objective", f"apply takes clips of shape {wanted}, not {clips.shape}")

        def one(clip: Array, key: PRNGKeyArray) -> Any:
            return self._module.apply(
                {"params": self.params, **self.statistics},
                as_unit_floats(clip),
                train=train,
                # Flax draws any other stream from "params".
                rngs={"dropout": key, "params": jax.random.fold_in(key, 1)} if train else {},
                mutable=[*self.statistics, *RECORDS] if train else "intermediates",
            )

        waves, changed = jax.vmap(one, axis_name=BATCH_AXIS)(clips, self._next_keys(len(clips)))
        if train:
            self._keep(changed)
        sown = _by_path(changed.get("intermediates", {}))
        return waves, {path: values[-1] for path, values in sown.items()}

    def sown_losses(self, weight: Float[Array, "batch"]) -> Metrics:
        """Return each auxiliary loss that the model sowed, averaged over clips and calls."""

        def mean(values: Float[Array, "batch"]) -> Scalar:
            return _weighted_mean(values, weight) if len(values) == len(weight) else values.mean()

        return {name: sum(map(mean, calls)) / len(calls) for name, calls in self._sown.items()}  # type: ignore[misc]

    def _next_keys(self, count: int) -> PRNGKeyArray:
        self._calls += 1
        if self._calls == 1 and count == len(self._keys):
            return self._keys
        return jax.random.split(jax.random.fold_in(self._keys[0], self._calls), count)

    def _keep(self, changed: Mapping[str, Any]) -> None:
        sown = _by_path(changed.get("losses", {}))
        if (sown or self.statistics) and get_opaque_trace_state() != self._trace:
            raise InputError(
                "objective",
                "calls apply inside vmap, scan or grad, where the model's statistics and sown "
                "losses would be lost; call it once for each view, or pass train=False",
            )
        if self.statistics:
            # Batch norm's are the same for every clip; statistics kept per clip are averaged.
            kept = {kind: changed[kind] for kind in self.statistics}
            self.statistics = jax.tree.map(lambda x: x.mean(axis=0).astype(x.dtype), kept)
        for name, values in sown.items():
            per_clip = sum(x.reshape(len(x), -1).mean(axis=1, dtype=jnp.float32) for x in values)
            self._sown.setdefault(name, []).append(jnp.asarray(per_clip))


def _by_path(records: Mapping[str, Any]) -> dict[str, list[Array]]:
    flat = flatten_dict(records, sep=".").items()
    return {path: leaves for path, sown in flat if (leaves := jax.tree.leaves(sown))}


def _weighted_mean(values: Float[Array, "batch"], weight: Float[Array, "batch"]) -> Scalar:
    return jnp.mean(jnp.where(weight > 0, values * weight, 0))


def _targets(batch: Batch, bpm_range: tuple[int, int]) -> Target:
    return Target(batch["wave"], batch["hr_bpm"], batch["fps"], batch["progress"], bpm_range)


def per_clip(loss: Loss, bpm_range: tuple[int, int] = BPM_RANGE) -> Objective:
    """Build an objective that averages a per-clip `loss(output, Target)` over the batch."""

    def objective(apply: Apply, batch: Batch, key: PRNGKeyArray) -> tuple[Scalar, Metrics]:
        each = jax.vmap(loss, axis_name=BATCH_AXIS)
        values = each(apply(batch["clip"]), _targets(batch, bpm_range))
        return _weighted_mean(values, batch["weight"]), {}

    return objective


def whole_batch(loss: Loss, bpm_range: tuple[int, int] = BPM_RANGE) -> Objective:
    """Build an objective from a loss that takes the whole batch's outputs and `Target`."""

    def objective(apply: Apply, batch: Batch, key: PRNGKeyArray) -> tuple[Scalar, Metrics]:
        return loss(apply(batch["clip"]), _targets(batch, bpm_range)), {}

    return objective


def total_loss(
    objective: Objective, apply: Apply, batch: Batch, key: PRNGKeyArray
) -> tuple[Scalar, Metrics]:
    """The objective's loss plus those that the model sowed; and the metrics, which list them."""
    try:
        returned = objective(apply, dict(batch), key)
    except KeyError as error:
        if not error.args or error.args[0] not in {"wave", "hr_bpm"} - batch.keys():
            raise
        raise InputError(
            "objective", f"reads batch[{error}], but the clips are unlabelled"
        ) from error
    loss, metrics = (
        returned if isinstance(returned, tuple) and len(returned) == 2 else (returned, {})
    )
    if not (_is_number(loss) and isinstance(metrics, Mapping)):
        raise InputError("objective", "must return one number, or that and a dictionary of metrics")
    for name, value in metrics.items():
        if not isinstance(name, str) or name in RESERVED:
            raise InputError(
                "objective", f"cannot log {name!r}; use any name except {', '.join(RESERVED)}"
            )
        if not _is_number(value):
            raise InputError("objective", f"its metric '{name}' must be one number")
    sown = apply.sown_losses(batch["weight"])
    named = {f"sown_{k}" if k in (*RESERVED, *metrics) else k: x for k, x in sown.items()}
    floats = {name: jnp.asarray(x, jnp.float32) for name, x in {**metrics, **named}.items()}
    return sum(sown.values(), jnp.asarray(loss, jnp.float32)), floats


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) or getattr(value, "shape", None) == ()
